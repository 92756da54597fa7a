"""Several devices and several processes, each in a fresh interpreter; and lowering for a GPU."""

import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from plain import cpg_model, graph_model, kmer_model

import jaxsmc

X, Y = "ACGTCGATTCGA", "ATGTCAATTTGA"
COMMAND = [sys.executable, "-m", "jaxsmc", "loglik", "--model", "cpg", "--strength", "6"]
SAMPLER = ["--method", "smc"]

ON_DEVICES = f"""
import jax, jaxsmc
from plain import cpg_model
assert jax.device_count() == 3
key, model = jax.random.key(0), cpg_model()
result = jaxsmc.estimate(key, model, {X!r}, {Y!r}, 0.1, tolerance=0.001, max_particles=8192)
curve = jaxsmc.scan(key, model, {X!r}, {Y!r}, [0.01, 0.1], tolerance=0.001, max_particles=4096)
rows = jaxsmc.estimate_many(key, model, [({X!r}, {Y!r}), ({Y!r}, {X!r})], 0.1, method="smc")
rows = [*rows, *jaxsmc.estimate_many(key, model, [({X!r}, {Y!r}), ({Y!r}, {X!r})] * 15, 0.1)]
values = [result.log_likelihood, *curve.log_likelihood, *(r.result.log_likelihood for r in rows)]
"""


@pytest.mark.distributed
@pytest.mark.filterwarnings("ignore::jaxsmc.SamplerWarning")
def test_populations_times_and_pairs_give_the_same_on_three_devices(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "XDG_CACHE_HOME": str(tmp_path)}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    store = "from jaxsmc.cli import startup; startup.enable_compilation_cache()"
    program = store + ON_DEVICES + "print(*values)"
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, timeout=300)
    here = {}
    exec(ON_DEVICES.replace("== 3", "== 1"), here)
    np.testing.assert_allclose(np.array(output.split(), float), here["values"], atol=1e-4)


def start_two(arguments, folder, command=COMMAND):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--num-processes", "2"]
    return [
        subprocess.Popen(
            [*command, *arguments, *place, "--process-id", str(number)],
            cwd=folder,
            env=os.environ | {"XDG_CACHE_HOME": str(folder)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for number in range(2)
    ]


def finish(processes):
    try:
        return [(*process.communicate(timeout=240), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def alone(arguments, folder):
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    return subprocess.check_output([*COMMAND, *arguments], cwd=folder, env=environment, text=True)


@pytest.mark.distributed
def test_two_processes_share_the_populations_of_one_pair(tmp_path):
    (tmp_path / "pair.fa").write_text(f">x\n{X}\n>y\n{Y}\n")
    arguments = ["pair.fa", "--time", "0.1", "--num-particles", "20000"]
    first, second = finish(start_two(arguments, tmp_path))
    assert (first[2], second[2], second[0]) == (0, 0, ""), first[1] + second[1]
    assert first[0] == alone(arguments, tmp_path)


SHARED_CALLS = f"""
import jax, jaxsmc
key, model, x, y = jax.random.key(0), jaxsmc.models.cpg(6.0), {X!r}, {Y!r}
pairs, smc = [(x, y), (y, x), (x, "A"), (x, x)], dict(method="smc")
values = [
    jaxsmc.estimate(key, model, x, y, 0.1, tolerance=0.005, **smc).log_likelihood,
    *(row.result.time for row in jaxsmc.fit_time_many(key, model, pairs, **smc) if row.result),
    *(row.result.time for row in jaxsmc.fit_time_many(key, model, pairs * 8) if row.result),
    jaxsmc.sample_paths(key, model, x, y, 0.1, num_paths=3000).events["time"].sum(),
]
"""
DIFFERENT_CALLS = """
def many(model=model, pairs=pairs, time=0.1, **options):
    return list(jaxsmc.estimate_many(key, model, pairs, time, **smc, **options))

for call in (
    lambda: many(model=jaxsmc.models.cpg(6.0 + rank)),
    lambda: many(time=0.1 + rank),
    lambda: list(jaxsmc.estimate_many(key, model, pairs, [0.1, 0.1, 0.1, 0.1 + rank])),
    lambda: list(jaxsmc.estimate_many(key, jaxsmc.models.cpg(6.0 + rank), pairs, 0.1)),
    lambda: many(tolerance=0.1 + rank),
    lambda: many(pairs=pairs[:3] + [(x, [x, y][rank])]),
    lambda: many(pairs=pairs[: 1 + rank]),
    lambda: many(pairs=pairs[: 3 + rank]),
    lambda: jaxsmc.estimate(key, model, x, y[rank:], 0.1),
    lambda: jaxsmc.scan(key, model, x, y, [0.1, 0.2 + rank]),
    lambda: jaxsmc.fit_time(key, model, x, y, level=0.9 + rank / 20),
    lambda: jaxsmc.fit_model(key, jaxsmc.models.cpg(6.0 + rank), pairs[:2], times=0.1),
):
    try:
        call()
    except jaxsmc.HostError:
        continue
    sys.exit("A difference went unnoticed.")
"""


@pytest.mark.distributed
def test_in_python_two_processes_share_the_same_calls_and_refuse_different_ones(tmp_path):
    joining = "import sys, jaxsmc; rank = jaxsmc.join_hosts(sys.argv[2], 2, int(sys.argv[-1]))"
    program = joining + SHARED_CALLS + DIFFERENT_CALLS + "print(*values)"
    results = finish(start_two([], tmp_path, [sys.executable, "-c", program]))
    here = {}
    exec(SHARED_CALLS, here)
    for output, errors, status in results:
        assert status == 0, errors
        np.testing.assert_allclose(np.array(output.split(), float), here["values"], rtol=1e-6)


@pytest.mark.distributed
@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_process_dies_the_other_stops_and_the_rows_survive(tmp_path, victim):
    random = np.random.default_rng(0)
    rows = [f"r{i}\t{X}{''.join(random.choice(list('ACGT'), 6))}" for i in range(150)]
    table = "".join(f"{row}\t{Y}{row[-6:]}\n" for row in rows)
    (tmp_path / "in.tsv").write_text(
        f"sequence_id\tgermline_alignment\tsequence_alignment\n{table}"
    )
    arguments, output = ["in.tsv", "--time", "0.1", *SAMPLER], tmp_path / "out.tsv"
    processes = start_two([*arguments, "--output", "out.tsv"], tmp_path)
    while all(process.poll() is None for process in processes):
        if output.exists() and output.read_text().count("\n") > 3:
            break
        time.sleep(0.02)
    processes[victim].kill()
    assert finish(processes)[1 - victim][2] != 0
    kept = output.read_text()
    assert 3 < kept.count("\n") < 151

    resumed = finish(start_two([*arguments, "--output", "out.tsv", "--resume"], tmp_path))
    assert [code for *_, code in resumed] == [0, 0]
    assert output.read_text().startswith(kept[: kept.rindex("\n")])
    assert output.read_text() == alone(arguments, tmp_path)


@pytest.mark.distributed
@pytest.mark.parametrize(
    ("model", "options"),
    [(kmer_model(), {"num_steps": 3}), (graph_model(), {}), (cpg_model(), {"method": "paper"})],
    ids=["tempered", "custom", "paper"],
)
def test_loop_and_gradient_lower_for_cuda(model, options, monkeypatch):
    monkeypatch.setenv("JAXSMC_LOOPS", "accelerator")
    f = jaxsmc.log_likelihood_fn(model, X[:6], Y[:6], max_time=0.6, num_particles=64, **options)
    function = jax.jit(jax.value_and_grad(f, (1, 2)))
    text = jax.export.export(function, platforms=["cuda"])(
        jax.random.key(0), 0.1, model
    ).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "f64" not in text
    products = [line for line in text.splitlines() if "dot_general" in line and "f32" in line]
    assert all("HIGHEST" in line for line in products)
