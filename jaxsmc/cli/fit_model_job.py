"""Runs ``jaxsmc fit-model``: all the pairs are one item of the loop that writes."""

import io
import sys
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsmc
from jaxsmc.cli.batch import read_batch
from jaxsmc.cli.fit_model_command import FitOutputs
from jaxsmc.cli.formats import Delimited
from jaxsmc.cli.loop import start_up
from jaxsmc.cli.model_choice import model_for_ancestor
from jaxsmc.cli.request import Request
from jaxsmc.cli.tasks import Report
from jaxsmc.cli.writing import Finished, Work, wants_progress, write_all
from jaxsmc.data.pair import describe_saturation, encode_pair
from jaxsmc.errors import InputError, SamplerError, warn_at_call
from jaxsmc.inference.model_fitting import ModelFit
from jaxsmc.io.messages import note
from jaxsmc.io.records import SequencePair
from jaxsmc.io.text import write_text
from jaxsmc.models.base import Model
from jaxsmc.models.neighbours import Kmer, as_kmer
from jaxsmc.optimize.parameters import Coordinates, parameter_table

_TABLE_PENALTY = 1.0
_MOST_WARNINGS = 5


class FitJob(NamedTuple):
    key: np.ndarray
    model: Model
    pairs: list[SequencePair]  # with their times, if those are known


def run_fit(request: Request, outputs: FitOutputs) -> int:
    """Fit the pairs that can be used. The exit status is 1 if any could not, as elsewhere."""
    with tempfile.TemporaryFile() as spool:
        batch = read_batch(request, spool)
        pairs = list(batch.pairs)
    run, settings = start_up(request.run, small_job=True), dict(request.task_settings)
    model = model_for_ancestor(request.model)(next((p.x for p in pairs if not p.problem), ""))
    model = as_kmer(model, size) if (size := settings.pop("kmer")) else model
    if settings["penalty"] is None:
        settings["penalty"] = _TABLE_PENALTY * isinstance(model, Kmer)
    Coordinates(model, settings["free"], fit_times=False)  # A mistyped name is refused at once,
    if outputs.output_mutability:  # and so is a model that the tables cannot hold.
        jaxsmc.io.write_s5f(model, io.StringIO(), io.StringIO(), tool=_tool(outputs))
    pairs = [_checked(pair, model, request) for pair in pairs]
    usable = _usable(pairs)

    def results(key: np.ndarray, done: int) -> Iterator[Finished]:
        if done:
            for flag, path in outputs.targets():
                if not path.exists():
                    warn_at_call(f"{flag} {path} needs a new run; use --overwrite.")
            return
        job = FitJob(key, model, usable)
        try:
            report = request.task.compute(job, progress=wants_progress(run), **settings)
        except (InputError, SamplerError) as error:
            yield Finished("model", str(error), [{}])
            return
        if not jax.process_index():
            _save(outputs, report.result, pairs, settings["penalty"])
        yield Finished("model", report.status, report.rows)

    columns, files = request.task.columns()[1:], request.files()
    work = Work("fit-model", "fit", 1, batch.digest, request.settings(), files, columns, results)
    return write_all(work, run) or int(len(usable) < len(pairs))


def report_fit(job: FitJob, **settings: Any) -> Report:
    """A row for each fitted number."""
    times = None if job.pairs[0].time is None else [pair.time for pair in job.pairs]
    fit = jaxsmc.fit_model(job.key, job.model, job.pairs, times=times, **settings)
    shared = {
        "log_likelihood": fit.log_likelihood,
        "log_likelihood_error": fit.standard_error,
        "num_pairs": len(job.pairs),
        "method": fit.method,
    }
    table = parameter_table(fit.model, fit.parameters, fit.standard_errors)
    cells = zip(*(column.tolist() for column in table.values()), strict=True)
    rows = [dict(zip(table, row, strict=True)) | shared for row in cells]
    return Report(rows or [shared], fit.status, fit)


def _checked(pair: SequencePair, model: Model, request: Request) -> SequencePair:
    """With its time, or with the reason why it cannot be used."""
    time = request.times.time if pair.time is None else pair.time
    if pair.problem:
        return pair
    try:
        encoded = encode_pair(model, pair.x, pair.y, quiet=True)
    except InputError as error:
        return pair._replace(problem=str(error))
    if time == 0:
        return pair._replace(problem="Its time is 0, which says nothing of the rates.")
    cause = describe_saturation(encoded, errors=2) if time is None else None
    return pair._replace(time=time, problem=cause and f"{cause}.")


def _usable(pairs: list[SequencePair]) -> list[SequencePair]:
    bad = [pair for pair in pairs if pair.problem]
    if len(bad) == len(pairs):
        first = f" The first, {bad[0].id!r}: {bad[0].problem}" if bad else ""
        raise InputError(f"No pair can be used.{first}")
    for pair in bad[:_MOST_WARNINGS]:
        warn_at_call(f"{pair.id!r} is left out: {pair.problem}")
    if bad:
        print(
            f"{len(bad)} of {len(pairs)} pairs are left out; --output-times lists each cause.",
            file=sys.stderr,
        )
    return [pair for pair in pairs if not pair.problem]


def _tool(outputs: FitOutputs) -> str:
    return outputs.tables_for or "gctree"


def _save(outputs: FitOutputs, fit: ModelFit, pairs: list[SequencePair], penalty: float) -> None:
    if outputs.output_model:
        errors = None if isinstance(fit.model, Kmer) else fit.standard_errors
        notes = {
            "fitted_by": f"jaxsmc {jaxsmc.__version__}, by {fit.method}",
            "num_pairs": len(fit.times),
            "penalty": penalty,
            "log_likelihood": fit.log_likelihood,
            "standard_errors": errors,
            "status": fit.status,
        }
        jaxsmc.io.write_model(fit.model, outputs.output_model, notes=notes)
    elif not outputs.output_mutability:
        note("--output-model FILE would keep the fitted model, for --model-file.")
    if outputs.output_mutability and outputs.output_substitution:
        tables = (outputs.output_mutability, outputs.output_substitution)
        jaxsmc.io.write_s5f(fit.model, *tables, tool=_tool(outputs))
    if outputs.output_times:
        write_text(outputs.output_times, _times_table(pairs, fit.times.tolist()))


def _times_table(pairs: list[SequencePair], times: Iterable[float]) -> str:
    fitted, layout = iter(times), Delimited(("id", "time", "status"), "\t")
    rows = [(p.id, None, p.problem) if p.problem else (p.id, next(fitted), "ok") for p in pairs]
    return layout.opening + layout.piece(rows, first=True)
