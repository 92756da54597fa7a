"""Whole commands, each from an empty cache unless its row says otherwise."""

import collections
import contextlib
import csv
import itertools
import os
import pickle
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import counting
import jax
import numpy as np

import jaxsmc
from jaxsmc import cli
from jaxsmc.io import SequencePair

from .inputs import Inputs
from .measuring import Row, num_cores, timed

_JAXSMC = [sys.executable, "-m", "jaxsmc"]
_FIRST_CALL = """
import jax, jaxsmc, pickle, sys
jaxsmc.estimate(jax.random.key(0), *pickle.load(sys.stdin.buffer))
"""
_FEW_PARTICLES = 2**13  # With so few, a command's time is that of starting.


@contextlib.contextmanager
def _workplace(inputs: Inputs) -> Iterator[tuple[Path, str]]:
    """A temporary folder, and the flag that gives a command the model."""
    with tempfile.TemporaryDirectory() as folder:
        jaxsmc.io.write_model(inputs.model(), Path(folder, "model.json"))
        yield Path(folder), f"--model-file={Path(folder, 'model.json')}"


def _run(cache: Path, *commands: list[str], in_jax: bool = False) -> list[dict[str, str]]:
    """Run them all at once, and return the first one's rows. ``in_jax`` selects JAX's own cache."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "true"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    environment["JAX_COMPILATION_CACHE_DIR" if in_jax else "XDG_CACHE_HOME"] = str(cache)
    running = [
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        for command in commands
    ]
    first, *_ = [process.communicate()[0] for process in running]
    # A row with a warning gives status 1 too, but leaves the timing good.
    return _rows_of(first, any(process.returncode not in (0, 1) for process in running))


def _rows_of(output: str, failed: bool) -> list[dict[str, str]]:
    rows = list(csv.DictReader(output.splitlines(), delimiter="\t"))
    if failed or not any(row["log_likelihood"] for row in rows):
        raise ChildProcessError("The command gave no result; its message is above.")
    return rows


def _summary(rows: list[dict[str, str]]) -> str:
    counts = collections.Counter(
        f"ok by {row['method']}" if row["status"] == "ok" else "not ok" for row in rows
    )
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common())


def _write_table(path: Path, pairs: Iterable[tuple[str, str]]) -> str:
    with path.open("w") as stream:
        stream.write("id\tparent\tchild\n")
        stream.writelines(f"row{number}\t{x}\t{y}\n" for number, (x, y) in enumerate(pairs))
    return str(path)


def _distinct(pairs: list[SequencePair], count: int) -> Iterator[tuple[str, str]]:
    """The pairs over and over, each with two more substitutions, and none twice."""
    random, seen, source = np.random.default_rng(0), set[int](), itertools.cycle(pairs)
    while len(seen) < count:
        pair = next(source)
        child = np.frombuffer(pair.y.upper().encode(), "S1").copy()
        for site in random.choice(np.flatnonzero(np.isin(child, [b"A", b"C", b"G", b"T"])), 2):
            child[site] = random.choice(list("ACGT".replace(child[site].decode(), "")))
        row = (pair.x, child.tobytes().decode())
        if hash(row) not in seen:
            seen.add(hash(row))
            yield row


def first_call(inputs: Inputs) -> Iterator[Row]:
    """The first call of estimate in a new Python, with the import."""
    case = inputs.pair()
    problem = pickle.dumps((case.model, case.x, case.y, case.time))
    command = [sys.executable, "-c", _FIRST_CALL]
    yield Row(case.name, timed(subprocess.run, command, input=problem, check=True)[1], "one run")


def start(inputs: Inputs) -> Iterator[Row]:
    """jaxsmc loglik --example from an empty cache, from its own store, and from JAX's cache."""
    for method in inputs.size(("auto", "smc"), ("auto",)):
        command = [*_JAXSMC, "loglik", "--example", f"--method={method}"]
        for name, in_jax in [("the command's store", False), ("JAX's cache", True)]:
            with tempfile.TemporaryDirectory() as cache:
                cold, cached = (timed(_run, cache, command, in_jax=in_jax)[1] for _ in range(2))
            yield Row(f"{method}, {name}", cached, f"one run; {cold:.3g} s while it was empty")


def table(inputs: Inputs) -> Iterator[Row]:
    """jaxsmc fit on a table, and on --rows distinct rows like its own."""
    pairs, count = inputs.batch().pairs, inputs.size(inputs.rows, 16)
    with _workplace(inputs) as (folder, model):
        given = inputs.table or _write_table(folder / "given.tsv", ((p.x, p.y) for p in pairs))
        large = _write_table(folder / "large.tsv", _distinct(pairs, count))
        for name, path in [("the table", given), (f"{count:,} distinct rows", large)]:
            command = [*_JAXSMC, "fit", path, model, *inputs.flags]
            rows, seconds = timed(_run, folder / name, command)
            yield Row(name, seconds, f"with compilation; {_summary(rows)}")


def host_share(inputs: Inputs) -> Iterator[Row]:
    """The share of a warm jaxsmc fit on --rows distinct rows that is spent outside compiled code.

    That is the time in which no program runs, which a faster device could not shorten.
    """
    count = inputs.size(inputs.rows, 16)
    if jax.default_backend() == "cpu" and sys.platform == "linux":
        # With more threads, one's program would hide another's work on the host.
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), [min(os.sched_getaffinity(0))])
    with _workplace(inputs) as (folder, model):
        path = _write_table(folder / "large.tsv", _distinct(inputs.batch().pairs, count))
        output = folder / "times.tsv"
        output.touch()

        def fit() -> None:
            try:
                cli.main(["fit", path, model, f"--output={output}", "--overwrite", *inputs.flags])
            except SystemExit as stop:
                _rows_of(output.read_text(), stop.code not in (0, 1))

        fit()  # to compile
        with counting.recorded_calls() as calls:
            _, seconds = timed(fit)
    outside = 1 - counting.busy_seconds(calls) / seconds
    result = f"{outside:.0%} outside compiled code, with {len(calls):,} calls to the device"
    yield Row(f"{count:,} distinct rows, cores: {num_cores()}", seconds, result)


def tree_fit(inputs: Inputs) -> Iterator[Row]:
    """jaxsmc tree --fit on a lineage, or on all of your trees."""
    with _workplace(inputs) as (folder, model):
        if inputs.tree:
            name, files = inputs.tree, [f"--tree={inputs.tree}"]
            files += [inputs.alignment] if inputs.alignment else []
            files += [f"--root={inputs.root}"] if inputs.root else []
        else:
            case, tree, fasta = inputs.lineage(), folder / "tree.nwk", folder / "rows.fasta"
            tree.write_text(case.tree.newick())
            fasta.write_text("".join(f">{tip}\n{row}\n" for tip, row in case.observed.items()))
            name, files = case.name, [f"--tree={tree}", str(fasta)]
        command = [*_JAXSMC, "tree", "--fit", *files, model, *inputs.flags]
        rows, seconds = timed(_run, folder, command)
    yield Row(name, seconds, f"with compilation; {_summary(rows)}")


def _on_own_cores(command: list[str], count: int, joined: bool) -> list[list[str]]:
    """The commands of ``count`` processes, each held to one core."""
    assert sys.platform == "linux"
    cores = sorted(os.sched_getaffinity(0))[:count]
    pinned = [["taskset", "-c", str(core), *command] for core in cores]
    if not joined:
        return pinned
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", f"--num-processes={count}"]
    return [[*own, *cluster, f"--process-id={number}"] for number, own in enumerate(pinned)]


def processes(inputs: Inputs) -> Iterator[Row]:
    """2^22 particles shared by two processes on a core each, beside one process."""
    if sys.platform != "linux" or jax.default_backend() != "cpu" or num_cores() < 2:
        yield Row("", None, "skipped: it is for a CPU with two cores or more, under Linux")
        return
    os.environ.setdefault("XLA_FLAGS", "")  # Small and large runs then share one program.
    case, total = inputs.pair(), inputs.size(2**22, 2**17)
    # Unconnected processes, with half of the particles each, show what the machine allows.
    layouts = {"one": (1, False), "two joined": (2, True), "two unconnected": (2, False)}
    with _workplace(inputs) as (folder, model):
        path = _write_table(folder / "pair.tsv", [(case.x, case.y)])

        def seconds(count: int, joined: bool, size: int) -> float:
            share = f"--num-particles={size if joined else size // count}"
            command = [*_JAXSMC, "loglik", path, model, f"--time={case.time}", share]
            return timed(_run, folder, *_on_own_cores(command, count, joined))[1]

        sizes = [_FEW_PARTICLES] * 2 + [total] * inputs.size(3, 1)  # The first fills the cache.
        _, starting, *runs = ([seconds(*one, size) for one in layouts.values()] for size in sizes)
    whole = np.median(runs, axis=0)
    for name, spent, working in zip(layouts, whole, whole - starting, strict=True):
        gain = (whole[0] - starting[0]) / working
        result = f"{whole[0] / spent:.2f} times as fast as one; {gain:.2f} without starting"
        yield Row(f"{total:,} particles, {name}", spent, result)
