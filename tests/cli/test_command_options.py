"""Model options give the model that Python would, and each mistake gives one message."""

import re

import jax
import numpy as np
import pytest

from jaxsmc import io, models
from jaxsmc.cli.model_choice import model_for_ancestor
from jaxsmc.cli.model_options import ModelName, ModelOptions, check_model_options
from jaxsmc.cli.options import TOLERANCE
from jaxsmc.solvers.options import Options

EQUAL, SKEWED = [0.25] * 4, [0.1, 0.2, 0.3, 0.4]
SIX = [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("name", "options", "build"),
    [
        ("jc69", {"rate": 0.0}, lambda: models.jc69(0)),
        ("hky", {"kappa": 3}, lambda: models.hky(3, EQUAL)),
        ("gtr", {"exchangeabilities": "1,2,3,4,5,6"}, lambda: models.gtr(SIX, EQUAL)),
        ("cpg", {"strength": 9}, lambda: models.cpg(9)),
        (
            "cpg",
            {"strength": 9, "kappa": 3, "frequencies": "0.1, 0.2, 0.3, 0.4"},
            lambda: models.cpg(9, models.hky(3, SKEWED)),
        ),
        ("s5f", {}, lambda: io.named_s5f("HH_S5F")),
        ("s5f", {"s5f_name": "MK_RS5NF"}, lambda: io.named_s5f("MK_RS5NF")),
        ("hot-spots", {"wa": 7}, lambda: models.hot_spots(wa=7)),
        ("codon", {"kappa": 3, "omega": 0.2}, lambda: models.goldman_yang(3, 0.2, EQUAL)),
    ],
)
def test_options_build_the_model(name, options, build):
    options = ModelOptions(ModelName(name), **options)
    check_model_options(options)
    jax.tree.map(np.testing.assert_allclose, model_for_ancestor(options)("ACG"), build())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("loglik pair --time 1", "Choose a model"),
        ("loglik pair --time 1 --model k80", "k80"),
        ("loglik pair --time 1 --model cpg", "needs --strength"),
        ("loglik pair --time 1 --model hky --kappa 2 --strength 5", "does not use --strength"),
        ("loglik pair --time 1 --model cpg --strength -1", "strength is -1"),
        ("loglik pair --time 1 --model cpg --strength 5 --rate 1 --kappa 2", "not both"),
        ("loglik pair --time 1 --model hky --kappa 2 --frequencies 1/4", "give numbers"),
        ("loglik pair --time 1 --model hky --kappa 2 --frequencies 25,25,25,25", "sum to 100"),
        ("loglik pair --time 1 --model s5f --mutability pair", "both --mutability and"),
        ("loglik pair --time 1 --model kmer --rates absent", "does not exist"),
        ("loglik pair --time 1 --model kmer --rates pair", "no rate table"),
        ("loglik pair --time 1 --model structure --structure pair", "PDB"),
        ("loglik pair --model jc69", "needs --time"),
        ("loglik pair --model jc69 --time nan", "0 or more"),
        ("loglik pair --model jc69 --time 1 --time-column t", "not both"),
        ("loglik pair --example", "Give one input"),
        ("loglik --example --ancestor old", "chosen from a FILE"),
        ("loglik --example --tolerance 0", "must be positive"),
        ("loglik --example --seed 4294967296", "--seed"),
        ("loglik --example --num-particles 1000000000000", "GiB"),
        ("loglik --example --method exact", "and trees 'exact'"),
        ("loglik --example --resampling best", "resampling is 'best'"),
        ("loglik --example --method windows --num-particles 8", "has no particles"),
        ("tree pair --model jc69 --method exact --num-particles 8", "has no particles"),
        ("tree pair --model jc69 --method paper", "Pairs also take"),
        ("fit-model --example --method paper", "use auto, windows or smc"),
        ("loglik --example --resume", "needs --output"),
        ("loglik --example --format fasta", "only the sequences of simulate"),
        ("loglik --example --output out.tsv.gz", "plain text"),
        ("loglik --example --output absent/out.tsv", "folder that exists"),
        ("loglik --example --keep-columns", "needs a table"),
        ("loglik --example --plot figure.txt", "end its name in .png"),
        ("fit absent --model jc69", "No such file"),
        ("fit . --model jc69", "Is a directory"),
        ("fit pair --model jc69 --ancestor olde", "Did you mean 'old'"),
        ("fit pair --model jc69 --level 95", "such as 0.95"),
        ("scan --example --times 0.1:0.2", "FIRST:LAST:COUNT"),
        ("scan --example --times 0.1,-1", "0 or more"),
        ("scan --example --times 0:1:5 --log-spacing", "cannot reach 0"),
        ("scan --example --times 1,2 --time 1", "whole grid"),
        ("scan table --model jc69 --plot curve.png", "one pair, not 2"),
    ],
)
def test_a_mistake_gives_one_message_and_no_output(command, line, cause):
    done = command(line, pair=">old\nACGT\n>young\nACGA\n", table="x,y\nA,C\nA,G\n")
    assert (done.status, done.out) == (2, "")
    assert done.err.count("Error:") == 1
    assert cause in done.err


STARTS = {
    "loglik": "loglik pair --time 1 --model jc69",
    "fit-model": "fit-model pair --model jc69",
    "tree": "tree pair --tree tree --model jc69",
}
SIDE_FILES = {"loglik": "--plot", "fit-model": "--output-model", "tree": "--ranking"}


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("--tolerance 0", "tolerance is 0"),
        ("--method best", "method is 'best'"),
        ("--resume", "needs --output"),
        ("--format fasta", "only the sequences of simulate"),
        ("--side kept.png", "kept.png exists; add --overwrite"),
        ("--side pair --overwrite", "also an input"),
        ("--side out -o out", "the same file"),
    ],
)
def test_a_mistake_is_the_same_error_for_pairs_fits_and_trees(command, mistake, cause):
    files = {"pair": ">old\nACGT\n>young\nACGA\n", "tree": "(young:1)old;", "kept.png": "mine"}
    for name, start in STARTS.items():
        done = command(f"{start} {mistake.replace('--side', SIDE_FILES[name])}", **files)
        assert (done.status, done.out) == (2, "")
        assert cause in done.err


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("tree", "--by-locus"),
        ("tree", "--light-s5f-name HKL_S5F"),
        ("tree", "--keep-columns"),
        ("fit-model", "--by-locus"),
        ("fit-model", "--keep-columns"),
        ("simulate", "--region 1-2"),
    ],
)
def test_an_option_that_is_always_refused_is_listed_with_the_reason(command, name, option):
    flag, done = option.split()[0], command(f"{name} pair --model s5f {option}")
    reason = done.err.removeprefix(f"Error: {name} ").removesuffix(f"; leave out {flag}.\n")
    assert done.status == 2
    words = " ".join(command(f"{name} --help").out.split())
    assert re.search(rf"{flag}( [A-Z]+)? Refused: this command {re.escape(reason)}", words)
    assert "Refused" not in command("loglik --help").out


def test_the_default_tolerance_is_the_solver_s():
    assert Options().tolerance == TOLERANCE


@pytest.mark.parametrize(
    "name", ["loglik", "scan", "fit", "paths", "sites", "simulate", "diagnose", "fit-model", "tree"]
)
def test_help_has_examples(command, name):
    done = command(f"{name} --help")
    assert done.status == 0
    assert f"Examples:\n    jaxsmc {name} " in done.out
