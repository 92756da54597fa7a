"""Every kind of accelerator program, through XLA's GPU compiler: ``make test-gpu``."""

import os

import counting
import jax
import numpy as np
import pytest
from counting import hlo
from counting.cost import cost_of
from plain import FREQUENCIES, cpg_model, graph_model, kmer_model

import jaxsmc
from jaxsmc import models

KEY, TIME = jax.random.key(0), 0.1
X, Y, Z = "ACGTCGATTCGAGGCTAACGTTAC", "ATGTCAATTTGAGGCTAACGTTGC", "ACGTCGACTCGAGGTTAACGTTAC"
PAIRS = [(X, Y), (X, Z), (Y[:18], Z[:18])]
CODONS = "GCTAAACTGTTC", "GCCAGACTGTTC"
TREE = jaxsmc.io.read_tree("((x:0.05,y:0.1):0.05,(z:0.1,w:0.02):0.03);")
TIPS = {"x": X, "y": Y, "z": Z, "w": X}
PARTICLES = {"num_particles": 1024}

# Several times what these small problems need, and far below what padding to a fixed size takes.
MOST_BYTES = 2**28
MOST_LAUNCHES = 50_000

LOOP_AND_BRANCH = """HloModule jit_f, is_scheduled=true

%update (p: f32[1000,250], q: f32[1,250], i: s32[]) -> f32[1000,250] {
  %p = f32[1000,250]{1,0} parameter(0)
  %q = f32[1,250]{1,0} parameter(1)
  %i = s32[] parameter(2)
  ROOT %new = f32[1000,250]{1,0} dynamic-update-slice(%p, %q, %i, %i)
}

%turn (state: (f32[1000,250], s32[])) -> (f32[1000,250], s32[]) {
  %state = (f32[1000,250]{1,0}, /*index=1*/s32[]) parameter(0)
  %table = f32[1000,250]{1,0} get-tuple-element(%state), index=0
  %i.1 = s32[] get-tuple-element(%state), index=1
  %row = f32[1,250]{1,0} slice(%table), slice={[0:1], [0:250]}
  %fusion = f32[1000,250]{1,0} fusion(%table, %row, %i.1), kind=kLoop, calls=%update
  ROOT %next = (f32[1000,250]{1,0}, s32[]) tuple(%fusion, %i.1)
}

%idle (a: bf16[10000000]) -> bf16[] {
  ROOT %zero = bf16[] constant(0)
}

%total (b: bf16[10000000]) -> bf16[] {
  %b = bf16[10000000]{0} parameter(0)
  ROOT %sum = bf16[] reduce(%b), dimensions={0}, to_apply=%add, metadata={op_name="jit(f)/sum"}
}

ENTRY %main (s: (f32[1000,250], s32[]), flag: pred[], v: bf16[10000000]) -> bf16[] {
  %s = (f32[1000,250]{1,0}, s32[]) parameter(0)
  %flag = pred[] parameter(1)
  %v = bf16[10000000]{0} parameter(2)
  %loop = (f32[1000,250]{1,0}, s32[]) while(%s), condition=%more, body=%turn TRIPS
  ROOT %choice = bf16[] conditional(%flag, %v, %v), branch_computations={%idle, %total}
}
"""


@pytest.mark.parametrize(
    ("trips", "turns", "waits"),
    [(', backend_config={"known_trip_count":{"n":"7"}}', 7, 1), ("", 1, 2)],
    ids=["known length", "unknown length"],
)
def test_the_counter_follows_loops_and_the_dearer_branch(trips, turns, waits):
    found = cost_of(hlo.parse(LOOP_AND_BRANCH.replace(" TRIPS", trips)))
    row, vector = 1000, 20_000_002
    assert (found.launches, found.waits) == (2 * turns + 1, waits)
    assert found.bytes_moved == turns * (2 * row + 3 * row + 4) + vector
    assert found.seconds == pytest.approx(2 * turns * 4e-6 + vector / 2e12)


def test_the_counter_refuses_a_line_that_it_cannot_read():
    with pytest.raises(ValueError, match="Cannot parse"):
        hlo.parse(LOOP_AND_BRANCH.replace("%row =", "row :="))


@pytest.fixture
def gpu_compiler(monkeypatch):
    if not counting.has_plugin():
        stop = pytest.fail if os.environ.get("JAXSMC_TEST_NEEDS_CUDA") else pytest.skip
        stop("needs JAX's CUDA plugin, which make test-gpu installs")
    monkeypatch.setenv("JAXSMC_LOOPS", "accelerator")


def faults(jitted, *arguments, **static):
    """What makes a program unfit for a GPU."""
    cost, memory, source = counting.compile_for_gpu(jitted, *arguments, **static)
    print(jitted.__name__, cost, f"{memory:,} bytes")
    products = [line for line in source.splitlines() if "dot_general" in line and "f32" in line]
    checks = {
        f"{cost.waits} waits for the host": cost.waits > 0,
        f"{cost.launches:,} launches": not 0 < cost.launches <= MOST_LAUNCHES,
        f"{memory:,} bytes of memory": memory > MOST_BYTES,
        "a host callback": "callback" in source,
        "float64": "f64" in source,
        "a product that may round to TF32": any("HIGHEST" not in line for line in products),
    }
    return [f"{jitted.__name__}: {fault}" for fault, found in checks.items() if found]


def pair(model, x=X, y=Y, **options):
    return jaxsmc.log_likelihood_fn(model, x, y, max_time=TIME, **options), TIME


def batch(model, **options):
    f = jaxsmc.batch_log_likelihood_fn(model, PAIRS, max_time=TIME, **options)
    return f, np.full(len(PAIRS), TIME)


def tree(model, **options):
    return jaxsmc.trees.log_likelihood_fn(model, TREE, TIPS, **options), TREE.lengths


def codon_model():
    return models.goldman_yang(2.0, 0.5, FREQUENCIES)


def structure_model():
    random = np.random.default_rng(0)
    solvent, contact = random.normal(size=(4, 20)), random.normal(size=(20, 20))
    return models.structure(codon_model(), [(0, 2), (1, 3)], solvent, contact + contact.T, 0.5, 0.1)


FUNCTIONS = {
    "pair by windows": (pair, kmer_model, {}),
    "batch by windows": (batch, cpg_model, {}),
    "tree by windows": (tree, cpg_model, {}),
    "pair by particles": (pair, kmer_model, PARTICLES),
    "batch by particles": (batch, cpg_model, PARTICLES),
    "tree by particles": (tree, cpg_model, PARTICLES),
    "tempered": (pair, graph_model, PARTICLES | {"x": X[:6], "y": Y[:6], "num_steps": 3}),
    "paper": (pair, cpg_model, PARTICLES | {"method": "paper", "num_steps": 3, "num_moves": 2}),
    "codons": (pair, codon_model, PARTICLES | {"x": CODONS[0], "y": CODONS[1]}),
    "structure": (pair, structure_model, PARTICLES | {"x": CODONS[0], "y": CODONS[1]}),
}


@pytest.mark.gpu
@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_function_and_its_gradients_suit_a_gpu(kind, gpu_compiler):
    build, make_model, options = FUNCTIONS[kind]
    model = make_model()
    f, times = build(model, **options)

    def total(*arguments):
        return f(*arguments).sum()

    assert faults(jax.jit(jax.value_and_grad(total, (1, 2))), KEY, times, model) == []


WHOLE_CALLS = {
    "estimate by windows": lambda model: jaxsmc.estimate(KEY, model, X, Y, TIME),
    "estimate by particles": lambda model: jaxsmc.estimate(KEY, model, X, Y, TIME, **PARTICLES),
    "trees.estimate by windows": lambda model: jaxsmc.trees.estimate(KEY, model, TREE, TIPS),
    "trees.estimate by particles": lambda model: jaxsmc.trees.estimate(
        KEY, model, TREE, TIPS, **PARTICLES
    ),
    "a table's fits": lambda model: list(jaxsmc.fit_time_many(KEY, model, PAIRS)),
}


@pytest.mark.gpu
@pytest.mark.parametrize("kind", WHOLE_CALLS)
def test_the_programs_of_a_whole_call_suit_a_gpu(kind, gpu_compiler):
    with counting.recorded_calls() as calls:
        WHOLE_CALLS[kind](cpg_model())
    assert calls
    distinct = {call.signature: call for call in calls}.values()
    assert not [
        fault for call in distinct for fault in faults(call.jitted, *call.arguments, **call.static)
    ]
