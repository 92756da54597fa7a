"""``jaxsmc fit-model``: one fit to all the pairs, and the files that keep it."""

import io
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

import jaxsmc
from jaxsmc.cli.formats import Delimited
from jaxsmc.cli.inputs import CommandInput
from jaxsmc.cli.model_choice import model_for_ancestor
from jaxsmc.cli.options import FitOutputs, TableTool
from jaxsmc.cli.pairs import given_time
from jaxsmc.cli.request import Request
from jaxsmc.cli.runner import OK, Finished, Work, is_first_host
from jaxsmc.data.pair import describe_saturation, encode_pair
from jaxsmc.errors import InputError, SamplerError, warn_at_call
from jaxsmc.inference.model_fitting import ModelFit, fit_model
from jaxsmc.io import write_model, write_s5f
from jaxsmc.io.messages import note
from jaxsmc.io.records import SequencePair
from jaxsmc.io.text import write_text
from jaxsmc.models.base import Model
from jaxsmc.models.neighbours import Kmer, as_kmer
from jaxsmc.optimize.parameters import Coordinates
from jaxsmc.solvers.options import Options
from jaxsmc.tables import rows_of

_TABLE_PENALTY = 1.0  # a prior that holds each rate within a factor of e of its start
_MOST_WARNINGS = 5  # More would bury the result; --output-times has them all.


class ModelFitWork(Work):
    """The whole fit is one item. Pairs that cannot be used are left out of it."""

    noun = "fit"
    columns = (
        *("parameter", "value", "standard_error", "log_likelihood", "log_likelihood_error"),
        *("num_pairs", "method", "status"),
    )

    def __init__(self, request: Request, source: CommandInput[Any], options: Options) -> None:
        super().__init__(request, source, options)
        assert isinstance(request.outputs, FitOutputs)
        self._outputs, settings, pairs = request.outputs, request.settings, list(source.items)
        model = model_for_ancestor(request.model)(next((p.x for p in pairs if not p.problem), ""))
        self._start = as_kmer(model, settings["kmer"]) if settings["kmer"] else model
        self._penalty = settings["penalty"]
        if self._penalty is None:
            self._penalty = _TABLE_PENALTY if isinstance(self._start, Kmer) else 0.0
        # Refuse a mistyped name, or a model that S5F's tables cannot hold, before the fit.
        Coordinates(self._start, settings["free"], fit_times=False)
        if self._outputs.output_mutability:
            write_s5f(self._start, io.StringIO(), io.StringIO(), tool=_tool(self._outputs))

        self._pairs = [_checked(pair, self._start, given_time(request, pair)) for pair in pairs]
        self._usable = _usable(self._pairs)
        self.size, self.num_left_out = 1, len(pairs) - len(self._usable)

    @classmethod
    def check(cls, request: Request, options: Options) -> None:
        outputs = request.outputs
        assert isinstance(outputs, FitOutputs)
        if options.method not in ("auto", "windows", "smc"):
            raise InputError(
                f"fit-model has no --method {options.method}; use auto, windows or smc."
            )
        if request.settings["num_paths"] and options.method == "windows":
            raise InputError("--method windows has no paths; leave out --num-paths.")
        if (outputs.output_mutability is None) != (outputs.output_substitution is None):
            raise InputError("Give both --output-mutability and --output-substitution, or neither.")
        if outputs.tables_for and not outputs.output_mutability:
            raise InputError("--tables-for needs --output-mutability and --output-substitution.")

    @classmethod
    def cost_per_site(cls, request: Request, options: Options) -> float:
        """Zero, so that a fit of any size compiles its programs in the quick way."""
        return 0

    def results(self, key: np.ndarray, done: int) -> Iterator[Finished]:
        if done:
            return
        try:
            fit = self._fit(key)
        except (InputError, SamplerError) as error:
            yield Finished("model", str(error), [{}])
            return
        if is_first_host():
            _save(self._outputs, fit, self._pairs, self._penalty)
        shared = {"log_likelihood_error": fit.standard_error, "num_pairs": len(self._usable)}
        yield Finished("model", fit.status, [row | shared for row in rows_of(fit)])

    def _fit(self, key: np.ndarray) -> ModelFit:
        settings, pairs = self.request.settings, self._usable
        fit: ModelFit = fit_model(
            key,
            self._start,
            pairs,
            times=None if pairs[0].time is None else [pair.time for pair in pairs],
            free=settings["free"],
            penalty=self._penalty,
            tolerance=self.options.tolerance,
            method=self.options.method,
            max_rounds=settings["max_rounds"],
            num_paths=settings["num_paths"],
            progress=self.request.run.wants_progress,
        )
        return fit


def _checked(pair: SequencePair, model: Model, time: float | None) -> SequencePair:
    """The pair with its time, or with the reason why it cannot be used."""
    if pair.problem:
        return pair
    try:
        encoded = encode_pair(model, pair.x, pair.y, quiet=True)
    except InputError as error:
        return pair._replace(problem=str(error))
    if time == 0:
        return pair._replace(problem="Its time is 0, which says nothing of the rates.")
    cause = describe_saturation(encoded) if time is None else None
    return pair._replace(time=time, problem=cause and f"{cause}.")


def _usable(pairs: list[SequencePair]) -> list[SequencePair]:
    """The pairs without a problem. The others are reported."""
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
    return outputs.tables_for or TableTool.GCTREE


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
        write_model(fit.model, outputs.output_model, notes=notes)
    elif not outputs.output_mutability:
        note("--output-model FILE would keep the fitted model, for --model-file.")
    if outputs.output_mutability and outputs.output_substitution:
        tables = (outputs.output_mutability, outputs.output_substitution)
        write_s5f(fit.model, *tables, tool=_tool(outputs))
    if outputs.output_times:
        write_text(outputs.output_times, _times_table(pairs, fit.times.tolist()))


def _times_table(pairs: list[SequencePair], times: Iterable[float]) -> str:
    fitted, layout = iter(times), Delimited(("id", "time", "status"), "\t")
    rows = [(p.id, None, p.problem) if p.problem else (p.id, next(fitted), OK) for p in pairs]
    return layout.opening + layout.piece(rows, first=True)
