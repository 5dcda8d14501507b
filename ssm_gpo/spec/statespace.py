"""`StateSpace`: trace the user's functions, align the data, and add both to the model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ssm_gpo._errors import quoted, unknown_name, warn
from ssm_gpo._types import Tensor
from ssm_gpo.spec.data.columns import check_complete
from ssm_gpo.spec.data.row_order import check_row_order
from ssm_gpo.spec.data.table import Table, read_table
from ssm_gpo.spec.data.time_axis import TimeAxis, read_time_axis
from ssm_gpo.spec.data.units import read_units
from ssm_gpo.spec.dynamics import (
    check_proposal,
    check_state_names,
    counted_states,
    trace_transition,
)
from ssm_gpo.spec.graphs import is_data, origin
from ssm_gpo.spec.names import check_names
from ssm_gpo.spec.observations import check_observed, match_observation
from ssm_gpo.spec.panel import build_panel
from ssm_gpo.spec.series import Series, attach, resolve_model
from ssm_gpo.spec.symbols import Arguments, Symbols
from ssm_gpo.spec.timeline import Timeline, build_timeline, warn_of_long_start
from ssm_gpo.spec.tracing import Traced, describe, trace
from ssm_gpo.spec.whole import flips_integers, is_whole, looks_whole


class StateSpace:
    """Add a latent Markov process and its observations to the enclosing PyMC model.

    The functions are called only here, on symbolic values. Their arguments are matched
    by name: states, columns of `data`, `t` and `dt`.

    Parameters
    ----------
    name : str
        Name of the series. Several series in one model are independent and share parameters.
    initial : callable
        Gives the state x_0. Each random variable, `pm.Deterministic` and key of a returned dict
        is a state.
    transition : callable
        Gives every state again, one step later. Its other random variables are noise.
    observation : callable
        Declares one random variable for each observed column, named as the column.
    data : DataFrame, Series, xarray Dataset, dict of arrays or array
        Observations and covariates. The index is the time, and NaN is a missing observation.
    by : str, optional
        A column or an index level that says which unit each row of a long table belongs to. Each
        unit is an independent series. The argument of this name is the unit's position in the
        model's coordinate of this name, which is made, sorted, if there is none.
    t0 : optional
        The time of x_0. By default it is one gap before the first row. With `by`, it may be a
        dict or a Series by label.
    dt : float or Timedelta, optional
        Cut each gap into the fewest equal sub-steps that are no longer than this.
    accumulators : iterable of str
        States that are set to zero after each row, observed or missing.
    proposal : callable, optional
        For the guided filter: declares random variables of `transition` again, and may take the
        observed columns as arguments.
    model : pm.Model, optional
        The enclosing model by default.
    """

    def __init__(
        self,
        name: str,
        initial: Callable[..., Any],
        transition: Callable[..., Any],
        observation: Callable[..., Any],
        *,
        data: Any,
        by: str | None = None,
        t0: Any = None,
        dt: Any = None,
        accumulators: Iterable[str] = (),
        proposal: Callable[..., Any] | None = None,
        model: pm.Model | None = None,
    ) -> None:
        model = resolve_model(model)
        root = model.root
        if not isinstance(name, str):
            raise TypeError("The first argument of StateSpace is its name, a string.")
        units = None if by is None else read_units(data, by, _coordinate(root, by))
        table, axis = _read_series(data) if units is None else (units.table, units.axis)
        starts = list(dict(t0).values()) if units and isinstance(t0, Mapping | pd.Series) else [t0]
        is_whole_start = all(not isinstance(x, float) or x.is_integer() for x in starts)
        is_whole_index = axis is None or is_whole(axis.times)
        whole_times = dt is None and is_whole_start and is_whole_index
        symbols = Symbols(table, whole_times=whole_times, by=by)

        start = trace("initial", initial, Arguments(symbols, {}), root)
        check_state_names(
            describe("initial", initial),
            start,
            [*(() if table.is_bare else table.columns), *symbols.unit],
        )
        states, step = trace_transition(transition, start, symbols, root)
        emission = trace("observation", observation, Arguments(symbols, states), root)
        emission = match_observation(describe("observation", observation), emission, symbols)
        functions = {"initial": start, "transition": step, "observation": emission}
        _check_observed_names(functions, states, symbols)
        if proposal is not None:
            seen = {column: symbols.columns[column] for column in emission.random}
            arguments = Arguments(symbols, states | seen)
            functions["proposal"] = trace("proposal", proposal, arguments, root)
            check_proposal(describe("proposal", proposal), functions["proposal"], step)

        counts = counted_states(start, step, states, symbols)
        counts |= {k for k, value in emission.random.items() if looks_whole(value, symbols.whole)}
        outer = _outer_variables(functions.values(), root)
        functions = {role: traced.replaced(outer) for role, traced in functions.items()}
        used = set(ancestors(_outputs(functions.values())))
        observed = {column: symbols.values[column] for column in emission.random}
        covariates = {
            column: symbols.values[column]
            for column in sorted(symbols.columns)
            if symbols.columns[column] in used and column not in observed
        }
        _warn_of_flipped_integers(functions.values())
        _check_headers({column: symbols.headers[column] for column in observed | covariates})
        check_names([name, *states, *observed, *covariates, *symbols.unit])
        rows = _aligned_index(table.index, observed | covariates)
        axis = axis or read_time_axis(rows)
        if not axis.has_distances and (t0 is not None or dt is not None):
            _refuse_labels(axis)
        panel = None if units is None else build_panel(units, t0, dt)
        timeline = build_timeline(axis, t0, dt) if panel is None else panel.stacked
        order = slice(None) if units is None else units.order
        _check_time_arguments(symbols, used, axis, timeline, order)
        described = timeline.index if panel is None else rows
        check_observed(emission, observed, described)
        for column, values in covariates.items():
            check_complete(column, values, described)
        observed, covariates = (
            {k: x[order] for k, x in own.items()} for own in (observed, covariates)
        )
        if not all(np.isnan(values[0]).all() for values in observed.values()):
            warn_of_long_start(timeline if panel is None else next(iter(panel.timelines.values())))

        axes = {column: table.axes.get(header) for column, header in symbols.headers.items()}
        self._series = Series(
            name=name,
            initial=functions["initial"],
            transition=functions["transition"],
            observation=functions["observation"],
            proposal=functions.get("proposal"),
            states=states,
            columns={column: symbols.columns[column] for column in observed | covariates},
            t=symbols.t,
            dt=symbols.dt,
            outer=tuple(outer.values()),
            observed=observed,
            covariates=covariates,
            timeline=timeline,
            accumulators=_checked_accumulators(accumulators, states),
            counts=frozenset(counts),
            axes={
                key: value for key, value in (axes | emission.axes | start.axes).items() if value
            },
            panel=panel,
            unit=next(iter(symbols.unit.values()), None),
        )
        if panel is not None and panel.by in root.named_vars:
            raise ValueError(f"by={by!r} is also the name of a variable of the model. Rename one.")
        attach(self._series, list(outer), model)
        if panel is not None and panel.by not in root.coords:
            root.add_coord(panel.by, list(panel.labels))

    def __repr__(self) -> str:
        series = self._series
        units = f", units={len(series.panel.timelines)}" if series.panel else ""
        return (
            f"StateSpace({series.name!r}, states={list(series.states)}, "
            f"observed={list(series.observed)}, rows={len(series.timeline)}{units})"
        )


def _read_series(data: Any) -> tuple[Table, TimeAxis | None]:
    table = read_table(data)
    if table.index is not None and len(table.index) == 0:
        raise ValueError("There is no observation at all: data has no rows.")
    check_row_order(table)
    return table, None if table.index is None else read_time_axis(table.index)


def _coordinate(model: pm.Model, by: Any) -> Any:
    if not isinstance(by, str) or by not in model.coords:
        return None
    labels = model.coords[by]
    return range(int(model.dim_lengths[by].eval())) if labels is None else labels


def _outputs(functions: Iterable[Traced]) -> list[Tensor]:
    return [v for traced in functions for v in (*traced.named.values(), *traced.random.values())]


def _outer_variables(functions: Iterable[Traced], model: pm.Model) -> dict[Tensor, Tensor]:
    """A placeholder for each parameter, Deterministic and Data that the functions use."""
    declared = set(model.named_vars.values())
    reached = ancestors(_outputs(functions), blockers=declared)
    return {
        v: pt.tensor(v.name, dtype=v.dtype, shape=v.type.shape)
        for v in reached
        if v in declared or is_data(v)
    }


def _check_observed_names(
    functions: dict[str, Traced], states: dict[str, Tensor], symbols: Symbols
) -> None:
    for name in functions["observation"].random:
        if name in states:
            raise ValueError(f"{name!r} is both a state and an observed variable. Rename one.")
        for role, traced in functions.items():
            if symbols.columns[name] in set(ancestors(_outputs([traced]))):
                raise ValueError(
                    f"{role} takes {name!r} as an argument, but that is the observation being "
                    "modelled. For its previous value, add a column made with shift(1)."
                )


def _warn_of_flipped_integers(functions: Iterable[Traced]) -> None:
    if node := flips_integers(_outputs(functions)):
        warn(
            f"`~` is applied to integers {origin(node)}".strip() + ". It flips their bits, so both "
            "~0 and ~1 are true. For a logical not, write pm.math.eq(x, 0)."
        )


def _check_headers(headers: dict[str, Any]) -> None:
    for header in headers.values():
        if len(names := [name for name, other in headers.items() if other == header]) > 1:
            raise ValueError(
                f"{quoted(names)} would all be read from the column {header!r}. Use one spelling, "
                "or give each its own column."
            )


def _aligned_index(index: pd.Index | None, columns: dict[str, Any]) -> pd.Index:
    first = next(iter(columns))
    rows = len(columns[first]) if index is None else len(index)
    for name, values in columns.items():
        if len(values) != rows:
            raise ValueError(
                f"Column {name!r} has {len(values)} rows, but "
                f"{repr(first) if index is None else 'the index'} has {rows}. "
                "Give every column one value for each time."
            )
    if rows == 0:
        raise ValueError("There is no observation at all: data has no rows.")
    return pd.RangeIndex(rows) if index is None else index


def _refuse_labels(axis: TimeAxis) -> None:
    raise ValueError(
        f"The model uses t, dt or t0, but labels such as {axis.index[0]!r} do not say how far "
        "apart the rows are. Index the data by numbers, or by pd.to_datetime(..., format=...)."
    )


def _check_time_arguments(
    symbols: Symbols, used: set[Tensor], axis: TimeAxis, timeline: Timeline, order: Any
) -> None:
    for symbol, values in ((symbols.t, timeline.times), (symbols.dt, timeline.lengths)):
        if symbol not in used:
            continue
        if not axis.has_distances:
            _refuse_labels(axis)
        column = symbols.table.columns.get(symbol.name)
        if column is not None and not np.array_equal(np.asarray(column)[order], values):
            raise ValueError(
                f"The argument {symbol.name!r} could mean the column of that name or the time "
                "from the index, and they differ. Rename the column, or index the data by time."
            )


def _checked_accumulators(names: Iterable[str], states: dict[str, Tensor]) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(names)
    for name in names:
        if name not in states:
            raise unknown_name(f"The accumulator {name!r} is not a state", name, states)
    return names
