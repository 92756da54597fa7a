"""What the parsers of alignments share."""

from collections.abc import Iterable

from jaxsmc.errors import InputError

Lines = Iterable[tuple[int, str]]
"""Each line of a file, after its number."""

Named = list[tuple[str, str]]
"""Each sequence's title and letters."""

WITHOUT_COUNTS = str.maketrans("", "", "0123456789 \t")


def malformed(file: str, kind: str, cause: str, line: int | None = None) -> InputError:
    place = f"on line {line}, " if line else ""
    return InputError(f"{file} cannot be read as {kind}: {place}{cause}.")


def several_alignments(file: str, line: int) -> InputError:
    return InputError(
        f"{file} holds several alignments, and is not one such alignment as its start promises. "
        f"More than one cannot be read; split the file before line {line}."
    )


def check_lengths(file: str, kind: str, records: Named) -> Named:
    """For the formats in which a shorter row means a damaged file."""
    for name, letters in records:
        if len(letters) != len(records[0][1]):
            raise malformed(
                file,
                kind,
                f"{name} has {len(letters)} columns and {records[0][0]} has "
                f"{len(records[0][1])}; check that the file is whole",
            )
    return records
