import contextlib
import json
import os
import random
from io import BytesIO, StringIO
from pathlib import Path

import numpy as np
import pytest

from jaxsmc import InputError, io, models
from jaxsmc.data.tree_sites import encode_tree

NEWICK = "((a:1,b:2):0.5,c:3);"
ROWS = {"a": "ACGT", "b": "ACGA", "c": "TCGA"}
CLONE = {
    "clone_id": 7,
    "tree": "((a:1,b:2):0.5,c:3);",
    "inferred_ancestor": "c",
    "nodes": [{"node_id": name, "sequence_id": name} for name in ROWS],
}
WRITTEN = {
    "wrapped": "((a:1,\r\nb:2):0.5,\r\nc:3)[0.25];\r\n",
    "titled": "# run 5 (final); by us\nBest tree\n((a:1,b:2):0.5,c:3)",
    "beast": "[&R] ((a[&x={1,2}]:1,b:[&rate=2;3]2):5e-1,'c':3);",
    "support": "((a:1,b:2)95/100:0.5,c:3);",
    "paml": " 3 1\n\n((a:1,b#1:2) $2:0.5,c:3); / it's the best\n(not, a) tree;",
    "phast": "ALPHABET: A C G T\nORDER: 0\nTREE: ((a:1,b:2):0.5,c:3);\n",
    "nexus": "#NEXUS\nbegin trees; translate 1 a, 2 b, 3 c;\ntree t = ((1:1,2:2):0.5,3:3);\nend;",
    "csv": ',family,newick\n0,f1,"((a:1,b:2):0.5,c:3);"\n',
    "tsv": "Clone ID\tTree\nf1\t((a:1,b:2):0.5,c:3);\n",
    "airr": json.dumps(
        {
            "Clone": [CLONE],
            "Rearrangement": [{"sequence_id": k, "sequence_alignment": v} for k, v in ROWS.items()],
        }
    ),
}
BRANCHES = (
    "family,parent_name,child_name,parent_heavy,child_heavy,parent_light,child_light,branch_length\n"
    "f,n,a,AC,AT,GG,GG,0.1\nf,naive,n,AA,AC,GG,GG,0.2\nf,n,b,AC,AC,GG,GT,0.3\n"
)


@pytest.mark.parametrize("kind", WRITTEN)
def test_every_format_gives_the_same_tree(kind):
    assert io.read_tree(BytesIO(WRITTEN[kind].encode("utf-16"))).newick() == NEWICK


def test_names_are_kept_as_written():
    tree = io.read_tree("((a_b:1,A_b:1)7:1,('it''s (x)':1,1_5#2:1)8:1,H+K:1)r;")
    assert tree.names == ("r", "7", "a_b", "A_b", "8", "it's (x)", "1_5#2", "H+K")
    assert io.read_tree(tree.newick()).names == tree.names
    assert io.read_tree("((a,b)100,(c,d)100);").names == ("", "", "a", "b", "", "c", "d")


def test_rerooting_keeps_distances_and_settles_the_root():
    tree = io.read_tree("((a:1,g:2)n:4,b:8,c:16);")
    assert not tree.rooted and tree.rooted_at("g").rooted
    assert tree.rooted_at("g").newick() == "((a:1,(b:8,c:16):4)n:2)g;"
    assert tree.without(["b"]).newick() == "[&U] ((a:1,g:2)n:4,c:16);"
    with pytest.raises(InputError, match="no node 'G'"):
        io.read_tree("(a,g);", root="G")


def test_a_long_ladder_is_read_and_written():
    text = "(" * 3000 + "t" + "".join(f",t{k})" for k in range(3000)) + ";"
    assert io.read_tree(text).newick() == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(a,b);\n(a:1,b:-0.1);", "tree 2.*'b' has the negative length"),
        ("(a,b);\n(a,b);", "holds 2 trees"),
        ("(a,b);\na,(b,c));", "does not begin with"),
        ("3 2\n(a,b,c);", "announces 2 trees"),
        (">a\nACGT\n", "holds no tree"),
        ("{}", "holds no tree"),
        (BRANCHES.replace("naive,n", "naive,m"), "do not join into one tree"),
    ],
)
def test_bad_files_name_their_cause(text, message):
    with pytest.raises(InputError, match=message):
        io.read_tree(StringIO(text))


def test_a_parent_child_table_has_its_sequences():
    (family,) = io.read_families(StringIO(BRANCHES))
    assert family.tree.newick() == "((a:0.1,b:0.3)n:0.2)naive;"
    assert family.sequences == {"naive": "AA|GG", "a": "AT|GG", "b": "AC|GT"}
    assert io.read_families(StringIO(BRANCHES), inferred=True)[0].sequences["n"] == "AC|GG"


def test_pruning_removes_whole_clades_and_keeps_the_distances():
    text = "(((a:0.1,x:0.2):0.3,((y:1,z:1)named:1,w:1):1):0.05,(b:0.2,c:0.3)kept:0.1);"
    [family] = io.read_families(text, ROWS, prune=True)
    assert family.tree.newick() == "(a:0.45,(b:0.2,c:0.3)kept:0.1);"


def test_the_options_mend_a_family():
    def family(text, rows=ROWS, **options):
        return io.read_families(text, rows, **options)[0]

    assert family("((1,2),3);").tree.names == ("", "", "a", "b", "c")
    assert family("((a,b),(x,y));", prune=True).sequences.keys() == {"a", "b"}
    assert "--lengths mutations" in family("((a:1,b:2):1,c:3);").problem
    assert family("(a:3,b:6,c:0);", lengths="per-codon").tree.lengths.tolist() == [0, 1, 2, 0]
    assert np.isnan(family("(a:-3,b:6,c:0);", lengths="ignore").tree.lengths[1:]).all()
    own_file = family("(a:1,(b:2,c:3):1);", root_file=StringIO(">g\nAC-T"), lengths="mutations")
    assert own_file.tree.names[0] == "g" and own_file.tree.lengths[-1] == 1
    assert "no node 'g'" in family("(a,b,c);", root_file=StringIO(">g\nACGT")).problem
    assert io.read_families(StringIO(WRITTEN["airr"]))[0].tree.names[0] == "c"


def test_damaged_files_give_a_tree_or_a_message():
    source, read = random.Random(0), 0
    for _ in range(1500):
        text = list(source.choice([*WRITTEN.values(), BRANCHES]))
        for _ in range(source.randint(1, 3)):
            place = source.randrange(len(text))
            text[place : place + source.randint(0, 3)] = source.choice(
                [*"(),:;[]'\"#{}\n\t -e9é", ""]
            )
        with contextlib.suppress(InputError):
            for tree in io.read_trees(StringIO("".join(text))):
                assert np.nanmin(tree.lengths) >= 0
                read += 1
    assert 200 < read < 1300


PUBLISHED = [
    ("ch235_phycond/treeLines.txt", None, {"root": "naive"}, 45, 56, 367),
    ("gctree_tas/outtree", "gctree_tas/deduplicated.phylip", {"root": "GL"}, 263, 43, 264),
    ("gctree_tas/gctree.out.inference.1.nk", "gctree_tas/deduplicated.phylip",
     {"root": "GL", "lengths": "mutations"}, 1, 43, 264),
    ("replay_GC54/default.nk", "replay_GC54/gctree_PR1.3-1-LB-16-GC.fasta",
     {"root_file": "replay_GC54/made_here/naive.fasta", "lengths": "mutations", "breaks": [336]},
     1, 59, 657),
    ("dowser/trees.json", None, {}, 2, 14, 384),
    ("dowser/trees.newick", "dowser/clone_3170.fasta", {"root": "Germline"}, 2, 13, 384),
    ("igphyml/1.fasta_igphyml_tree.txt", "igphyml/1.fasta", {"root": "1_GERM"}, 1, 5, 321),
    ("ch103/made_here/ch103.treefile", "ch103/CH103.20.fa", {"root": "V4-59"}, 1, 20, 243),
    ("pcp_paired/input-pcp.csv", None, {}, 8, 3, None),
    ("pcp_paired/input-trees.csv", "pcp_paired/input-pcp.csv", {}, 8, 3, None),
    ("phast/hpmrc-rev-dg-global.mod", "../genomic/hpmrc.fa", {}, 1, 5, None),
    ("phast/HAR_001_neutral_SSREV.mod", "phast/HAR_001.fa", {"prune": True}, 1, 9, None),
    ("paml/brown.rooted.trees", "paml/brown.nuc", {}, 3, 5, 895),
    ("paml/brown.trees", "paml/brown.nuc", {}, 1, 5, 895),
    ("paml/lysozymeSmall.trees", "../protein/lysozymeSmall.nuc", {}, 2, 7, 390),
]  # fmt: skip


@pytest.mark.skipif("JAXSMC_TEST_DATA" not in os.environ, reason="JAXSMC_TEST_DATA is not set")
@pytest.mark.parametrize(("file", "alignment", "options", "count", "rows", "sites"), PUBLISHED)
def test_published_trees_meet_their_sequences(
    monkeypatch, file, alignment, options, count, rows, sites
):
    monkeypatch.chdir(Path(os.environ["JAXSMC_TEST_DATA"], "trees"))
    first, *others = io.read_families(file, alignment, **options)
    assert (first.problem, 1 + len(others), len(first.sequences)) == (None, count, rows)
    encoded = encode_tree(models.jc69(), first.tree, first.sequences)
    assert sites in (None, len(encoded.column))
