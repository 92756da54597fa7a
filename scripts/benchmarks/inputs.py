"""What the jobs run on: the user's files where there are some, and otherwise simulated cases."""

import argparse
import dataclasses
import itertools
import shlex
from typing import TypeVar

from jaxsmc import InputError, io, models

from . import cases
from .cases import BatchCase, PairCase, TreeCase

_Size = TypeVar("_Size")
_MODELS = {"hot-spots": models.hot_spots, "cpg": cases.genomic_model, "s5f": io.named_s5f}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--quick", action="store_true", help="tiny sizes and few runs, to see that all works")
    add("--rows", type=int, default=10_000, help="distinct rows of a large table (default: 10000)")
    add("--steps", type=int, default=30, help="of the job train (default: 30)")
    add("--flags", type=shlex.split, default=[], help="for jaxsmc fit and tree: --flags='--prune'")

    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--model",
        dest="model_name",
        default="hot-spots",
        metavar="NAME",
        help="for antibodies and your files: hot-spots (the default), cpg, a model's JSON file, or "
        "s5f, which needs pyshazam from the extra jaxsmc[s5f]",
    )
    add("--s5f", nargs=2, metavar=("MUTABILITY", "SUBSTITUTION"), help="S5F from your own tables")

    add = parser.add_argument_group("your own files, in place of simulated inputs").add_argument
    add("--file", help="pairs, in any format that jaxsmc reads")
    add("--time", type=float, help="their T")
    add("--ancestor")
    add("--descendant", action="append")
    add("--pairs", type=int, default=1, help="how many to compare the solvers on (default: 1)")
    add("--structure", help="a PDB or mmCIF file for the pair, which only the job structure uses")
    add("--table", help="many pairs, such as a repertoire")
    add("--tree", help="a tree with lengths; of several, tree-fit takes all and the rest the first")
    add("--alignment", help="the tree's sequences")
    add("--root", help="the name to root the tree at")


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The options above. A job builds the cases that it needs, in its own process."""

    quick: bool
    rows: int
    steps: int
    flags: list[str]
    model_name: str
    s5f: list[str] | None
    file: str | None
    time: float | None
    ancestor: str | None
    descendant: list[str] | None
    pairs: int
    structure: str | None
    table: str | None
    tree: str | None
    alignment: str | None
    root: str | None

    def __post_init__(self) -> None:
        if (self.file is None) != (self.time is None):
            raise InputError("Give both --file and --time; jaxsmc fit can estimate the time.")
        if self.structure and not self.file:
            raise InputError("--structure needs coding sequences; give --file.")
        if self.alignment and not self.tree:
            raise InputError("--alignment goes with --tree; for pairs, give --file.")
        if min(self.rows, self.steps, self.pairs) < 1:
            raise InputError("--rows, --steps and --pairs must be at least 1.")

    def size(self, full: _Size, quick: _Size) -> _Size:
        return quick if self.quick else full

    @property
    def repeats(self) -> int:
        return self.size(9, 1)

    @property
    def antibody_sites(self) -> int:
        return self.size(360, 60)

    def model(self) -> models.Model:
        if self.s5f:
            return io.read_s5f(*self.s5f)
        name = self.model_name
        return _MODELS[name]() if name in _MODELS else io.read_model(name)

    def antibody(self, time: float = 0.1) -> PairCase:
        return cases.simulated(self.model(), self.antibody_sites, time)

    def own_pairs(self) -> list[PairCase]:
        if self.file is None or self.time is None:
            return []
        found = io.read_pairs(self.file, ancestor=self.ancestor, descendant=self.descendant)
        chosen, model = list(itertools.islice(found, self.pairs)), self.model()
        if problems := [f"{pair.id}: {pair.problem}" for pair in chosen if pair.problem]:
            raise InputError(problems[0])
        return [PairCase(pair.id, model, pair.x, pair.y, self.time) for pair in chosen]

    def pair(self) -> PairCase:
        return self.own_pairs()[0] if self.file else self.antibody()

    def batch(self, count: int | None = None) -> BatchCase:
        """The table's usable rows, or so many of them, evenly spaced."""
        model = self.model()
        if self.table:
            rows = [pair for pair in io.read_pairs(self.table) if not pair.problem]
        else:
            rows = cases.repertoire(model, count or self.size(2000, 8), self.antibody_sites)
        if not rows:
            raise InputError(f"No row of {self.table} can be used; jaxsmc fit says why.")
        rows = rows[:: max(1, len(rows) // count)][:count] if count else rows
        return BatchCase(f"{len(rows):,} rows", model, rows)

    def lineage(self) -> TreeCase:
        if self.tree is None:
            return cases.lineage(self.model(), *self.size((19, 243), (3, 30)), mean_length=0.02)
        family = io.read_families(self.tree, self.alignment, root=self.root)[0]
        if family.problem:
            raise InputError(f"{family.id}: {family.problem}")
        return TreeCase(f"tree {family.id}", self.model(), family.tree, family.sequences, {})
