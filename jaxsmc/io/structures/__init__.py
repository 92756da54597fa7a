"""Protein structures and their energies.

``reading.py`` builds the structure model from a chain (``pdb_mmcif.py``) and from tables of
energies (``energies.py``). Their libraries are slow to import, so these modules are imported only
when a structure is read.
"""
