"""Sets jaxsmc beside IQ-TREE and phyloFit on simulated data (Debian: iqtree, phast).

Each program gets the true topology without lengths, fits the lengths, and gives the ancestors.
jaxsmc is given the true rates, which favours it; the others fit their own.
IQ-TREE fits GTR+G4. phyloFit fits REV on lineages, and its dinucleotide model U2S on genomes.

wrong    the share of ancestral bases whose most probable base is not the true one
Brier    the mean squared error of the four probabilities
lengths  the root mean square error of the unrooted tree's lengths, over their mean, once the tree
         is scaled to the true total: the programs' units of time differ
total    the fitted total length, over the true one
"""

import argparse
import collections
import csv
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from benchmarks.cases import TreeCase, genomes, lineage
from benchmarks.measuring import describe_device, timed

import jaxsmc
from jaxsmc.trees import Tree


class Found(NamedTuple):
    tree: Tree
    probabilities: dict[str, np.ndarray]  # by inner node: site, base


def ours(case: TreeCase, folder: Path) -> Found:
    bare, key = case.tree.with_lengths(np.full(len(case.tree), np.nan)), jax.random.key(0)
    fit = jaxsmc.trees.fit(key, case.model, bare, case.observed)
    found = jaxsmc.trees.ancestors(key, fit.model, fit.tree, case.observed)
    return Found(fit.tree, dict(zip(fit.tree.names, found.probabilities, strict=True)))


def iqtree(case: TreeCase, folder: Path) -> Found:
    _run(folder, "iqtree2 -s rows.fasta -te tree.nwk -m GTR+G4 -asr -seed 1 -quiet -pre iq")
    rows = collections.defaultdict(list)
    with (folder / "iq.state").open() as lines:
        for row in csv.DictReader((line for line in lines if line[0] != "#"), delimiter="\t"):
            rows[row["Node"]].append([float(row[f"p_{base}"]) for base in "ACGT"])
    tree = jaxsmc.io.read_tree(folder / "iq.treefile")
    return Found(tree, {name: np.array(table) for name, table in rows.items()})


def phylofit(case: TreeCase, folder: Path) -> Found:
    """Its posteriors are by distinct tuple of columns, and by node in pre-order."""
    width = 1 if "naive" in case.observed else 2
    model = "REV" if width == 1 else "U2S --non-overlapping"
    _run(
        folder,
        f"phyloFit --tree tree.nwk --subst-mod {model} --EM --precision MED -P -o ph rows.fasta",
    )
    tree, (path,) = jaxsmc.io.read_tree(folder / "ph.mod"), folder.glob("ph*.postprob")
    rows = [line.split() for line in path.read_text().splitlines() if line[0] != "#"]
    by_tuple = {"".join(row[1 : 1 + width]): np.array(row[1 + width :], float) for row in rows}
    columns = ["".join(column) for column in zip(*case.observed.values(), strict=True)]
    columns = ["*" * len(case.observed)] * (width - 1) + columns  # The first site ends a tuple.
    tuples = ["".join(columns[k : k + width]) for k in range(0, len(columns), width)]
    joint = np.array([by_tuple[one] for one in tuples]).reshape(len(tuples), -1, *[4] * width)
    single = joint[:, None] if width == 1 else np.stack([joint.sum(3), joint.sum(2)], 1)
    inner = [name for name, is_tip in zip(tree.names, tree.is_tip, strict=True) if not is_tip]
    tables = single.reshape(len(columns), len(inner), 4)[width - 1 :].swapaxes(0, 1)
    return Found(tree, dict(zip(inner, tables, strict=True)))


def _run(folder: Path, line: str) -> None:
    if shutil.which(line.split()[0]) is None:
        raise SystemExit(f"{line.split()[0]} is missing; install Debian's iqtree and phast.")
    subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)


def _write(case: TreeCase, folder: Path) -> None:
    """The other programs take a known root as one more tip."""
    (folder / "rows.fasta").write_text(
        "".join(f">{k}\n{row}\n" for k, row in case.observed.items())
    )
    text = case.tree.with_lengths(np.full(len(case.tree), np.nan)).newick()
    (folder / "tree.nwk").write_text(text.replace(")naive;", ",naive)root;") + "\n")


def _splits(tree: Tree, observed: set[str]) -> dict[frozenset[str], float]:
    """Each length of the unrooted tree, by the sequences on one side of it."""
    below = [{name} & observed for name in tree.names]
    lengths: dict[frozenset[str], float] = collections.defaultdict(float)
    for node in range(len(tree) - 1, 0, -1):
        below[tree.parents[node]] |= below[node]
        side = observed - below[node] if min(observed) in below[node] else below[node]
        lengths[frozenset(side)] += tree.lengths[node]
    return lengths


def judge(case: TreeCase, found: Found) -> list[float]:
    """The root is left out, as IQ-TREE has none."""
    hidden = [name for name in case.tree.names[1:] if name not in case.observed]
    truth = np.array([list(case.truth[name]) for name in hidden])[..., None] == list("ACGT")
    chances = np.array([found.probabilities[name] for name in hidden])
    true, fitted = (_splits(tree, set(case.observed)) for tree in (case.tree, found.tree))
    wanted, got = np.array([(length, fitted[side]) for side, length in true.items()]).T
    total = got.sum() / wanted.sum()
    return [
        np.mean(chances.argmax(2) != truth.argmax(2)),
        np.mean(np.sum((chances - truth) ** 2, 2)),
        np.sqrt(np.mean((got / total - wanted) ** 2)) / wanted.mean(),
        total,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kind", choices=["lineages", "genomes"])
    parser.add_argument("--replicates", type=int, default=10)
    given = parser.parse_args()
    programs = {"jaxsmc": ours, "IQ-TREE": iqtree, "phyloFit": phylofit}
    results = collections.defaultdict(list)
    for seed in range(given.replicates):
        if given.kind == "lineages":
            case = lineage(jaxsmc.io.named_s5f(), 16, 360, 0.03, seed)
        else:
            case = genomes(20_001, seed)
        with tempfile.TemporaryDirectory() as folder:
            _write(case, Path(folder))
            for name, program in programs.items():
                found, seconds = timed(program, case, Path(folder))
                results[name].append([*judge(case, found), seconds])
                print(seed, name, *np.round(results[name][-1], 5), file=sys.stderr, flush=True)
    print(f"# {given.kind}, {describe_device()}; +- is the error of the difference from jaxsmc")
    print("program", "wrong", "Brier", "lengths", "total", "median seconds (first)", sep="\t")
    for name, rows in results.items():
        table = np.array(rows)
        errors = (table - results["jaxsmc"]).std(0) / np.sqrt(max(len(table) - 1, 1))
        cells = [
            f"{mean:.4g} +- {error:.1g}" for mean, error in zip(table.mean(0), errors, strict=True)
        ]
        print(name, *cells[:4], f"{np.median(table[:, 4]):.3g} ({table[0, 4]:.3g})", sep="\t")


if __name__ == "__main__":
    main()
