"""Counts what a program would do on a GPU, with XLA's own GPU compiler and no device.

``compiling`` compiles for an A100, ``hlo`` parses the result, and ``cost`` counts and models it.
``recording`` finds the programs that a whole call runs. Nothing here is a timing of a GPU.
"""

from .compiling import compile_for_gpu, has_plugin
from .recording import busy_seconds, recorded_calls

__all__ = ["busy_seconds", "compile_for_gpu", "has_plugin", "recorded_calls"]
