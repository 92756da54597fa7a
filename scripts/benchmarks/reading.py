"""Reading each format."""

import functools
import io
from collections.abc import Callable, Iterator

from jaxsmc.io import read_pairs

from .cases import random_dna
from .inputs import Inputs
from .measuring import Row, warm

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
    row = random_dna(columns)
    return [
        (start, row[start : start + WIDTH], "A" + row[start + 1 : start + WIDTH])
        for start in range(0, columns, WIDTH)
    ]


def read(text: str, _: object) -> bool:
    return not any(pair.problem for pair in read_pairs(io.StringIO(text)))


def reading(inputs: Inputs) -> Iterator[Row]:
    """Reading ten formats at two sizes, ten times apart. Linear reading takes ten times as long."""
    columns = inputs.size(120_000, 600)
    sizes = made_up(columns), made_up(10 * columns)
    for name, write in FORMATS.items():
        calls = (functools.partial(read, write(blocks)) for blocks in sizes)
        (_, short), (usable, long) = warm(*calls, repeats=inputs.size(3, 1))
        result = f"{long / short:.1f} times as long as a tenth of it"
        yield Row(f"{name}, {10 * columns:,} columns", long, result, usable)
