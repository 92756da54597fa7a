"""Sequence likelihoods under context-dependent evolution, by windows and by particles.

Public names are listed here and load on first use, so that ``jaxsmc --help`` needs no JAX.
"""

from importlib import import_module
from typing import Any

from jaxsmc.moved import forward_old_modules

__version__ = "0.2.0"

_SUBMODULES = ("io", "models", "plots", "trees")
_HOMES = {
    "HostError": "errors",
    "InputError": "errors",
    "SamplerError": "errors",
    "SamplerWarning": "errors",
    "batch_log_likelihood_fn": "inference.differentiable",
    "diagnose": "inference.diagnosis",
    "estimate": "inference.estimation",
    "estimate_many": "inference.batches",
    "exact_log_likelihood": "inference.estimation",
    "fit_model": "inference.model_fitting",
    "fit_time": "inference.time_fitting",
    "fit_time_many": "inference.batches",
    "join_hosts": "backend.hosts",
    "log_likelihood_fn": "inference.differentiable",
    "sample_chain": "inference.histories",
    "sample_paths": "inference.histories",
    "scan": "inference.scanning",
    "simulate": "inference.simulation",
    "to_frame": "tables",
    "site_profile": "inference.site_profiles",
}
__all__ = ["io", "models", "trees", *_HOMES]

forward_old_modules()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*_SUBMODULES, *_HOMES, "__version__"})
