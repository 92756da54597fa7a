"""Times jaxsmc fit on a table of pairs from an empty cache, and on many distinct rows like them.

    python scripts/benchmark_repertoire.py TABLE --rows 100000 --model s5f

Options that this script does not know go to the command.
"""

import argparse
import collections
import csv
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

import jaxsmc


def write_distinct(source: str, target: Path, count: int) -> None:
    """The table's pairs over and over, each with two more substitutions, and none twice."""
    random, seen = np.random.default_rng(0), set[int]()
    pairs = itertools.cycle([pair for pair in jaxsmc.io.read_pairs(source) if not pair.problem])
    with target.open("w") as stream:
        stream.write("id\tparent\tchild\n")
        while len(seen) < count:
            pair = next(pairs)
            child = np.frombuffer(pair.y.upper().encode(), "S1").copy()
            for site in random.choice(np.flatnonzero(np.isin(child, [b"A", b"C", b"G", b"T"])), 2):
                child[site] = random.choice(list("ACGT".replace(child[site].decode(), "")))
            row = f"{pair.x}\t{child.tobytes().decode()}"
            if hash(row) not in seen:
                seen.add(hash(row))
                stream.write(f"row{len(seen)}\t{row}\n")


def fit(table: str | Path, flags: list[str]) -> str:
    with tempfile.TemporaryDirectory() as folder:
        output, started = Path(folder, "times.tsv"), perf_counter()
        command = [sys.executable, "-m", "jaxsmc", "fit", str(table), *flags, f"--output={output}"]
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        process = subprocess.Popen(command, env=environment)
        usage, seconds = os.wait4(process.pid, 0)[2], perf_counter() - started
        with output.open() as stream:
            rows = csv.DictReader(stream, delimiter="\t")
            counts = collections.Counter(f"{row['status'][:20]} by {row['method']}" for row in rows)
    return f"{seconds:.1f} s, {usage.ru_maxrss / 2**10:.0f} MiB, {dict(counts)}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("table")
    parser.add_argument("--rows", type=int, help="also fit so many distinct rows")
    options, flags = parser.parse_known_args()
    print(f"the table: {fit(options.table, flags)}", flush=True)
    if options.rows:
        with tempfile.TemporaryDirectory() as folder:
            write_distinct(options.table, Path(folder, "distinct.tsv"), options.rows)
            print(f"{options.rows:,} distinct rows: {fit(Path(folder, 'distinct.tsv'), flags)}")


if __name__ == "__main__":
    main()
