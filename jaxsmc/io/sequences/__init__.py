"""Alignments and tables of pairs.

``reading.py`` tells the format, and calls the module that is named after it; AIRR, Change-O, OAS
and parent/child tables go to ``tables.py``. A pair then passes through ``regions.py``, which masks
what is not to be scored, and ``screening.py``, which marks it if it looks unaligned.
"""
