"""The rows of a series: their times, and the columns that its functions use."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_gpo._errors import quoted
from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.data.columns import check_complete
from ssm_gpo.spec.data.time_axis import TimeAxis, read_time_axis
from ssm_gpo.spec.data.units import Units
from ssm_gpo.spec.functions import Functions
from ssm_gpo.spec.lags import lagged_column
from ssm_gpo.spec.names import GIVEN, ROW_START, lags_name
from ssm_gpo.spec.observations import check_observed
from ssm_gpo.spec.panel import Panel, build_panel, timelines_of
from ssm_gpo.spec.symbols import Symbols
from ssm_gpo.spec.timeline import Lead, Timeline, build_timeline, warn_of_long_start


class Rows(NamedTuple):
    """`covariates` has every column that is not observed, those that we derive included."""

    axis: TimeAxis
    timeline: Timeline
    panel: Panel | None
    observed: dict[str, Array]
    covariates: dict[str, Array]


def read_rows(
    functions: Functions,
    symbols: Symbols,
    axis: TimeAxis | None,
    units: Units | None,
    t0: Any,
    dt: Any,
    weights: Array | None,
) -> Rows:
    used, emission = functions.used(), functions.traced["observation"]
    observed = {name: symbols.values[name] for name in emission.random}
    covariates = {
        name: symbols.values[name]
        for name in sorted(symbols.values)
        if symbols.columns[name] in used and name not in observed
    }
    _check_headers({name: symbols.headers[name] for name in observed | covariates})
    index = _aligned_index(symbols.table.index, observed | covariates)
    axis = axis or read_time_axis(index)
    if not axis.has_distances and (t0 is not None or dt is not None):
        refuse_labels(axis)
    lead, described = _lead(functions, symbols), axis.index if units is None else index
    panel = None if units is None else build_panel(units, t0, dt, lead, weights)
    timeline = build_timeline(axis, t0, dt, lead) if panel is None else panel.stacked
    timelines = timelines_of(timeline, panel)

    # Of the data's rows, by unit: those that the states pass through, and those that count.
    own = {None: np.arange(len(index))} if units is None else units.rows()
    order = np.concatenate([own[k][-len(x) :] for k, x in timelines.items()])
    is_given = ~np.isin(order, np.concatenate([x[lead.rows :] for x in own.values()]))
    if is_given.any() and _moves_by_lags(functions, symbols):
        raise ValueError(
            f"The states depend on the lags of {quoted(symbols.lags)}, so they cannot start before "
            "the last row that is conditioned on. Move t0 there, or leave it out."
        )
    _check_time_arguments(symbols, used, axis, timeline, order)
    check_observed(emission, observed, described)
    is_dropped = ~np.isin(np.arange(len(index)), order)
    for name, values in covariates.items():
        check_complete(name, _filled(values, is_dropped, 0.0), described)
    for name, count in symbols.lags.items():
        if symbols.columns.get(lags_name(name)) in used:
            column = lagged_column(name, observed[name], count, own.values(), described)
            covariates[lags_name(name)] = column
    observed, covariates = ({k: x[order] for k, x in y.items()} for y in (observed, covariates))
    if is_given.any():
        covariates |= {GIVEN.format(k): _filled(x, ~is_given, np.nan) for k, x in observed.items()}
        observed = {name: _filled(x, is_given, np.nan) for name, x in observed.items()}
    if ROW_START in symbols.columns:
        covariates[ROW_START] = timeline.row_starts
    if not all(np.isnan(values[0]).all() for values in observed.values()):
        warn_of_long_start(next(iter(timelines.values())))
    return Rows(axis, timeline, panel, observed, covariates)


def _filled(values: Array, rows: Array, filling: float) -> Array:
    values = values.copy()
    values[rows] = filling
    return values


def _lead(functions: Functions, symbols: Symbols) -> Lead:
    """If the observation looks back past x_0, the rows that are conditioned on fill those lags."""
    lags, used = functions.state_lags, functions.used("observation")
    looks_back = any(
        lags.counts[name] > 1 and functions.states[lags_name(name)] in used
        for name in lags.defaulted
    )
    is_passed = looks_back and not _moves_by_lags(functions, symbols)
    return Lead(max(symbols.lags.values(), default=0), is_passed)


def _moves_by_lags(functions: Functions, symbols: Symbols) -> bool:
    used = functions.used("initial", "transition")
    return any(symbols.columns.get(lags_name(name)) in used for name in symbols.lags)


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


def refuse_labels(axis: TimeAxis) -> None:
    raise ValueError(
        f"The model uses t, dt, t0 or covariates=, but labels such as {axis.index[0]!r} do not "
        "say how far apart the rows are. Index the data by numbers, or by "
        "pd.to_datetime(..., format=...)."
    )


def _check_time_arguments(
    symbols: Symbols, used: set[Tensor], axis: TimeAxis, timeline: Timeline, order: Array
) -> None:
    for symbol, values in ((symbols.t, timeline.times), (symbols.dt, timeline.lengths)):
        if symbol not in used:
            continue
        if not axis.has_distances:
            refuse_labels(axis)
        column = symbols.table.columns.get(symbol.name)
        if column is not None and not np.array_equal(np.asarray(column)[order], values):
            raise ValueError(
                f"The argument {symbol.name!r} could mean the column of that name or the time "
                "from the index, and they differ. Rename the column, or index the data by time."
            )
