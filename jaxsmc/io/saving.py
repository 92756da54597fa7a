"""Writes a whole file, so that a failure leaves what was there."""

import contextlib
import gzip
import os
import shutil
import sys
import uuid
from pathlib import Path

from jaxsmc.errors import InputError
from jaxsmc.io.text import Source


def write_text(target: Source, text: str) -> None:
    """To a path, compressed if it ends in .gz; to an open text file; or with "-" to stdout."""
    target = sys.stdout if target == "-" else target
    if not isinstance(target, str | os.PathLike):
        if not hasattr(target, "write"):
            raise InputError(f"Expected a path or an open file, got {type(target).__name__}.")
        target.write(text)
        return
    path, data = Path(target).expanduser(), text.encode()
    data = gzip.compress(data, mtime=0) if path.suffix == ".gz" else data
    try:
        if path.exists() and not path.is_file():  # A pipe or a device must stay what it is.
            path.write_bytes(data)
        else:
            _replace(path.resolve(), data)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}; check the path.") from None


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        draft.write_bytes(data)
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
