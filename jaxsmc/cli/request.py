"""Everything that one command was asked, and the checks that need no file to be read."""

import dataclasses
import hashlib
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from jaxsmc.cli.model_choice import check_model_options
from jaxsmc.cli.options import (
    FormatName,
    InputOptions,
    ModelName,
    ModelOptions,
    RunOptions,
    TimeOptions,
)
from jaxsmc.cli.tasks import SIMULATE, Task
from jaxsmc.errors import InputError

_EXAMPLE_MODEL = ModelOptions(ModelName.CPG, strength=50.0, rate=1.0)
_EXAMPLE_TIME = TimeOptions(0.001)
_ENDINGS = {f".{name}": name for name in FormatName} | {".fa": FormatName.FASTA}


@dataclass(frozen=True)
class Request:
    task: Task
    task_settings: dict[str, Any]
    inputs: InputOptions
    model: ModelOptions
    times: TimeOptions
    run: RunOptions
    plot: Path | None = None
    sequence: str | None = None

    @property
    def format(self) -> FormatName:
        return output_format(self.run)

    def checked(self) -> Self:
        """Fill in the example's defaults, and refuse options that do not go together."""
        request = self._with_example() if self.inputs.example else self
        request._check_input()
        check_model_options(request.model)
        request._check_output()
        return request

    def files(self) -> dict[str, str]:
        """The files to be read, by their option."""
        paths = {"input": self.inputs.file} if self.inputs.file else {}
        return paths | {
            name: str(path) for name, path in vars(self.model).items() if isinstance(path, Path)
        }

    def settings(self) -> dict[str, Any]:
        """What decides the output. A model's file is known by its content, wherever it lies."""
        given = vars(self.model) | vars(self.times) | vars(self.inputs) | self.task_settings
        given |= {"file": None, "format": self.format, "keep_columns": self.run.keep_columns}
        if len(given["id_column"] or ()) == 1:  # As it was recorded when there could be only one.
            [given["id_column"]] = given["id_column"]
        if "resampling" in given:  # As it was recorded when the default had a name.
            given["resampling"] = given["resampling"] or "systematic"
        return deciding(given)

    def _with_example(self) -> Self:
        model = self.model
        if model.model is None and model.model_file is None:
            given = {name: value for name, value in vars(model).items() if value is not None}
            if given.keys() & {"kappa", "frequencies", "exchangeabilities"}:
                given.setdefault("rate", None)  # Another base takes the place of the paper's.
            model = dataclasses.replace(_EXAMPLE_MODEL, **given)
        needs_time = self.task.needs_time and self.times == TimeOptions()
        return dataclasses.replace(
            self, model=model, times=_EXAMPLE_TIME if needs_time else self.times
        )

    def _check_input(self) -> None:
        inputs, times = self.inputs, self.times
        if (inputs.file is not None) + inputs.example + (self.sequence is not None) != 1:
            other = "--sequence, " * (self.task is SIMULATE)
            raise InputError(f"Give one input: a FILE, - for standard input, {other}or --example.")
        chooses = inputs != InputOptions(example=inputs.example) or times.time_column
        if inputs.file is None and chooses:
            raise InputError("Names and columns are chosen from a FILE; give one, or drop them.")
        if inputs.region and self.task is SIMULATE:
            raise InputError("--region chooses what is scored; leave it out of simulate.")
        if times.time is not None and times.time_column is not None:
            raise InputError("Give --time or --time-column, not both.")
        if self.task.needs_time and times == TimeOptions():
            raise InputError(
                f"{self.task.name} needs --time T, or --time-column for a table; jaxsmc fit "
                "estimates the time."
            )

    def _check_output(self) -> None:
        if self.format is FormatName.FASTA and (self.task is not SIMULATE or self.run.keep_columns):
            raise InputError("FASTA holds only the sequences of simulate; use --format tsv.")
        check_targets(self.run, [("--plot", self.plot)] if self.plot else [], self.files().values())


def output_format(run: RunOptions) -> FormatName:
    ending = run.output.suffix.lower() if run.output else ""
    return run.format or _ENDINGS.get(ending, FormatName.TSV)


def deciding(given: dict[str, Any]) -> dict[str, Any]:
    """The settings that were given, with a file's content in place of its path."""
    return {
        name: _digest(value) if isinstance(value, Path) else value
        for name, value in given.items()
        if value is not None and value is not False and value != []
    }


def check_targets(
    run: RunOptions, further: list[tuple[str, Path]], sources: Collection[str]
) -> None:
    """Refuse ``--output``, or a further file by its flag, if writing it would fail or do harm."""
    if run.resume and run.overwrite:
        raise InputError("Give --resume or --overwrite, not both.")
    if run.resume and run.output is None:
        raise InputError("--resume needs --output, the file to complete.")
    flags: dict[Path, str] = {}
    for flag, target in [("--output", run.output), *further] if run.output else further:
        if target.suffix in (".gz", ".bz2", ".xz", ".zip", ".xlsx") and flag != "--plot":
            raise InputError(
                f"{flag} is plain text, so that it can be resumed; drop {target.suffix} from its "
                f"name{', or pipe standard output through gzip' * (flag == '--output')}."
            )
        if earlier := flags.get(target.resolve()):
            raise InputError(f"{earlier} and {flag} are the same file; give each its own.")
        flags[target.resolve()] = flag
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f"Cannot write {target}; name a file in a folder that exists.")
        if any(_same_file(source, target) for source in sources):
            raise InputError(f"{target} is also an input; write to another file.")


def _same_file(source: str, target: Path) -> bool:
    try:
        status = os.fstat(0) if source == "-" else os.stat(os.path.expanduser(source))
        return target.is_file() and os.path.samestat(status, target.stat())
    except OSError:
        return False


def _digest(path: Path) -> str:
    if not path.is_file():  # A pipe can be read only once.
        return str(path)
    with path.open("rb") as stream:
        return f"sha256:{hashlib.file_digest(stream, 'sha256').hexdigest()}"
