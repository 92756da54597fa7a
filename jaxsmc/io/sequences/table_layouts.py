"""Which columns of a table hold the ancestor, the descendant, the id and the time."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsmc.errors import InputError
from jaxsmc.io.delimited import DELIMITERS, column_key, split_cells
from jaxsmc.io.messages import list_names, suggest
from jaxsmc.io.records import Selection

CELL_RANGER = (
    "comes from Cell Ranger, whose sequences and germlines are not aligned to each other; "
    "annotate the contigs with IgBLAST, as Change-O's AssignGenes and MakeDb do."
)

# In order of preference: the ancestor's possible columns, and the descendant's column.
_ANTIBODY_LAYOUTS = (
    (("germline_alignment", "germline_alignment_d_mask"), "sequence_alignment"),
    (("germline_imgt_d_mask", "germline_imgt"), "sequence_imgt"),
)
_PLAIN_LAYOUTS = ((("parent",), "child"), (("ancestor",), "descendant"), (("x",), "y"))
_LIGHT_ENDING = {"_heavy": "_light", "_h": "_l"}
_ENDINGS = ("_heavy", "_h", "_light", "_l")
_LAYOUTS = [
    (tuple(name + ending for name in ancestors), descendant + ending)
    for layouts, endings in (
        (_ANTIBODY_LAYOUTS, ("", *_ENDINGS)),
        (_PLAIN_LAYOUTS[:1], _ENDINGS),
        (_PLAIN_LAYOUTS, ("",)),
    )
    for ancestors, descendant in layouts
    for ending in endings
]
_ID_COLUMNS = ("sequence_id", "id", "name", "child_name", "sequence_id_heavy", "sequence_id_light")
_KNOWN = {name for ancestors, descendant in _LAYOUTS for name in (*ancestors, descendant)}


class ChainColumns(NamedTuple):
    """The columns of one pair of sequences."""

    ancestors: list[int]  # the first that is filled is used
    descendant: int
    ending: str  # of the names of the chain's other columns, such as _heavy


class TableLayout(NamedTuple):
    """A table's header, and the index of each column that is used."""

    header: tuple[str, ...]
    keys: dict[str, int]  # every column, by its `column_key`
    chains: list[ChainColumns]
    ids: list[int]
    time: int | None
    joined_by: list[int]

    @property
    def holds_antibodies(self) -> bool:
        names = (column_key(self.header[chain.ancestors[0]]) for chain in self.chains)
        return any(name.startswith("germline_") or name.endswith(_ENDINGS) for name in names)


def header_delimiter(line: str, selection: Selection) -> str | None:
    """The delimiter under which a line is the header of a table of pairs, if there is one."""
    named = {*map(column_key, selection.ancestor_columns + selection.descendant_columns)}
    known = named | _KNOWN | {"sequence_id"}
    needed = 1 if selection.ancestors_only and not line.startswith("#") else 2
    for delimiter in DELIMITERS:
        found = known.intersection(map(column_key, split_cells(line, delimiter)))
        # A title may well speak of a parent and a child.
        if len(found) >= needed and (delimiter != " " or not line.startswith("#")):
            return delimiter
    return None


def find_layout(file: str, header: list[str], selection: Selection) -> TableLayout:
    """The columns that the selection names, and those of the first layout that fits."""
    keys = [column_key(name) for name in header]

    def find(name: str) -> int:
        found = [index for index, key in enumerate(keys) if key == column_key(name)]
        if not found:
            raise InputError(f"{file} has no column {name!r}. {suggest(name, header)}")
        found = [index for index in found if header[index] == name] or found
        if len(found) > 1:
            raise InputError(f"{file} has {len(found)} columns named {name!r}; rename the others.")
        return found[0]

    for name in selection.ancestor_columns + selection.descendant_columns:
        find(name)
    ancestors, descendants = _sequence_columns(file, header, keys, selection)
    if selection.ancestors_only:
        descendants = [options[0] for options in ancestors]
    if len(ancestors) != len(descendants):
        raise InputError(
            f"The ancestor's columns ({list_names([options[0] for options in ancestors])}) and the "
            f"descendant's ({list_names(descendants)}) differ in number; give --ancestor-column "
            "and --descendant-column once for each chain."
        )
    ids = selection.id_columns or [name for name in _ID_COLUMNS if name in keys][:1]
    return TableLayout(
        header=tuple(header),
        keys={key: index for index, key in enumerate(keys)},
        chains=[
            ChainColumns([*map(find, options)], find(name), _ending(name))
            for options, name in zip(ancestors, descendants, strict=True)
        ],
        ids=[*map(find, ids)],
        time=None if selection.time_column is None else find(selection.time_column),
        joined_by=[*map(find, selection.join_by)],
    )


def _ending(name: str) -> str:
    return next((ending for ending in _ENDINGS if column_key(name).endswith(ending)), "")


def _sequence_columns(
    file: str, header: list[str], keys: list[str], selection: Selection
) -> tuple[list[list[str]], Sequence[str]]:
    """The columns that were named, completed from the first layout that fits them."""
    ancestors = [[name] for name in selection.ancestor_columns]
    descendants = list(selection.descendant_columns)
    if ancestors and (descendants or selection.ancestors_only):
        return ancestors, descendants
    named = {*map(column_key, selection.ancestor_columns + selection.descendant_columns)}
    for options, descendant in sorted(_LAYOUTS, key=lambda pair: not named & {*pair[0], pair[1]}):
        present = [name for name in options if name in keys]
        x, y = ancestors, descendants
        if not x and present:
            x = [present]
        if not y and descendant in keys:
            y = [descendant]
        if not (x and (y or selection.ancestors_only)):
            continue
        heavy = _ending(descendant)
        if heavy in _LIGHT_ENDING and not named:
            *light, child = (
                name.removesuffix(heavy) + _LIGHT_ENDING[heavy] for name in (*options, descendant)
            )
            if {*light, child} & {*keys}:
                return [*x, [name for name in light if name in keys] or light], [*y, child]
        return x, y
    if {"is_cell", "contig_id"} <= {*keys}:
        raise InputError(f"{file} {CELL_RANGER}")
    for options, descendant in _LAYOUTS:
        if descendant in keys:
            spell = str.upper if header[keys.index(descendant)].isupper() else str
            raise InputError(
                f"{file} has {spell(descendant)} but no germline or parent column "
                f"({' or '.join(map(spell, options))}); add one, as Change-O's CreateGermlines "
                "does, or name it with --ancestor-column."
            )
    raise InputError(
        f"{file} has no known pair of sequence columns; name them with --ancestor-column and "
        f"--descendant-column. Its columns are {list_names(header)}."
    )
