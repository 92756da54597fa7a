"""The record of a run, and whether this run may complete the one that wrote a record."""

import json
from pathlib import Path
from typing import Any

from jaxsmc.cli.options import InputOptions
from jaxsmc.errors import InputError
from jaxsmc.solvers.options import Options

Record = dict[str, Any]

_MAY_DIFFER = ("settings", "files", "version", "format_version", "columns")


def resumed_record(path: Path, earlier: Record | None, record: Record) -> Record:
    """The first run's record, if the two runs were asked the same."""
    remedy = "repeat the first run exactly, or start again with --overwrite or another --output."
    if earlier is None or not isinstance(earlier.get("settings"), dict):
        raise InputError(f"Cannot resume {path}: its record is damaged; choose another --output.")
    before, now = (
        {name: value for name, value in whole.items() if name not in _MAY_DIFFER}
        | whole["settings"]
        for whole in (earlier, json.loads(json.dumps(record)))
    )
    # An option that the first run's release lacked has done nothing if it is at its default.
    defaults = vars(Options()) | vars(InputOptions())
    changed = [
        name
        for name in before | now
        if before.get(name, defaults.get(name)) != now.get(name, defaults.get(name))
    ]
    if changed == ["input"]:
        raise InputError(f"Cannot resume {path}: the input has changed; {remedy}")
    if changed:
        changes = ", ".join(
            f"{name} was {_show(before.get(name))} and is now {_show(now.get(name))}"
            for name in changed
            if name != "input"
        )
        raise InputError(f"Cannot resume {path}: the settings have changed ({changes}); {remedy}")

    unknown = set(earlier.get("columns", ())) - set(record["columns"])
    if unknown or earlier.get("format_version") != record["format_version"]:
        raise InputError(
            f"Cannot resume {path}: jaxsmc {earlier.get('version')} began it in a format that this "
            "version lacks; complete it with that one, or choose another --output."
        )
    return earlier


def columns_of(record: Record, current: tuple[str, ...]) -> tuple[str, ...]:
    """The first release did not list its columns, which ended with the status."""
    return tuple(record.get("columns") or current[: current.index("status") + 1])


def _show(value: Any) -> str:
    text = "not given" if value is None else str(value)
    return text if len(text) <= 24 else f"{text[:20]}..."
