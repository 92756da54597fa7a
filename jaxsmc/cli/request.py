"""What each command takes, what one was asked, and the checks that need no file to be read."""

import dataclasses
import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from jaxsmc.cli.model_options import (
    LIGHT_CHAIN_OPTIONS,
    ModelOptions,
    check_model_options,
    only_given,
    with_paper_model,
)
from jaxsmc.cli.options import (
    FitOutputs,
    FormatName,
    PairInputs,
    RunOptions,
    TimeOptions,
    TreeInputs,
    TreeOutputs,
    flag_of,
)
from jaxsmc.errors import InputError

_PAPER_TIME = 0.001
_NOT_PLAIN_TEXT = (".gz", ".bz2", ".xz", ".zip", ".xlsx")


@dataclass(frozen=True, kw_only=True)
class Command:
    """What must be known of a command before JAX is imported."""

    name: str
    work: str  # its subclass of runner.Work, as module:class
    needs_time: bool = False
    # By option that it shares with the others but cannot honour: "this command ...".
    refused: Mapping[str, str] = field(default_factory=dict)


_BY_LOCUS = ("by_locus", *LIGHT_CHAIN_OPTIONS)

LOGLIK = Command(name="loglik", work="jaxsmc.cli.pairs:LoglikWork", needs_time=True)
SCAN = Command(name="scan", work="jaxsmc.cli.pairs:ScanWork")
FIT = Command(name="fit", work="jaxsmc.cli.pairs:TimeFitWork")
PATHS = Command(name="paths", work="jaxsmc.cli.pairs:PathsWork")
SITES = Command(name="sites", work="jaxsmc.cli.pairs:SitesWork")
DIAGNOSE = Command(name="diagnose", work="jaxsmc.cli.pairs:DiagnoseWork", needs_time=True)
SIMULATE = Command(
    name="simulate",
    work="jaxsmc.cli.pairs:SimulateWork",
    needs_time=True,
    refused={"region": "evolves whole sequences, and scores nothing"},
)
FIT_MODEL = Command(
    name="fit-model",
    work="jaxsmc.cli.model_fit:ModelFitWork",
    refused={
        "keep_columns": "writes a row for each fitted number, not for each row of a table",
        **dict.fromkeys(_BY_LOCUS, "fits one model, so each locus needs a run of its own"),
    },
)
TREE = Command(
    name="tree",
    work="jaxsmc.cli.trees:TreeWork",
    refused={
        "keep_columns": "writes a row for each tree, not for each row of a table",
        **dict.fromkeys(_BY_LOCUS, "reads no loci, and uses one table for all chains"),
    },
)


@dataclass(frozen=True)
class Request:
    """The options of one run."""

    command: Command
    _: dataclasses.KW_ONLY
    inputs: PairInputs | TreeInputs
    model: ModelOptions
    run: RunOptions
    settings: dict[str, Any]  # the command's own and the solver's, in the order of the record
    times: TimeOptions = field(default_factory=TimeOptions)
    outputs: FitOutputs | TreeOutputs | None = None
    plot: Path | None = None
    sequence: str | None = None  # simulate's ancestor, in place of a file

    def checked(self) -> Self:
        """Fill in the example's defaults, and refuse options that do not go together."""
        request = self._with_example()
        request._check_refused()
        request._check_input()
        check_model_options(request.model)
        request._check_output()
        request._check_targets()
        return request

    def files(self) -> dict[str, str]:
        """The files to be read, under their names in the record."""
        inputs = self.inputs
        if isinstance(inputs, PairInputs):
            files = {"input": inputs.file}
        else:
            files = {"alignment": inputs.alignment, "tree": inputs.tree}
            files["root_file"] = inputs.root_file
        files |= {name: str(one) for name, one in vars(self.model).items() if isinstance(one, Path)}
        return {name: path for name, path in files.items() if path}

    def targets(self) -> list[tuple[str, Path]]:
        """The files to be written besides ``--output``, each with its flag."""
        given = (vars(self.outputs) if self.outputs else {}) | {"plot": self.plot}
        return [
            (flag_of(name), path)
            for name, value in given.items()
            for path in (value if isinstance(value, list) else [value])
            if isinstance(path, Path)
        ]

    def recorded_settings(self) -> dict[str, Any]:
        """What decides the output. A file is known by its content, wherever it lies."""
        given = vars(self.model) | vars(self.times) | vars(self.inputs) | self.settings
        given |= {"format": self.run.output_format, "keep_columns": self.run.keep_columns}
        for name in ("file", "alignment", "tree", "root_file"):  # The input has its own digest.
            given.pop(name, None)
        # Runs of earlier releases can be resumed only if these two keep their form.
        if len(given.get("id_column") or ()) == 1:
            [given["id_column"]] = given["id_column"]
        if "resampling" in given:
            given["resampling"] = given["resampling"] or "systematic"
        return {
            name: _digest(value) if isinstance(value, Path) else value
            for name, value in only_given(given).items()
        }

    def _with_example(self) -> Self:
        if not (isinstance(self.inputs, PairInputs) and self.inputs.example):
            return self
        times = self.times
        if self.command.needs_time and times == TimeOptions():
            times = TimeOptions(time=_PAPER_TIME)
        return dataclasses.replace(self, model=with_paper_model(self.model), times=times)

    def _check_refused(self) -> None:
        given = vars(self.inputs) | vars(self.model) | vars(self.run)
        for name, reason in self.command.refused.items():
            if given[name]:
                raise InputError(f"{self.command.name} {reason}; leave out {flag_of(name)}.")

    def _check_input(self) -> None:
        inputs, times = self.inputs, self.times
        if isinstance(inputs, PairInputs):
            self._check_pair_input(inputs)
        elif not (inputs.tree or inputs.alignment):
            raise InputError("Give the sequences as ALIGNMENT, and their trees with --tree FILE.")
        if list(self.files().values()).count("-") > 1:
            raise InputError("Only one file can be standard input; save the other.")
        if times.time is not None and times.time_column is not None:
            raise InputError("Give --time or --time-column, not both.")
        if self.command.needs_time and times == TimeOptions():
            raise InputError(
                f"{self.command.name} needs --time T, or --time-column for a table; jaxsmc fit "
                "estimates the time."
            )

    def _check_pair_input(self, inputs: PairInputs) -> None:
        if sum([inputs.file is not None, inputs.example, self.sequence is not None]) != 1:
            other = "--sequence, " if self.command is SIMULATE else ""
            raise InputError(f"Give one input: a FILE, - for standard input, {other}or --example.")
        chooses = inputs != PairInputs(example=inputs.example) or self.times.time_column
        if inputs.file is None and chooses:
            raise InputError("Names and columns are chosen from a FILE; give one, or drop them.")

    def _check_output(self) -> None:
        run = self.run
        holds_sequences = self.command is SIMULATE and not run.keep_columns
        if run.output_format is FormatName.FASTA and not holds_sequences:
            other = ", and --ancestors for a tree's ancestors" if self.command is TREE else ""
            raise InputError(
                f"FASTA holds only the sequences of simulate; use --format tsv{other}."
            )
        if run.resume and run.overwrite:
            raise InputError("Give --resume or --overwrite, not both.")
        if run.resume and run.output is None:
            raise InputError("--resume needs --output, the file to complete.")

    def _check_targets(self) -> None:
        """Refuse a file if writing it would fail or do harm."""
        run, targets = self.run, self.targets()
        flags: dict[Path, str] = {}
        for flag, path in [("--output", run.output), *targets] if run.output else targets:
            if path.suffix in _NOT_PLAIN_TEXT and flag != "--plot":
                other = ", or pipe standard output through gzip" if flag == "--output" else ""
                raise InputError(
                    f"{flag} is plain text, so that it can be resumed; drop {path.suffix} from its "
                    f"name{other}."
                )
            if earlier := flags.get(path.resolve()):
                raise InputError(f"{earlier} and {flag} are the same file; give each its own.")
            flags[path.resolve()] = flag
            if path.is_dir() or not path.parent.is_dir():
                raise InputError(f"Cannot write {path}; name a file in a folder that exists.")
            if any(_same_file(source, path) for source in self.files().values()):
                raise InputError(f"{path} is also an input; write to another file.")
        for flag, path in targets:  # --output is checked when it is opened, under its lock.
            if path.is_file() and path.stat().st_size and not (run.overwrite or run.resume):
                raise InputError(
                    f"{path} exists; add --overwrite to replace it, or choose another {flag}."
                )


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
