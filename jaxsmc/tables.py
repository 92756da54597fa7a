"""The rows of each kind of result, for ``to_frame`` and for the commands."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmc.data.tree import Tree
from jaxsmc.errors import InputError
from jaxsmc.inference.batches import Outcome
from jaxsmc.optimize.parameters import parameter_table

if TYPE_CHECKING:
    import pandas

    from jaxsmc.inference.estimation import Estimate
    from jaxsmc.inference.histories import Histories
    from jaxsmc.inference.model_fitting import ModelFit
    from jaxsmc.inference.scanning import Scan
    from jaxsmc.inference.site_profiles import SiteProfile
    from jaxsmc.inference.time_fitting import TimeFit
    from jaxsmc.inference.trees.ancestors import Ancestors
    from jaxsmc.inference.trees.fitting import TreeFit
    from jaxsmc.inference.trees.histories import TreeHistories

Table = dict[str, Any]
"""By heading, an array with an entry for each row, or one value for all rows."""

TableRow = dict[str, Any]
"""By heading, a plain Python value."""

_VALUE = ("log_likelihood", "standard_error")
_BY_SITE = ("column", "ancestor", "descendant", "share", "substitutions", "predicted")
_GRADIENT = ("gradient", "gradient_error")


def to_frame(results: Any, *, by: str | None = None) -> "pandas.DataFrame":
    """Put a result, or a list, stream or dict of them, into a DataFrame. It needs pandas.

    In a batch, ``id`` is the pair's own, the dict's key or else a number from 0. A pair that failed
    has a row of missing values, with the cause in ``status``.

    Parameters
    ----------
    results
        From any function of ``jaxsmc`` or ``jaxsmc.trees`` that returns a record, or a tree.
    by
        What a row stands for, where a result offers a choice: ``"parameter"`` (the default) or
        ``"pair"`` for ``fit_model``; ``"tree"`` (the default) or ``"node"`` for ``trees.estimate``
        and ``trees.fit``, and ``"parameter"`` for the latter.

    Examples
    --------
    >>> import jax, jaxsmc
    >>> pairs = [("ACGT", "ATGT"), ("ACGT", "ACG")]
    >>> outcomes = jaxsmc.estimate_many(jax.random.key(0), jaxsmc.models.cpg(10), pairs, 0.1)
    >>> to_frame(outcomes)[["id", "log_likelihood", "method"]].round(1).values.tolist()
    [[0, -2.2, 'windows'], [1, nan, nan]]
    """
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas; run pip install 'jaxsmc[pandas]'.") from None
    results = [results] if isinstance(results, Outcome) else results
    is_batch = isinstance(results, Iterable) and not isinstance(results, str)
    tables = _batch(results, by) if is_batch else _tables(results, by)
    frames, kinds = list[pandas.DataFrame](), dict[str, str]()
    for has_arrays, run in itertools.groupby(tables, _has_arrays):
        group = list(run)
        frames += map(pandas.DataFrame, group) if has_arrays else [pandas.DataFrame(group)]
        for table in group:
            if not table.keys() <= kinds.keys():
                kinds |= {name: np.asarray(value).dtype.kind for name, value in table.items()}
    if is_batch and kinds.keys() <= {"id", "status"}:  # Code that reads these must still run.
        kinds = dict.fromkeys(("id", "time", *_VALUE, "status"), "f")
    frame = pandas.concat(frames or [pandas.DataFrame()], ignore_index=True)
    frame = frame.reindex(columns=sorted(kinds, key=lambda name: name == "status"))  # It goes last.
    # A missing value must not turn counts into floats.
    nullable = {"i": "Int64", "b": "boolean"}
    gaps = [name for name, kind in kinds.items() if kind in nullable and frame[name].hasnans]
    return frame.astype({name: nullable[kinds[name]] for name in gaps})


def rows_of(result: Any) -> list[TableRow]:
    """The rows that ``to_frame`` gives one result, without pandas.

    A result without rows, such as histories without an event, keeps one for its single values.
    """
    rows = []
    for table in _tables(result, by=None):
        shared, arrays = {}, {}
        for name, value in table.items():
            plain = value.tolist() if hasattr(value, "tolist") else value
            if isinstance(plain, list):
                arrays[name] = plain
            else:
                shared[name] = plain
        entries = zip(*arrays.values(), strict=True)
        rows += [shared | dict(zip(arrays, entry, strict=True)) for entry in entries] or [shared]
    return rows


def _has_arrays(table: Table) -> bool:
    return any(isinstance(value, np.ndarray) for value in table.values())


def _batch(results: Iterable[Any], by: str | None) -> Iterator[Table]:
    for name, result in results.items() if isinstance(results, Mapping) else enumerate(results):
        status = getattr(result, "status", "ok")
        if isinstance(result, Outcome):
            name, result = getattr(result.item, "id", name), result.result
        tables = [] if result is None else _tables(result, by)
        filled = [one for one in tables if not _has_arrays(one) or all(map(np.size, one.values()))]
        for table in filled or [{}]:
            yield {"id": name} | table | {"status": table.get("status", status)}


def _tables(result: Any, by: str | None) -> list[Table]:
    kind = type(result)
    layouts = _LAYOUTS.get(kind.__name__) if kind.__module__.startswith("jaxsmc.") else None
    if layouts is None:
        raise InputError(
            f"to_frame takes results such as those of estimate, not a {kind.__name__}."
        )
    if by is not None and by not in layouts:
        raise InputError(f"by is {by!r}; a {kind.__name__} has rows by {list(layouts)}.")
    tables = layouts[by or next(iter(layouts))](result)
    return tables if isinstance(tables, list) else [tables]


def _take(result: Any, *names: str) -> Table:
    return {name: getattr(result, name) for name in names}


def _counts_and_status(result: Any) -> Table:
    return result.columns._asdict() | _take(result, "method", "status")


def _estimate(result: "Estimate") -> Table:
    names = ("time", *_VALUE, *_GRADIENT, "ess_fraction", "num_particles")
    return _take(result, *names) | _counts_and_status(result)


def _scan(result: "Scan") -> Table:
    curve = {"time": result.times} | _take(result, *_VALUE, *_GRADIENT)
    return curve | _counts_and_status(result) | {"status": np.array(result.statuses)}


def _time_fit(result: "TimeFit") -> Table:
    row = {"time": result.time, "time_low": result.interval[0], "time_high": result.interval[1]}
    row |= _take(result, "time_error", *_VALUE, "saturated", "num_particles")
    if result.posterior is not None:
        mean, (low, high) = result.posterior.mean, result.posterior.interval
        row |= {"posterior_mean": mean, "posterior_low": low, "posterior_high": high}
    return row | _counts_and_status(result)


def _sites(result: "SiteProfile") -> Table:
    in_genome = () if result.source is None else ("source", "position")
    return _take(result, *_BY_SITE, *in_genome, "time", "status")


def _events(result: "Histories | TreeHistories") -> Table:
    table = {name: result.events[name] for name in result.events.dtype.names or ()}
    return table | {"status": result.status}


def _tree_events(result: "TreeHistories") -> Table:
    return _events(result) | {"name": np.array(result.tree.labels)[result.events["node"]]}


def _parameters(fit: "ModelFit | TreeFit") -> Table:
    table = parameter_table(fit.model, fit.parameters, fit.standard_errors)
    return table | _take(fit, "log_likelihood", "method", "status")


def _nodes(tree: Tree) -> Table:
    names = {"node": np.arange(len(tree)), "name": np.array(tree.labels)}
    return names | {"parent": tree.parents, "length": tree.lengths, "is_tip": tree.is_tip}


def _ancestors(result: "Ancestors") -> Table:
    num_nodes, num_sites, _ = result.probabilities.shape
    chances, nodes = result.probabilities.reshape(num_nodes * num_sites, -1), _nodes(result.tree)
    table = {name: np.repeat(nodes[name], num_sites) for name in ("node", "name")}
    table["column"] = np.tile(result.column, num_nodes)
    table["residue"] = np.array(list(result.alphabet))[chances.argmax(1)]
    table |= {f"p_{letter}": one for letter, one in zip(result.alphabet, chances.T, strict=True)}
    return table | {"status": result.status}


def _trees_of(fit: "TreeFit") -> list[Tree]:
    return [fit.tree] if isinstance(fit.tree, Tree) else list(fit.tree)


def _fitted_trees(fit: "TreeFit") -> list[Table]:
    trees = _trees_of(fit)
    error = fit.standard_error if len(trees) == 1 else math.nan  # It is known only for the total.
    return [
        {"tree": number, "log_likelihood": value, "standard_error": error}
        | {"length": tree.lengths.sum(), "newick": tree.newick()}
        | _take(fit, "method", "status")
        for number, (tree, value) in enumerate(zip(trees, fit.log_likelihoods, strict=True))
    ]


# By the name of a result's class, since importing them all would slow the start of every command.
# Each has a function for each value of ``by``, and the first is the default.
_LAYOUTS: dict[str, dict[str, Callable[[Any], Table | list[Table]]]] = {
    "Estimate": {"pair": _estimate},
    "Scan": {"time": _scan},
    "TimeFit": {"pair": _time_fit},
    "Diagnosis": {"pair": lambda result: result.summary()},
    "SiteProfile": {"site": _sites},
    "Histories": {"event": _events},
    "ModelFit": {
        "parameter": _parameters,
        "pair": lambda fit: {"pair": np.arange(len(fit.times)), "time": fit.times},
    },
    "Tree": {"node": _nodes},
    "TreeEstimate": {
        "tree": lambda result: _take(result, *_VALUE, "num_particles") | _counts_and_status(result),
        "node": lambda result: _nodes(result.tree) | _take(result, *_GRADIENT, "status"),
    },
    "TreeDiagnosis": {"tree": lambda result: result.summary()},
    "TreeFit": {
        "tree": _fitted_trees,
        "node": lambda fit: [{"tree": k} | _nodes(tree) for k, tree in enumerate(_trees_of(fit))],
        "parameter": _parameters,
    },
    "Ancestors": {"site": _ancestors},
    "TreeHistories": {"event": _tree_events},
}
