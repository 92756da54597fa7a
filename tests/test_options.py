"""Pairs, batches and trees share one set of options, so one mistake gives one error."""

import jax
import numpy as np
import pytest
from plain import cpg_model
from plain_trees import CHAIN, UNTIDY, UNTIDY_ROWS

import jaxsmc
from jaxsmc import InputError, SamplerError, models, trees

KEY, MODEL = jax.random.key(0), cpg_model()
X, Y = "ATGAAA", "ATGAGA"
TREE, ROWS = "(y:0.1)x;", {"x": X, "y": Y}

HISTORIES = {
    "sample_paths": lambda model, **given: jaxsmc.sample_paths(KEY, model, X, Y, 0.1, **given),
    "trees.sample_paths": lambda model, **given: trees.sample_paths(
        KEY, model, TREE, ROWS, **given
    ),
}
VALUES = {
    "estimate": lambda model, **given: jaxsmc.estimate(KEY, model, X, Y, 0.1, **given),
    "scan": lambda model, **given: jaxsmc.scan(KEY, model, X, Y, [0.1], **given),
    "fit_time": lambda model, **given: jaxsmc.fit_time(KEY, model, X, Y, **given),
    "estimate_many": lambda model, **given: jaxsmc.estimate_many(KEY, model, [(X, Y)], 1, **given),
    "fit_time_many": lambda model, **given: jaxsmc.fit_time_many(KEY, model, [(X, Y)], **given),
    "function": lambda model, **given: jaxsmc.log_likelihood_fn(model, X, Y, max_time=1, **given),
    "trees.estimate": lambda model, **given: trees.estimate(KEY, model, TREE, ROWS, **given),
    "trees.fit": lambda model, **given: trees.fit(KEY, model, TREE, ROWS, **given),
    "trees.ancestors": lambda model, **given: trees.ancestors(KEY, model, TREE, ROWS, **given),
    "trees.function": lambda model, **given: trees.log_likelihood_fn(model, TREE, ROWS, **given),
}


def the_one_error(calls, model, **options):
    errors = {}
    for name, call in calls.items():
        with pytest.raises(InputError) as caught:
            call(model, **options)
        errors[name] = caught.value
    assert len({(type(error), str(error)) for error in errors.values()}) == 1, errors
    return caught.value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "window"}, "method is 'window'; choose one of"),
        ({"tolerance": 0}, "tolerance is 0; it must be positive"),
        ({"num_particles": 1}, "at least 2"),
        ({"resampling": "residual"}, "resampling is 'residual'"),
        ({"method": "windows", "num_particles": 64}, "has no particles"),
        ({"method": "exact", "num_steps": 4}, "has no particles"),
    ],
)
def test_a_bad_option_gives_one_error(options, message):
    assert message in str(the_one_error(VALUES | HISTORIES, MODEL, **options))


def test_a_mistyped_option_is_named_and_is_still_a_type_error():
    error = the_one_error(VALUES | HISTORIES, MODEL, tolerence=0.1)
    assert str(error) == "There is no option 'tolerence'; did you mean 'tolerance'?"
    assert isinstance(error, TypeError)


def test_every_public_function_names_a_mistyped_option():
    for module in (jaxsmc, trees):
        for name in set(module.__all__) - {"io", "models", "trees", "join_hosts", "to_frame"}:
            if name.islower():
                with pytest.raises(InputError, match="There is no option 'colour'"):
                    getattr(module, name)(colour="red")


def test_windows_on_codons_give_one_error_that_is_still_a_sampler_error():
    codons = models.goldman_yang(kappa=2.0, omega=0.5, frequencies=[0.1, 0.2, 0.3, 0.4])
    error = the_one_error(VALUES, codons, method="windows")
    assert "use method='auto' or 'smc'" in str(error)
    assert isinstance(error, SamplerError)


def test_windows_have_no_histories():
    assert "Only particles have histories" in str(the_one_error(HISTORIES, MODEL, method="windows"))


def test_what_only_pairs_or_only_trees_have_is_refused_for_the_other():
    for name, call in (VALUES | HISTORIES).items():
        with pytest.raises(InputError, match="Pairs also take 'paper'"):
            call(MODEL, method="paper" if name.startswith("trees") else "exact")
    with pytest.raises(InputError, match="no option 'partition'"):
        trees.ancestors(KEY, MODEL, TREE, ROWS, partition=[0] * 6)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning, match="unrooted") as caught:
        trees.exact_log_likelihood(MODEL, "(a:1,b:1,c:1);", dict.fromkeys("abc", "A"))
    assert caught[0].filename == __file__


@pytest.mark.statistical
def test_the_samplers_options_reach_a_tree():
    family, keys = (MODEL, UNTIDY, UNTIDY_ROWS), jax.random.split(KEY, 30)
    options = {"num_particles": 2048, "num_steps": 3, "num_moves": 1, "root_transitions": CHAIN}
    found = [trees.estimate(key, *family, resampling="multinomial", **options) for key in keys]
    exact = trees.exact_log_likelihood(*family, root_transitions=CHAIN)
    ratios = np.exp([result.log_likelihood - exact for result in found])
    error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < 4 * error < 0.03
    assert {result.method for result in found} == {"smc"}
    systematic = trees.estimate(keys[0], *family, **options)
    assert systematic.log_likelihood != found[0].log_likelihood
