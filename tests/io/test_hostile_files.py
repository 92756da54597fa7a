"""Damaged files give a result or an InputError, and endless ones stop at the limit."""

import io
import itertools

import pytest
from fuzzing import fuzz
from reading import ANCESTOR, INPUTS, TIP, read

from jaxsmc import InputError
from jaxsmc.io import read_alignment, read_kmer, read_pairs, read_s5f
from jaxsmc.io.structures.energies import pair_table, solvent_table
from jaxsmc.models import AMINO_ACIDS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

ROWS = f"anc {ANCESTOR}\ntip {TIP}\n"
RATES = [path.read_text() for path in sorted(INPUTS.glob("rates*"))]
PAIRS = [path.read_text() for path in sorted(INPUTS.iterdir()) if "rates" not in path.name] + [
    f"CLUSTAL W\n\n{ROWS}   ***\n\n{ROWS}",
    f"# STOCKHOLM 1.0\n{ROWS}\n{ROWS}//\n",
    f'#NEXUS\nbegin data; dimensions nchar=48; format interleave matchchar=. equate="Z={{AG}}";\n'
    f"matrix\n{ROWS}[a]\n{ROWS};\nend;",
    "cell_id,junction,v_germline_end,v_sequence_end,germline_alignment,sequence_alignment\n"
    f"1,GACGGA,12,9,{ANCESTOR},{TIP}\n",
]
OPTIONS = [
    {},
    {"dots": "same"},
    {"ancestor": "anc", "descendant": "tip", "region": "3-9"},
    {"join_by": "cell_id", "region": "v"},
    {"region": "no-junction"},
]


def pairs(text, draw):
    for pair in read(text, **draw.choice([{}, draw.choice(OPTIONS)])):
        assert pair.problem or len(pair.x) == len(pair.y)


def alignment(text, draw):
    read_alignment(io.BytesIO(text.encode()))


def kmer(text, draw):
    options = draw.choice(
        [{}, {}, {"rows": {"methylation_level": 1}}, {"counts": io.StringIO(text)}]
    )
    assert read_kmer(io.StringIO(text), **options).rates.sum() > 0


def s5f(text, draw):
    read_s5f(*map(io.StringIO, text.partition("\n\n")[::2]))


def energies(text, draw):
    draw.choice([pair_table, solvent_table])(io.StringIO(text))


READERS = {
    pairs: (PAIRS, 3000),
    alignment: (PAIRS, 600),
    kmer: (RATES, 160),
    s5f: (
        ["m,x\nA,1\nC,3\nG,3\nT,1\n\nm,A,C,G,T\nA,0,0,1,0\nC,0,0,0,1\nG,1,0,0,0\nT,0,1,0,0"],
        400,
    ),
    energies: (["".join(f"{letter}{' 0.5' * 20}\n" for letter in AMINO_ACIDS)], 100),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_damaged_file_gives_no_traceback(reader):
    texts, rounds = READERS[reader]
    assert 0 < fuzz(texts, reader, rounds) < rounds


class Endless(io.RawIOBase):
    """A start, and then one piece for ever."""

    def __init__(self, start, piece):
        self.chunks = itertools.chain([start], map(piece.format, itertools.count(0, 60)))
        self.served = 0

    def readable(self):
        return True

    def readinto(self, buffer):
        data = next(self.chunks).encode()
        buffer[: len(data)] = data
        self.served += len(data)
        assert self.served < 100_000, "The reader did not stop."
        return len(data)


LETTERS = "ACGTAC" * 10


@pytest.mark.parametrize(
    ("start", "piece"),
    [
        (">a\n", LETTERS),
        (">a\n", f"{LETTERS}\n"),
        ("x,y\n", LETTERS),
        ("CLUSTAL W\n", f"a {LETTERS}\nb {LETTERS}\n\n"),
        ("# STOCKHOLM 1.0\n", f"a {LETTERS}\nb {LETTERS}\n"),
        ("2 5000\n", f"{LETTERS}\n"),
        ("#NEXUS begin data; dimensions nchar=5000; matrix a\n", f"{LETTERS}\n"),
        ("##maf\n", f"a\ns a.1 {{0}} 60 + 9 {LETTERS}\ns b.1 {{0}} 60 + 9 {LETTERS}\n"),
        ("#\n", f"0 a 1 60 b 1 60 + 9\n{LETTERS}\n{LETTERS}\n"),
    ],
    ids=lambda value: value[:8],
)
def test_reading_stops_at_the_limit_and_names_it(monkeypatch, start, piece):
    monkeypatch.setattr("jaxsmc.io.text.MAX_COLUMNS", 1000)
    monkeypatch.setattr("jaxsmc.io.text._LONGEST_LINE", 4000)
    with pytest.raises(InputError, match="limit of 1,000 columns"):
        list(read_pairs(io.BufferedReader(Endless(start, piece))))


def test_a_table_of_long_motifs_is_refused_from_its_first_rows():
    with pytest.raises(InputError, match="11-mers, above the limit"):
        read_kmer(io.BufferedReader(Endless("kmer,rate\n", "ACGTACGTACG,1\n")))
