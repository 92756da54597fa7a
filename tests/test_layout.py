"""The rules of docs/architecture.md that a program can check."""

import ast
import collections
import importlib
import pickle
import re
from pathlib import Path

import pytest

import jaxsmc
from jaxsmc.moved import MOVED

ROOT = Path(jaxsmc.__file__).parent
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in ROOT.rglob("*.py")
}
LAYERS = [
    ["errors", "display", "moved"],
    ["backend"],
    ["checks"],
    ["models"],
    ["data"],
    ["solvers", "optimize"],
    ["inference"],
    ["trees", "tables", "io", "plots"],
    ["cli"],
    ["__init__", "__main__"],
]


def imported_by(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def files_with(pattern):
    return {name for name, source in SOURCES.items() if re.search(pattern, source)}


def test_imports_run_one_way():
    height = {part: level for level, parts in enumerate(LAYERS) for part in parts}
    for name, source in SOURCES.items():
        own = re.split("[/.]", name)[0]
        used = {one.split(".")[1] for one in imported_by(source) if one.startswith("jaxsmc.")}
        assert not {other for other in used - {own} if height[other] >= height[own]}, name


def test_the_solvers_do_not_import_each_other():
    for own, other in (("smc", "windows"), ("windows", "smc")):
        users = files_with(rf"jaxsmc\.solvers\.{other}")
        assert not {name for name in users if name.startswith(f"solvers/{own}/")}


def test_one_module_holds_the_unstable_parts_of_jax():
    unstable = r"jax\.(core|extend|experimental|_src|shard_map|__version_info__|config\.values)"
    assert files_with(unstable) == {"backend/jax_internals.py"}


def test_one_module_chooses_between_a_cpu_and_an_accelerator():
    assert files_with(r'default_backend|platform_dependent|"JAXSMC_LOOPS"') == {"backend/device.py"}


def test_a_class_name_means_one_thing():
    names = re.findall(r"^class (\w+)", "\n".join(SOURCES.values()), re.MULTILINE)
    assert not [name for name, count in collections.Counter(names).items() if count > 1]


@pytest.mark.parametrize(
    "path",
    [
        "inference.batches.Outcome",
        "inference.bounds.Bounds",
        "inference.comparison.Comparison",
        "inference.diagnosis.Diagnosis",
        "inference.diagnosis.Forecast",
        "inference.estimation.Estimate",
        "inference.histories.Histories",
        "inference.model_fitting.ModelFit",
        "inference.scanning.Scan",
        "inference.site_profiles.SiteProfile",
        "inference.time_fitting.Posterior",
        "inference.time_fitting.TimeFit",
        "inference.trees.ancestors.Ancestors",
        "inference.trees.estimation.TreeEstimate",
        "inference.trees.fitting.TreeFit",
        "inference.trees.histories.TreeHistories",
        "io.records.Alignment",
        "io.records.SequencePair",
        "io.trees.records.Family",
        "models.base.Frozen",
        "models.chains.ByChain",
        "models.codons.GoldmanYang",
        "models.context_graph.Custom",
        "models.hot_spots.HotSpots",
        "models.independent_sites.GTR",
        "models.independent_sites.HKY",
        "models.independent_sites.JukesCantor",
        "models.independent_sites.RateMatrix",
        "models.neighbours.CpG",
        "models.neighbours.Kmer",
        "models.protein_structure.Structure",
        "paths.pair.Columns",
        "paths.pair.Pair",
        "paths.root_chain.RootChain",
        "paths.tree.Tree",
        "paths.tree_sites.TreeSites",
        "solvers.smc.forecast.Forecast",
        "solvers.validity.Validity",
    ],
)
def test_a_pickle_of_a_release_finds_its_class(path):
    module, name = path.rsplit(".", 1)
    assert pickle.loads(f"cjaxsmc.{module}\n{name}\n.".encode()).__name__ == name


def test_the_table_of_moved_classes_hides_no_module():
    for old in MOVED:
        place = ROOT.parent.joinpath(*old.split("."))
        assert not place.with_suffix(".py").exists() and not (place / "__init__.py").exists()
        importlib.import_module(old)
