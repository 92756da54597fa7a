import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsmc
from jaxsmc import InputError, models
from jaxsmc.models.alphabets import AMINO_ACIDS, CODONS, GENETIC_CODE

KAPPA, OMEGA, PI = 2.5, 0.6, {"A": 0.1, "C": 0.2, "G": 0.3, "T": 0.4}
RANDOM = np.random.default_rng(5)
SOLVENT = RANDOM.normal(size=(3, 20))
HALF = RANDOM.normal(size=(20, 20))
PAIR = (HALF + HALF.T) / 2
BASE = models.goldman_yang(KAPPA, OMEGA, list(PI.values()))
TIME = 0.4
# The second pair's codons differ at two, none and three positions.
PAIRS = [("AAGCTTGAC", "AGGCTAGCC"), ("AAGCTTGAC", "ACACTTTGT")]


def three_codons(solvent_weight=0.5, pair_weight=0.8, contacts=((0, 2),)):
    return models.structure(BASE, contacts, SOLVENT, PAIR, solvent_weight, pair_weight)


def weight(codon):
    return np.prod([PI[base] for base in codon])


def plain_generator():
    """The codon model, written out from its definition."""
    rates = np.zeros((61, 61))
    for (i, old), (j, new) in itertools.permutations(enumerate(CODONS), 2):
        changes = [(a, b) for a, b in zip(old, new, strict=True) if a != b]
        if len(changes) == 1:
            rates[i, j] = PI[changes[0][1]]
            rates[i, j] *= KAPPA if set(changes[0]) in ({"A", "G"}, {"C", "T"}) else 1
            rates[i, j] *= OMEGA if GENETIC_CODE[old] != GENETIC_CODE[new] else 1
    rates /= np.average(rates.sum(1), weights=[weight(codon) for codon in CODONS])
    return rates - np.diag(rates.sum(1))


def closed_form(x, y):
    chances = expm(TIME * plain_generator())
    codons = [[CODONS.index(text[i : i + 3]) for i in range(0, len(text), 3)] for text in (x, y)]
    return np.log(chances[*codons]).sum()


def test_codon_rates_follow_their_definition():
    np.testing.assert_allclose(BASE.base_rates()[0], np.maximum(plain_generator(), 0), rtol=1e-5)


def test_another_genetic_code_has_its_own_stops_and_synonyms():
    model = models.goldman_yang(KAPPA, OMEGA, [0.25] * 4, genetic_code=2)
    codons = model.alphabet
    assert {*GENETIC_CODE} - {*codons} == {"TAA", "TAG", "AGA", "AGG"}
    rates = dict(zip(codons, model.base_rates()[0, codons.index("ATA")].tolist(), strict=True))
    # ATA is methionine, as ATG is; ATT stays isoleucine.
    assert rates["ATG"] / rates["ATT"] == pytest.approx(KAPPA / OMEGA)
    protein = models.structure(model, [(0, 2)], SOLVENT, PAIR, 1.0, 0.0).rate_function()
    chosen = protein(0, codons.index("TGA"), jnp.array([-1]))[codons.index("TGG")]
    assert chosen == model.base_rates()[0, codons.index("TGA"), codons.index("TGG")]
    with pytest.raises(InputError, match=r"internal stop codon.*--genetic-code"):
        jaxsmc.exact_log_likelihood(model, "AGAATG", "AGAATG", TIME)
    with pytest.raises(InputError, match="no genetic code 7"):
        models.goldman_yang(KAPPA, OMEGA, [0.25] * 4, genetic_code=7)


def test_codon_frequencies_are_the_equilibrium():
    frequencies = np.random.default_rng(2).dirichlet(np.ones(61))
    rates = np.asarray(models.goldman_yang(KAPPA, OMEGA, frequencies).base_rates()[0])
    flow = frequencies[:, None] * rates
    np.testing.assert_allclose(flow, flow.T, rtol=1e-5)
    assert flow.sum() == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(("x64", "tolerance"), [(False, 1e-4), (True, 1e-11)])
def test_detailed_balance(x64, tolerance):
    s, p, contacts = 0.5, -0.8, [(0, 2), (2, 1), (2, 0)]
    model = three_codons(s, p, contacts)
    graph, random = model.contexts(3), np.random.default_rng(3)
    amino_acids = np.array([AMINO_ACIDS.index(GENETIC_CODE[codon]) for codon in CODONS])

    def law(sequence):
        first, second, third = letters = amino_acids[sequence]
        energy = s * SOLVENT[range(3), letters].sum() + p * PAIR[third, [first, second]].sum()
        return np.exp(-2 * energy) * np.prod([weight(CODONS[codon]) for codon in sequence])

    with jax.enable_x64(x64):
        rates = jax.jit(jax.vmap(model.rate_function(), (None, 0, None)))
        for site, sequence in itertools.product(range(3), random.integers(61, size=(4, 3))):
            context = np.append(sequence, -1)[graph[site]]
            matrix = np.asarray(rates(site, jnp.arange(61), context))
            variants = np.where(np.arange(3) == site, np.arange(61)[:, None], sequence)
            flow = np.array([law(variant) for variant in variants])[:, None] * matrix
            assert matrix.dtype == (np.float64 if x64 else np.float32)
            np.testing.assert_array_equal(flow > 0, plain_generator() > 0)
            np.testing.assert_allclose(flow, flow.T, rtol=tolerance)


def test_an_unknown_partner_has_no_energy():
    def rates(model, context):
        return model.rate_function()(jnp.int32(0), jnp.int32(7), jnp.array(context, jnp.int32))

    alone = three_codons(contacts=[])
    np.testing.assert_allclose(rates(three_codons(), [-1]), rates(alone, []), rtol=1e-6)


def test_amino_acids_can_be_the_alphabet():
    base = models.independent(np.ones((20, 20)), AMINO_ACIDS)
    model = models.structure(base, [(0, 2)], SOLVENT, PAIR, 0.5, 0.8)
    energies = 0.5 * SOLVENT[0] + 0.8 * PAIR[4]
    rates = model.rate_function()(jnp.int32(0), jnp.int32(9), jnp.array([4]))
    expected = np.exp(energies[9] - energies) * (np.arange(20) != 9)
    np.testing.assert_allclose(rates, expected, rtol=1e-5)


def test_without_weights_the_exact_likelihood_is_the_closed_form():
    x, y = "AAGGAC", "ACATGT"
    model = models.structure(BASE, [(0, 1)], SOLVENT[:2], PAIR, 0, 0)
    exact = jaxsmc.exact_log_likelihood(model, x, y, TIME)
    assert float(exact) == pytest.approx(closed_form(x, y), abs=1e-7)


def replicates(model, x, y, num_particles, count):
    """Rows of log p and its derivatives in T, s and p."""
    f = jaxsmc.log_likelihood_fn(model, x, y, max_time=TIME, num_particles=num_particles)
    run = jax.jit(jax.value_and_grad(f, (1, 2)))
    runs = [run(key, TIME, model) for key in jax.random.split(jax.random.key(11), count)]
    return np.array([[v, dt, dm.solvent_weight, dm.pair_weight] for v, (dt, dm) in runs], float)


def assert_agrees(rows, expected):
    """Z and Z times a derivative are unbiased; their logarithm and ratio are not."""
    ratio = np.exp(rows[:, :1] - expected[0])
    residuals = np.hstack([ratio - 1, ratio * (rows[:, 1 : len(expected)] - expected[1:])])
    errors = residuals.std(0, ddof=1) / np.sqrt(len(rows))
    assert (errors < [0.005, 0.03, 0.02, 0.02][: len(expected)]).all()
    assert (abs(residuals.mean(0)) < 4 * errors + 1e-4).all()


@pytest.mark.statistical
@pytest.mark.parametrize(("x", "y"), PAIRS)
def test_without_weights_the_estimate_is_the_closed_form(x, y):
    assert_agrees(replicates(three_codons(0, 0), x, y, 1024, 16), [closed_form(x, y)])


@pytest.mark.statistical
@pytest.mark.parametrize(("x", "y"), PAIRS)
def test_value_and_gradients_agree_with_the_exact_solver(x, y):
    def exact(time, s, p):
        # The middle codon touches nothing, so masking splits 61^3 states into 61^2 and 61.
        parts = (f"{x[:3]}NNN{x[6:]}", f"NNN{x[3:6]}NNN")
        return sum(jaxsmc.exact_log_likelihood(three_codons(s, p), part, y, time) for part in parts)

    point = np.array([TIME, 0.5, 0.8])
    slopes = [(exact(*point + step) - exact(*point - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    assert_agrees(replicates(three_codons(), x, y, 2048, 24), [exact(*point), *slopes])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"contacts": [(0, 3)]}, r"contacts\[0\] is \(0, 3\), which is out of range"),
        ({"contacts": [(0, 1), (-1, 1)]}, r"contacts\[1\] .* out of range"),
        ({"contacts": [(1, 1)]}, "two different sites"),
        ({"contacts": np.eye(3, dtype=bool)}, "pairs of integers"),
        ({"contacts": [(0, 1.5)]}, "pairs of integers"),
        ({"contacts": [(0, 1), (2,)]}, "pairs of integers"),
        ({"solvent_energies": SOLVENT.T}, r"give \(sites, 20\)"),
        ({"solvent_energies": SOLVENT * np.nan}, r"solvent_energies\[0, 0\] is nan"),
        ({"pair_energies": HALF}, "A with C both .* symmetric"),
        ({"pair_energies": np.ones((61, 61))}, r"shape \(20, 20\)"),
        ({"pair_weight": np.nan}, "pair_weight is nan"),
        ({"solvent_weight": [1, 2]}, "single number"),
        ({"base": models.jc69()}, "base on sense codons"),
        ({"base": models.independent(np.ones((2, 61, 61)), CODONS)}, "rates for 2 sites"),
    ],
)
def test_a_bad_structure_is_refused(change, message):
    arguments = {"base": BASE, "contacts": [(0, 2)], "solvent_weight": 1, "pair_weight": 1}
    arguments |= {"solvent_energies": SOLVENT, "pair_energies": PAIR}
    with pytest.raises(InputError, match=message):
        models.structure(**arguments | change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2, 1, [0.2] * 5), "give 4, for A, C, G and T, or 61"),
        ((2, -1, [0.25] * 4), "omega is -1"),
        ((2, 1, [1] * 61), "sum to 61"),
        ((0, 1, [0.5, 0, 0.5, 0]), "No codon can change"),
    ],
)
def test_a_bad_codon_model_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        models.goldman_yang(*arguments)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ("AAGCTTGA", "AAGCTTGA", "no multiple of 3"),
        ("AAGCTTGAC", "AAGTAGGAC", "y has an internal stop codon"),
        ("AAGCTT", "AAGCTT", "model has 3 sites but x has 2"),
    ],
)
def test_a_bad_coding_sequence_is_refused(x, y, message):
    with pytest.raises(InputError, match=message):
        jaxsmc.estimate(jax.random.key(0), three_codons(), x, y, TIME)
