"""Trees as tools write them, and the sequences that go with them.

``reading.py`` tells the format, and calls ``newick_nexus.py`` (also for PAML's and PHAST's files)
or ``airr_and_tables.py``. ``families.py`` matches each tree with its sequences.
"""
