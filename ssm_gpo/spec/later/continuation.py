"""Where a series ends, and the same series as it goes on from there."""

import json
from dataclasses import replace
from typing import Any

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


def ending_of(series: Series, earlier: str | None = None) -> str:
    """As JSON: the clock, and each unit's last time and the lags of the row after it.

    Units of the ending `earlier` that have no rows here are kept.
    """
    units = {} if earlier is None else json.loads(earlier)["units"]
    rows = {None: slice(0, len(series.timeline))} if series.panel is None else series.panel.rows
    for position, timeline in series.timelines.items():
        last = rows[position].stop - 1
        lags = {name: series.next_lags(name, last).tolist() for name in series.lagged}
        label = "" if series.panel is None else label_text(series.panel.labels[position])
        units[label] = [float(timeline.times[-1]), label_text(timeline.index[-1]), lags]
    clock = series.source and series.source.data.units.axis.clock
    return json.dumps({"zero": clock and clock.zero, "unit": clock and clock.unit, "units": units})


def continued(series: Series, ending: str) -> Series:
    """Each unit that `ending` has starts at its last time there, and takes its lags from there."""
    source, record = series.source, json.loads(ending)
    if source is None or record["zero"] is None:
        raise ValueError("A model that an earlier release pickled cannot go on. Build it again.")
    units, ends = source.data.units, list(record["units"].values())
    if (units.by is None) != (list(record["units"]) == [""]):
        raise ValueError(f"Only one of {series.name!r} and the earlier result is a panel.")
    places = [0] if units.by is None else find_labels(units.labels, pd.Index(list(record["units"])))
    last = {k: ends[places[k]] for k in units.rows if places[k] is not None}  # type: ignore[index]
    if not units.has_times or not units.axis.clock.has_distances:
        source = _counted_on(source, last)
    else:
        _check_clock(series.name, units, record)
    earlier = {k: _checked_end(series, source, k, *end) for k, end in last.items()}
    result = with_source(series, source, earlier)
    for doubt in source.schedule.doubts(result.timelines, source.needs, earlier):
        warn(doubt)
    return result


def _counted_on(source: Source, last: dict[int, list[Any]]) -> Source:
    """Rows with no times of their own are the next ones."""
    units = source.data.units
    offsets = np.zeros(len(units.labels))
    for position, (time, label, _) in last.items():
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


def _checked_end(
    series: Series, source: Source, position: int, time: float, label: str, lags: dict[str, Any]
) -> Earlier:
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
