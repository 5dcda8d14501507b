"""Where a series ends, and the same series as it goes on from there."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_gpo._errors import warn
from ssm_gpo.spec.assembly import with_source
from ssm_gpo.spec.data.labels import find_labels, label_text
from ssm_gpo.spec.inputs.units import Units
from ssm_gpo.spec.names import lags_name
from ssm_gpo.spec.rows.arrangement import Earlier
from ssm_gpo.spec.rows.source import Source
from ssm_gpo.spec.series import Series


class _End(NamedTuple):
    """Of one unit: its last time, as `t` and as text; the next row's lags; its events so far."""

    time: float
    label: str
    lags: dict[str, Any]
    events: list[str]


def ending_of(series: Series, earlier: str | None = None) -> str:
    """As JSON: the clock, an `_End` for each unit, and the units that are still waiting.

    A unit waits while `lags` conditions on all its rows, and the record has its first time. Units
    of the ending `earlier` that have no rows here are kept.
    """
    record = {"units": {}, "waiting": {}} if earlier is None else json.loads(earlier)
    ends, source, panel = record["units"], series.source, series.panel
    for position, timeline in series.timelines.items():
        last = len(timeline) - 1 if panel is None else panel.rows[position].stop - 1
        name, time = _name(series, position), float(timeline.times[-1])
        lags = {column: series.next_lags(column, last).tolist() for column in series.lagged}
        events = {*(source.schedule.past(position or 0, time) if source else ())}
        events |= {*(_End(*ends[name]).events if name in ends else ())}
        ends[name] = _End(time, label_text(timeline.index[-1]), lags, sorted(events))
    if source is not None and panel is not None:
        units = source.data.units
        firsts = {
            _name(series, k): float(units.axis.times[rows[0]]) for k, rows in units.rows.items()
        }
        record["waiting"] = {k: x for k, x in (firsts | record["waiting"]).items() if k not in ends}
    clock = source and source.data.units.axis.clock
    return json.dumps(record | {"zero": clock and clock.zero, "unit": clock and clock.unit})


def continued(series: Series, ending: str) -> Series:
    """Each unit that `ending` has starts at its last time there, and takes its lags from there."""
    source, record = series.source, json.loads(ending)
    if source is None or record["zero"] is None:
        raise ValueError("A model that an earlier release pickled cannot go on. Build it again.")
    units = source.data.units
    if (units.by is None) != (list(record["units"]) == [""]):
        raise ValueError(f"Only one of {series.name!r} and the earlier result is a panel.")
    last = {k: _End(*end) for k, end in _by_position(units, record["units"]).items()}
    if not units.has_times or not units.axis.clock.has_distances:
        source = _counted_on(source, last)
    else:
        _check_clock(series.name, units, record)
    _check_waiting(source.data.units, _by_position(units, record["waiting"]))
    earlier = {k: _checked_end(series, source, k, end) for k, end in last.items()}
    result = with_source(series, source, earlier)
    for doubt in source.schedule.doubts(result.timelines, source.needs, earlier):
        warn(doubt)
    _warn_of_late_events(source, last)
    _warn_of_guessed_start(source, units.rows.keys() - last.keys())
    return result


def _name(series: Series, position: int | None) -> str:
    return "" if series.panel is None else label_text(series.panel.labels[position])


def _by_position(units: Units, by_name: dict[str, Any]) -> dict[int, Any]:
    """For the units that have rows."""
    labels, entries = [""] if units.by is None else units.labels, list(by_name.values())
    places = find_labels(labels, pd.Index(list(by_name)))
    return {k: entries[place] for k in units.rows if (place := places[k]) is not None}


def _check_waiting(units: Units, first_times: dict[int, float]) -> None:
    for position, first in first_times.items():
        complaint = (
            f"The earlier rows{units.whose(position)} were too few for its lags, so no filter has "
            "taken them. Give them again, before its new rows."
        )
        if not units.has_times or not units.axis.clock.has_distances:
            warn(complaint)
        elif units.axis.times[units.rows[position][0]] > first:
            raise ValueError(complaint)


def _warn_of_late_events(source: Source, last: dict[int, _End]) -> None:
    units = source.data.units
    for position, end in last.items() if source.events else ():
        past = source.schedule.past(position, end.time)
        if late := [past[key] for key in past.keys() - set(end.events)]:
            warn(
                f"The event at {units.axis.clock.describe(min(late))}{units.whose(position)} has "
                f"no effect, since the earlier rows, up to {end.label}, were filtered without it. "
                "Filter all the rows again."
            )
            return


def _warn_of_guessed_start(source: Source, new: set[int]) -> None:
    """By default a unit starts one of its own gaps before its first row."""
    units, options, needs = source.data.units, source.options, source.needs
    is_timed = needs.time_arguments or needs.covariates or options.dt is not None
    alone = sorted(position for position in new if len(units.rows[position]) == 1)
    if alone and is_timed and units.has_times and options.t0 is None and not needs.lead.rows:
        warn(
            f"There is one row alone{units.whose(alone[0])}, which is new, so its start is a guess "
            "that later rows might have changed. Give with_data a t0=."
        )


def _counted_on(source: Source, last: dict[int, _End]) -> Source:
    """Rows with no times of their own are the next ones."""
    units = source.data.units
    offsets = np.zeros(len(units.labels))
    for position, (time, label, *_) in last.items():
        offsets[position] = time + 1
        if units.has_times and label in map(label_text, units.axis.index[units.rows[position]]):
            _refuse_overlap(units, position, label, label)
    times = units.axis.times + offsets[units.positions]
    index = units.axis.index if units.has_times else pd.Index(times.astype(int))
    units = replace(units, axis=replace(units.axis, index=index, times=times))
    return replace(source, data=source.data._replace(units=units))


def _check_clock(name: str, units: Units, record: dict[str, Any]) -> None:
    clock = units.axis.clock
    if set(clock.zero).isdisjoint(record["zero"]) or clock.unit != record["unit"]:
        raise ValueError(
            f"The earlier result counts {record['unit'] or 'its time'} from {record['zero'][0]}, "
            f"and {name!r} counts {clock.unit or 'its time'} from {clock.zero[0]}. Make the model "
            "of the new rows with ssm.with_data from the earlier one, which keeps the clock."
        )


def _checked_end(series: Series, source: Source, position: int, end: _End) -> Earlier:
    time, label, lags, _ = end
    units, rounding = source.data.units, source.schedule.stepping.rounding
    first = units.rows[position][0]
    if units.axis.times[first] <= time + rounding:
        _refuse_overlap(units, position, label_text(units.axis.index[first]), label)
    values = {name: np.array(lags.get(name, np.nan), dtype=float) for name in series.lagged}
    for name, own in values.items():
        if own.shape != series.columns[lags_name(name)].type.shape:
            raise ValueError(f"The earlier result is of a model with other lags of {name!r}.")
        if np.isnan(own).any():
            raise ValueError(
                f"The new rows{units.whose(position)} take the last value of {name!r} as a lag, "
                f"and at {label} it is missing. Drop that row from the earlier data."
            )
    return Earlier(time, values)


def _refuse_overlap(units: Units, position: int, first: str, last: str) -> None:
    remedy = "Give only the later rows"
    if units.axis.index.dtype.kind in "iu" and units.axis.index.min() == 0:
        remedy += ". If they are later but were numbered anew, index them by their times"
    raise ValueError(
        f"The new rows overlap the earlier ones{units.whose(position)}: they have the time "
        f"{first}, and those ended at {last}. {remedy}."
    )
