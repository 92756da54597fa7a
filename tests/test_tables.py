import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsmc
from jaxsmc import InputError, to_frame, trees
from jaxsmc.io import SequencePair
from jaxsmc.tables import rows_of

KEY = jax.random.key(0)
MODEL = jaxsmc.models.cpg(10, jaxsmc.models.hky(4, [0.3, 0.2, 0.2, 0.3]))
X, Y = "TTCATTACGGATCC", "TTTGTTATGGATCY"
PAIRS = [SequencePair("bad", X, Y[1:]), SequencePair("good", X, Y)]


def test_a_failed_pair_keeps_its_row_and_its_cause():
    outcomes = list(jaxsmc.fit_time_many(KEY, MODEL, PAIRS))
    frame, fit = to_frame(outcomes), outcomes[1].result
    assert frame.id.tolist() == ["bad", "good"] and frame.columns[-1] == "status"
    assert "align them" in frame.status[0] and frame.iloc[0, 1:-1].isna().all()
    assert (frame.time_low[1], frame.time_high[1]) == fit.interval
    assert (frame.summed.dtype, frame.summed[1], frame.saturated.dtype) == ("Int64", 1, "boolean")
    assert to_frame(outcomes[:1]).log_likelihood.isna().all() and to_frame([]).empty


def test_results_with_many_rows_are_stacked_under_their_names():
    scans = {name: jaxsmc.scan(KEY, MODEL, X, y, [0.1, 0.2]) for name, y in (("a", X), ("b", Y))}
    frame = to_frame(scans)
    assert frame.id.tolist() == ["a", "a", "b", "b"]
    assert frame.gradient[2:].tolist() == scans["b"].gradient.tolist()
    sites = jaxsmc.site_profile(MODEL, X, Y, 0.1)
    assert to_frame(sites).share.tolist() == sites.share.tolist()
    paths = [jaxsmc.sample_paths(KEY, MODEL, X, y, time) for y, time in ((X, 0), (Y, 0.1))]
    assert to_frame(paths).id.value_counts().to_dict() == {0: 1, 1: len(paths[1].events)}


def test_results_on_trees():
    tree, rows = "((a:0.1,b:0.2):0.1,c:0.1)r;", {"r": "ACG", "a": "ATG", "b": "ATG", "c": "ACA"}
    result = trees.estimate(KEY, MODEL, tree, rows, method="exact")
    assert to_frame(result).log_likelihood.tolist() == [result.log_likelihood]
    assert to_frame(result, by="node").gradient.tolist() == result.gradient.tolist()
    ancestors = trees.ancestors(KEY, MODEL, tree, rows, method="exact")
    frame = to_frame(ancestors).set_index(["name", "column"])
    assert frame.p_T["Node1", 1] == ancestors.probabilities[1, 1, 3] > 0.5
    assert "".join(frame.residue["c"]) == "ACA"
    fit = trees.fit(KEY, MODEL, tree, rows, method="exact")
    assert to_frame(fit).newick.tolist() == [fit.tree.newick()]
    assert to_frame(fit, by="node").length.tolist() == fit.tree.lengths.tolist()
    with pytest.raises(InputError, match="has rows by"):
        to_frame(fit, by="pair")


def test_rows_are_those_of_the_frame_in_plain_values():
    for result in (jaxsmc.fit_time(KEY, MODEL, X, Y), jaxsmc.scan(KEY, MODEL, X, Y, [0.1, 0.2])):
        rows = rows_of(result)
        assert rows == to_frame(result).to_dict("records")
        assert {type(value) for row in rows for value in row.values()} <= {bool, int, float, str}
    assert rows_of(jaxsmc.sample_paths(KEY, MODEL, X, X, 0)) == [{"status": "ok"}]


def test_another_package_s_tree_is_refused():
    with pytest.raises(InputError, match="not a Tree"):
        to_frame(type("Tree", (), {})())


def test_reprs_stay_short_and_keep_the_status_whole():
    long = SequencePair("long", X * 500, Y * 500)
    good, bad = jaxsmc.estimate_many(KEY, MODEL, [long, (X, Y[1:])], 0.1)
    curve = jaxsmc.scan(KEY, MODEL, X, Y, np.linspace(0.1, 0.2, 500))
    assert max(map(len, map(repr, [long, good, curve]))) < 500
    assert bad.status in repr(bad)


def test_pandas_is_optional():
    code = "import sys; sys.modules['pandas'] = None; import jaxsmc; jaxsmc.to_frame([])"
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "InputError: to_frame needs pandas" in finished.stderr
