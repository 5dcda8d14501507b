"""The rows that a filter reads: one unit after another, each in the order of time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._errors import quoted
from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import refuse_cells
from ssm_gpo.spec.data.labels import locate_labels, shown
from ssm_gpo.spec.functions.lags import lagged_column
from ssm_gpo.spec.inputs.units import Units
from ssm_gpo.spec.names import GIVEN, lags_name
from ssm_gpo.spec.panel import Panel
from ssm_gpo.spec.rows.derived import derived_columns
from ssm_gpo.spec.rows.needs import Input
from ssm_gpo.spec.rows.source import Source
from ssm_gpo.spec.time.timeline import Lead, StartError, Stepping, Timeline


class Rows(NamedTuple):
    """`covariates` has every column that is not observed, those that we derive included."""

    timeline: Timeline
    panel: Panel | None
    observed: dict[str, Array]
    covariates: dict[str, Array]


class Earlier(NamedTuple):
    """Where a unit's earlier rows ended: the time, and the lags of the row that comes next."""

    time: float
    lags: Mapping[str, Array]


def arrange(source: Source, earlier: Mapping[int, Earlier]) -> Rows:
    """`earlier` is by position, for the units that go on from other rows and not from x_0."""
    needs, data, units = source.needs, source.data, source.data.units
    if not earlier and all(np.isnan(data.columns[name]).all() for name in needs.observed):
        raise StartError(
            f"There is no observation at all: {quoted(needs.observed)} is missing in every row. "
            "Check how the data was read or joined. To simulate, fill the column with zeros."
        )
    schedule, stepping = source.schedule, source.schedule.stepping
    timelines, orders, counted = {}, [], []
    for position, start in _starts(source, stepping, earlier).items():
        rows, n_given = units.rows[position], 0 if position in earlier else needs.lead.rows
        counted.append(rows[n_given:])
        # Rows that are conditioned on stay only if a transition leads to them.
        rows = rows[units.axis.times[rows[:n_given]].searchsorted(start, "right") :]
        times = units.axis.times[rows]
        own = schedule.timeline(position, units.axis.index.take(rows), start, times)
        timelines[position] = own
        orders.append(rows[times.searchsorted(own.times)])
    stepping.check_count(sum(own.counts.sum() for own in timelines.values()))
    panel = None if units.by is None else Panel(units.by, units.labels, timelines, data.weights)
    timeline = timelines[0] if panel is None else panel.stacked

    # For each row of the timeline, the data's row; an event's is the next one.
    order = np.concatenate(orders)
    is_event = ~timeline.shown_rows
    is_given = ~np.isin(order, np.concatenate(counted)) & ~is_event
    if is_given.any() and needs.moves_by_lags:
        raise StartError(
            f"The states depend on the lags of {quoted(needs.lags)}, so they cannot start before "
            "the last row that is conditioned on. Move t0 there, or leave it out."
        )
    _check_time_columns(source, timeline.shown(), order[~is_event])
    seen = {name: data.columns[name][order] for name in needs.observed}
    observed = {name: _without(x, is_given | is_event) for name, x in seen.items()}
    covariates = {name: data.columns[name][order] for name in needs.columns}
    for name, reader in needs.columns.items():
        is_read = _where_read(reader, covariates[name].shape, observed, timelines)
        _check_present(name, is_read, order, source)
    for name, count in needs.lags.items():
        before = {position: end.lags[name] for position, end in earlier.items()}
        column = lagged_column(name, data.columns[name], count, units.rows, before, units.described)
        covariates[lags_name(name)] = column[order]
    if is_given.any():
        covariates |= {GIVEN.format(name): _without(x, ~is_given) for name, x in seen.items()}
    covariates |= derived_columns(needs.derived, timelines, schedule, earlier.keys())
    return Rows(timeline, panel, observed, covariates)


def _starts(source: Source, stepping: Stepping, earlier: Mapping[int, Earlier]) -> dict[int, float]:
    """The time of x_0, or of the last earlier row, for each unit that has rows to count."""
    units, lead, t0 = source.data.units, source.needs.lead, source.options.t0
    times = {
        position: units.axis.times[rows]
        for position, rows in units.rows.items()
        if len(rows) > lead.rows or position in earlier
    }
    if not times:
        lead.refuse()
    # A unit with one row has no gap of its own.
    least = min((np.diff(own).min() for own in times.values() if len(own) > 1), default=1.0)
    given = _by_position(units, t0, times.keys() - earlier.keys())
    located = {time: np.array([units.axis.locate(time)]) for time in set(given.values())}
    starts = {}
    for position, own in times.items():
        if position in earlier:
            starts[position] = earlier[position].time
        elif position in given:
            starts[position] = float(stepping.snapped(located[given[position]], own)[0])
            _check_start(given[position], starts[position], units, position, lead)
        else:
            starts[position] = lead.start(own, least)
    return starts


def _by_position(units: Units, t0: Any, positions: set[int]) -> dict[int, Any]:
    """`t0` is one time for all, or a time for each label."""
    if units.by is None or not isinstance(t0, Mapping):
        if t0 is not None and (isinstance(t0, Mapping) or np.ndim(t0)):
            raise ValueError("t0 must be one time; or, with by=, a dict or a Series by label.")
        return {} if t0 is None else dict.fromkeys(positions, t0)
    found = locate_labels(list(t0), units.labels, f"t0 has the {units.by}").tolist()
    if missing := sorted(positions - set(found)):
        raise StartError(
            f"t0 has no time for {units.by} {shown(units.labels[missing[0]])}. Give every unit "
            "one, or give one time for all."
        )
    return dict(zip(found, t0.values(), strict=True))


def _check_start(t0: Any, start: float, units: Units, position: int, lead: Lead) -> None:
    first = units.rows[position][lead.rows]
    if start > units.axis.times[first]:
        raise ValueError(
            f"t0={t0!r} is after the first row, at {units.axis.index[first]}"
            f"{units.whose(position)}. Put t0 at or before it, or drop the earlier rows."
        )


def _without(values: Array, rows: Array) -> Array:
    values = values.copy()
    values[rows] = np.nan
    return values


def _where_read(
    column: Input,
    shape: tuple[int, ...],
    observed: Mapping[str, Array],
    timelines: Mapping[int, Timeline],
) -> Array:
    """Which cells of a column of the data the likelihood depends on."""
    is_read = np.zeros(shape, bool)
    if column.in_initial:
        is_read[np.cumsum([0, *map(len, timelines.values())])[:-1]] = True
    if column.in_steps:
        is_read[np.concatenate([own.counts for own in timelines.values()]) > 0] = True
    for name, is_by_element in column.observed.items():
        is_present = ~np.isnan(observed[name])
        if is_by_element and is_present.shape == shape:
            is_read |= is_present
        else:
            is_read[is_present.reshape(shape[0], -1).any(axis=1)] = True
    return is_read


def _check_present(name: str, is_read: Array, order: Array, source: Source) -> None:
    values, own = source.data.columns[name], source.needs.columns[name]
    is_lacking = np.zeros(values.shape, bool)
    np.logical_or.at(is_lacking, order, is_read & np.isnan(values[order]))
    remedy = (
        "but a covariate cannot have gaps where the model reads it. Fill them, for example with "
        "interpolate()"
    )
    try:
        refuse_cells(name, is_lacking, values, source.data.units.described, remedy)
    except ValueError as error:
        is_for_start = not own.in_steps and not own.observed
        raise (StartError(error) if is_for_start else error) from None


def _check_time_columns(source: Source, timeline: Timeline, order: Array) -> None:
    for name, values in (("t", timeline.times), ("dt", timeline.lengths)):
        column = source.data.columns.get(name) if name in source.needs.time_arguments else None
        if column is not None and not np.array_equal(column[order], values):
            raise ValueError(
                f"The argument {name!r} could mean the column of that name or the time from the "
                "index, and they differ. Rename the column, or name the time with time=."
            )
