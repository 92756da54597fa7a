"""The old paths of classes that have moved, so that pickles of earlier releases still open.

A pickle names each class by its module. When a class that a model or a result holds leaves its
module, add it to the table. Importing a module that is gone then gives a stand-in for it.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "jaxsmc.io.trees.records": {"Family": "jaxsmc.io.records"},
    "jaxsmc.paths": {},
    "jaxsmc.paths.pair": {"Columns": "jaxsmc.data.pair", "Pair": "jaxsmc.data.pair"},
    "jaxsmc.paths.root_chain": {"RootChain": "jaxsmc.data.root_chain"},
    "jaxsmc.paths.tree": {"Tree": "jaxsmc.data.tree"},
    "jaxsmc.paths.tree_sites": {"TreeSites": "jaxsmc.data.tree_sites"},
    "jaxsmc.solvers.smc.forecast": {"Forecast": "jaxsmc.solvers.smc.pairs.solution"},
    "jaxsmc.solvers.validity": {"Validity": "jaxsmc.solvers.autodiff"},
}
"""By old module: each class, and the module that holds it now."""


class _OldModules:
    """A finder and loader for Python's import system."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python then makes a plain one."""

    def exec_module(self, module: ModuleType) -> None:
        for name, home in MOVED[module.__name__].items():
            setattr(module, name, getattr(importlib.import_module(home), name))


def forward_old_modules() -> None:
    """Ahead of the other finders, which could take a stale folder for a package."""
    sys.meta_path.insert(0, _OldModules())
