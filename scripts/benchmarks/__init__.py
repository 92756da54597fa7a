"""The jobs of benchmark.py. Each takes ``Inputs`` and yields ``Row``s; ``--list`` shows the first
line of its docstring."""
