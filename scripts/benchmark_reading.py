"""CPU seconds to read each format at two sizes, ten times apart. Linear reading gives about 10.

python scripts/benchmark_reading.py [COLUMNS]
"""

import io
import itertools
import random
import sys
import time
from collections.abc import Callable

from jaxsmc.io import read_pairs

WIDTH = 60

Blocks = list[tuple[int, str, str]]
"""The start of each, and its part of x and of y."""


def each(blocks: Blocks, form: str) -> str:
    return "".join(
        form.format(x=x, y=y, start=start, first=start + 1, last=start + WIDTH, same="." * WIDTH)
        for start, x, y in blocks
    )


def nexus(blocks: Blocks, form: str, matrix: str) -> str:
    size = f"ntax=2 nchar={len(blocks) * WIDTH}"
    return f"#NEXUS\nbegin data; dimensions {size}; format {form};\nmatrix\n{matrix};\nend;\n"


def sequential(blocks: Blocks, mark: str = "") -> str:
    return f"{mark}old\n" + each(blocks, "{x}\n") + f"{mark}new\n" + each(blocks, "{y}\n")


FORMATS: dict[str, Callable[[Blocks], str]] = {
    "FASTA": lambda b: sequential(b, ">"),
    "PHYLIP, sequential": lambda b: f"2 {len(b) * WIDTH}\n" + sequential(b),
    "PHYLIP, interleaved": lambda b: f"2 {len(b) * WIDTH}\nold\nnew\n" + each(b, "{x}\n{y}\n\n"),
    "Clustal": lambda b: "CLUSTAL W\n\n" + each(b, "old {x}\nnew {y}\n\n"),
    "Stockholm": lambda b: "# STOCKHOLM 1.0\n" + each(b, "old {x}\nnew {y}\n\n") + "//\n",
    "NEXUS": lambda b: nexus(b, "datatype=dna", sequential(b)),
    "NEXUS, match character": lambda b: nexus(
        b, "interleave matchchar=.", each(b, "old {x}\nnew {same}\n")
    ),
    "MAF": lambda b: each(b, "a\ns old.1 {start} 60 - 99999999 {x}\ns new.1 0 60 + 60 {y}\n\n"),
    "axt": lambda b: each(b, "0 chr1 {first} {last} chr2 1 60 + 9\n{x}\n{y}\n\n"),
    "AIRR": lambda b: (
        "sequence_id\tgermline_alignment\tsequence_alignment\n" + each(b, "{start}\t{x}\t{y}\n")
    ),
}


def made_up(columns: int) -> Blocks:
    draw = random.Random(0)
    rows = ("".join(draw.choices("ACGT", k=WIDTH)) for _ in itertools.count())
    return [
        (start, x, "A" + x[1:]) for start, x in zip(range(0, columns, WIDTH), rows, strict=False)
    ]


def seconds(text: str) -> float:
    """The least of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        assert not any(pair.problem for pair in read_pairs(io.StringIO(text)))
        times.append(time.process_time() - start)
    return min(times)


def main(columns: int = 300_000) -> None:
    sizes = made_up(columns), made_up(10 * columns)
    print(f"format\t{columns:,} columns\t{10 * columns:,} columns\tratio")
    for name, write in FORMATS.items():
        short, long = (seconds(write(blocks)) for blocks in sizes)
        print(f"{name}\t{short:.3f}\t{long:.3f}\t{long / short:.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
