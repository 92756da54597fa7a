"""Computes log p of DNA by a cluster expansion over windows, which are short runs of sites.

Let F(a, b) be the exact log p of sites a to b, with the sites outside them frozen. By inclusion
and exclusion, log p is the sum over all windows of the term

    F(a, b) - F(a + 1, b) - F(a, b - 1) + F(a + 1, b - 1).

Terms fall quickly with the width. Only some are solved, and forecasts of the rest give the error.

    symbols        sites as integers in one row, and which windows are equal
    generator      the rate matrix on a window's states
    series         F by uniformization, and its derivatives
    error_model    the forecasts of unsolved terms, and the error that they make
    mutation_runs  the terms of runs of mutations that are too wide for a window
    refinement     which terms to solve next, and when to stop

Under both ``pairs`` and ``trees``, ``layout`` arranges the sites, ``solving`` finds F on the
device, ``terms`` keeps the solved terms, ``solution`` gives the answer, and ``function`` gives
log p as a pure function. The two have separate compiled programs, because a pair takes 4 to 7
times as long if it is solved as a tree of one branch.
"""
