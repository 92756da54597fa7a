"""Converging windows: log p of DNA as a sum over short stretches that are solved exactly.

Let F(a, b) be log p of sites a to b alone, with the sites outside held between x and y. Then log p
is the sum over all windows of the term F(a, b) - F(a + 1, b) - F(a, b - 1) + F(a + 1, b - 1). Terms
fall quickly with the width, so only some are solved, and the rest are the error.
"""
