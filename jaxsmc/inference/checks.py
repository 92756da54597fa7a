"""The checks have moved to ``jaxsmc.checks``."""

from jaxsmc.checks import check_count, check_positive, check_time, host_random, key_data, report
from jaxsmc.solvers.options import Options

__all__ = [
    "Options",
    "check_count",
    "check_positive",
    "check_time",
    "host_random",
    "key_data",
    "report",
]
