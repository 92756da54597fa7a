"""Pads the plans of many pairs to one shape, so that one program runs them all."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsmc.data.sites import Sites
from jaxsmc.solvers.smc.planning.arrangement import Settings
from jaxsmc.solvers.smc.planning.blocks import Blocks
from jaxsmc.solvers.smc.planning.grid import Grid
from jaxsmc.solvers.smc.planning.plan import Plan
from jaxsmc.solvers.smc.planning.units import States

_BLOCK_LISTS = ("neighbours", "reach", "groups")


def stack_plans(plans: Sequence[Plan], settings: Sequence[Settings]) -> tuple[Plan, Settings]:
    """One plan whose arrays have pairs on their first axis, and settings that serve every pair."""
    sheet = np.max([plan.states.sites.shape[:2] for plan in plans], axis=0).tolist()
    num_columns = max(-(-plan.states.final.size // sheet[1]) for plan in plans)
    plans = [_on_sheet(plan, (*sheet, num_columns)) for plan in plans]
    sites, states, blocks, grids = zip(*plans, strict=True)
    stacked = Plan(
        Sites(*(stack(field, field[0].dtype != bool and -1) for field in zip(*sites, strict=True))),
        jax.tree.map(lambda *field: np.stack(field), *states),
        _stack_blocks(blocks),
        Grid(*(stack(field, 0) for field in zip(*grids, strict=True))),
    )
    bands, capacity = [one.band for one in settings], max(one.capacity for one in settings)
    # A wider band only moves more blocks at each resampling, but one pair without any rules it out.
    band = max(bands) if all(bands) else 0
    return stacked, dataclasses.replace(settings[0], capacity=capacity, band=band)


def stack(arrays: Sequence[Any], fill: int) -> np.ndarray:
    """Pad every axis to its longest."""
    shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    stacked = np.full((len(arrays), *shape), fill, arrays[0].dtype)
    for number, array in enumerate(arrays):
        stacked[number, ...][tuple(map(slice, array.shape))] = array
    return stacked


def _stack_blocks(blocks: Sequence[Blocks]) -> Blocks:
    def field(name: str, fill: int) -> np.ndarray:
        return stack([getattr(one, name) for one in blocks], fill)

    counts, required = field("num_blocks", 0), field("required", 0)
    empty = required.shape[1] - 1
    lists = {name: field(name, empty) for name in _BLOCK_LISTS}
    for listed in lists.values():
        listed[(counts <= listed.T).T] = empty
    lanes, span = max(one.loops.lanes for one in blocks), min(one.loops.span for one in blocks)
    return Blocks(
        num_blocks=counts,
        unit_sites=field("unit_sites", -1),
        unit_states=field("unit_states", 0),
        required=required,
        neighbours=lists["neighbours"],
        reach=lists["reach"],
        groups=lists["groups"],
        num_groups=field("num_groups", 0),
        loops=dataclasses.replace(blocks[0].loops, lanes=lanes, span=span),
    )


def _on_sheet(plan: Plan, shape: tuple[int, ...]) -> Plan:
    """The same states on a sheet with more members, rows or columns.

    Read column by column they keep their places, so each kind still lies within one column.
    """
    num_members, num_rows, num_columns = shape
    old_rows, old_columns = plan.states.final.shape

    def moved(field: Any, members: int, fill: int) -> np.ndarray:
        listed = np.full((num_rows * num_columns, members), fill, field.dtype)
        listed[: old_rows * old_columns, : len(field)] = field.T.reshape(-1, len(field))
        return listed.reshape(num_columns, num_rows, members).T

    states = States(
        moved(plan.states.sites, num_members, -1),
        moved(plan.states.residues, num_members, 0),
        moved(plan.states.final[None], 1, True)[0],
    )
    row, column = np.divmod(plan.blocks.unit_states, old_columns)
    column, row = np.divmod(column * old_rows + row, num_rows)
    blocks = plan.blocks._replace(unit_states=row * num_columns + column)
    return plan._replace(states=states, blocks=blocks)
