"""Tables of rates by k-mer.

``motif_tables.py`` finds the rows and headings of any such table, and ``values.py`` takes the
numbers from them. ``kmers.py`` builds a model from one table, and ``s5f.py`` from S5F's two.
"""
