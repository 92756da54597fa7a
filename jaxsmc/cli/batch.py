"""Reads the whole input before any work, so that a fault on its last line costs nothing."""

import hashlib
import json
from collections.abc import Iterator
from typing import IO, NamedTuple

from jaxsmc.cli.request import Request
from jaxsmc.cli.tasks import SIMULATE
from jaxsmc.errors import InputError
from jaxsmc.io.records import Selection, SequencePair
from jaxsmc.io.sequences.reading import read_selection
from jaxsmc.io.sequences.screening import screened

_EXAMPLE_ISLANDS = 20
# With the later fields in the digest, runs from before they were added could not be resumed.
_DIGESTED_FIELDS = SequencePair._fields.index("coordinates")


class Batch(NamedTuple):
    pairs: Iterator[SequencePair]
    size: int
    columns: int  # in all pairs
    digest: str  # of the pairs, so the same whether or not the file is compressed
    header: tuple[str, ...]  # the input's columns that are written back
    loci: set[str]  # of all antibody chains


def read_batch(request: Request, spool: IO[bytes]) -> Batch:
    """Park the pairs in ``spool``, which lets a pipe be counted and recognised in little memory."""
    digest = hashlib.sha256()
    header: tuple[str, ...] = ()
    loci: set[str] = set()
    size = columns = 0
    for pair in _read(request):
        if not request.run.keep_columns:
            pair = pair._replace(header=(), cells=())
        elif not pair.header:
            raise InputError("--keep-columns needs a table as input; leave it out.")
        if not size:
            header = pair.header
            digest.update(json.dumps(header).encode())
        pair = pair._replace(header=())
        spool.write(json.dumps(pair).encode() + b"\n")
        digest.update(json.dumps(pair[:_DIGESTED_FIELDS]).encode() + b"\n")
        loci.update(pair.loci)
        size += 1
        columns += len(pair.x)
    spool.seek(0)
    pairs: Iterator[SequencePair] = (SequencePair(*json.loads(line)) for line in spool)
    if request.inputs.file and not request.inputs.no_screen:
        pairs = map(screened, pairs)  # After the digest, which is of what the file says.
    return Batch(pairs, size, columns, f"sha256:{digest.hexdigest()}", header, loci)


def _read(request: Request) -> Iterator[SequencePair]:
    inputs = request.inputs
    if request.sequence is not None:
        yield SequencePair("sequence", request.sequence, request.sequence)
    elif inputs.file is None:
        x, y = (f"T{island * _EXAMPLE_ISLANDS}T" for island in ("TCAT", "TTGT"))
        yield SequencePair("islands", x, y)
    else:
        selection = Selection(
            inputs.ancestor,
            tuple(inputs.descendant or ()),
            tuple(inputs.ancestor_column or ()),
            tuple(inputs.descendant_column or ()),
            tuple(inputs.id_column or ()),
            request.times.time_column,
            ancestors_only=request.task is SIMULATE,
            dots=inputs.dots and inputs.dots.value,
            region=inputs.region,
            join_by=tuple(inputs.join_by or ()),
        )
        yield from read_selection(inputs.file, selection, inputs.encoding)
