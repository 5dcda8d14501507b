"""The times of a table's rows as numbers, and the order that they put the rows in."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.spec.time.clocks import Clock, DateClock, LabelClock, clock_of
from ssm_gpo.spec.time.label_order import seems_out_of_order
from ssm_gpo.spec.time.parsing import readings
from ssm_gpo.spec.time.zones import zone_of_whole_days

_BE_EXPLICIT = "To be explicit, convert them with pd.to_datetime(..., format=...)."


@dataclass(frozen=True)
class TimeAxis:
    """For each row, as the table has them: its label, and its position on the clock.

    Where the clock has no distances, the positions count the rows of each unit.
    """

    index: pd.Index
    times: Array
    clock: Clock

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled it with no clock."""
        vars(self).update(state)
        vars(self).setdefault("clock", clock_of(self.index, np.zeros(len(self.index), int)))

    def locate(self, t0: Any) -> float:
        if (position := self.clock.locate(t0)) is None:
            raise ValueError(
                f"t0={t0!r} is not a time like those of the index, such as {self.index[0]!r}."
            )
        return position

    def on(self, clock: Clock, units: Array) -> "TimeAxis | None":
        """As further rows of another clock; None if they are times of another kind."""
        if (index := clock.adopt(self.index)) is None:
            return None
        clock = clock.for_rows(index, units)
        times = clock.positions(index) if clock.has_distances else counted(units, self.times)
        return None if times is None else TimeAxis(index, times, clock)

    def refuse_labels(self) -> NoReturn:
        raise ValueError(
            f"The model uses t, dt, t0, covariates= or events=, but labels such as "
            f"{self.index[0]!r} do not say how far apart the rows are. Index the data by numbers, "
            "or by pd.to_datetime(..., format=...)."
        )


def read_time_axis(
    index: pd.Index, units: Array | None = None, *, may_sort: bool = False
) -> TimeAxis:
    """`units` has the unit of each row. Unless `may_sort`, rows must be in the order of time."""
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise ValueError(f"Row {row} of data has no time. Give it one, or drop the row.")
    units = np.zeros(len(index), int) if units is None else units
    axes = [axis_of(reading, units) for reading in readings(index)]
    if not axes:
        return TimeAxis(
            index, counted(units, _order_of_labels(index, units, may_sort)), LabelClock()
        )
    if not all(np.isfinite(axis.times).all() for axis in axes):
        raise ValueError("The index of data has an infinite time. Correct or drop that row.")
    in_order = [axis for axis in axes if np.all(gaps_within(units, axis.times) >= 0)]
    if not in_order and not may_sort:
        _refuse_order(index, axes[0].times)
    if len(axes) == 1:
        _warn_of_hidden_zone(axes[0], units)
        return axes[0]
    return _among_two_readings(index, units, axes, in_order)


def axis_of(reading: pd.Index, units: Array) -> TimeAxis:
    clock = clock_of(reading, units)
    times = clock.positions(reading)
    assert times is not None
    return TimeAxis(reading, times, clock)


def gaps_within(units: Array, times: Array) -> Array:
    """From each row to the next of its unit, as the rows stand."""
    order = np.argsort(units, kind="stable")
    return np.diff(times[order])[np.diff(units[order]) == 0]


def shortest_gap(axis: TimeAxis, units: Array) -> float:
    """Between two rows of a unit. It is infinite if no unit has two."""
    order = np.lexsort([axis.times, units])
    return float(gaps_within(units[order], axis.times[order]).min(initial=np.inf))


def counted(units: Array, keys: Array) -> Array:
    """Each row's number within its unit, from 0, in the order of `keys`."""
    order, numbers = np.lexsort([keys, units]), np.empty(len(units))
    numbers[order] = np.arange(len(units)) - units[order].searchsorted(units[order])
    return numbers


def _among_two_readings(
    index: pd.Index, units: Array, axes: list[TimeAxis], in_order: list[TimeAxis]
) -> TimeAxis:
    """Of dates that read both month first and day first."""
    first, second = (counted(units, axis.times) for axis in axes)
    if np.array_equal(first, second):
        return TimeAxis(index, first, LabelClock())
    row = int(np.argmax(axes[0].index != axes[1].index))
    doubt = f"Dates such as {index[row]!r} can be read with the month or with the day first"
    if not in_order:
        raise ValueError(f"{doubt}, and the order of the rows depends on it. {_BE_EXPLICIT}")
    chosen = in_order[0]
    warn(
        f"{doubt}. That one is taken as {chosen.index[row]:%d %B %Y}, since the rows are then in "
        f"order. {_BE_EXPLICIT}"
    )
    return chosen


def _order_of_labels(index: pd.Index, units: Array, may_sort: bool) -> Array:
    """That of an ordered categorical, if the rows may be sorted; otherwise that of the rows."""
    if may_sort and isinstance(index, pd.CategoricalIndex) and index.ordered:
        return np.asarray(index.codes)
    is_repeated = pd.MultiIndex.from_arrays([units, pd.factorize(index)[0]]).has_duplicates
    if not is_repeated and seems_out_of_order(index, units, is_surely_time=may_sort):
        warn(
            f"Times such as {index[0]!r} are only labels, so the rows are taken as they stand. But "
            "they do not seem to be in the order of time. To be explicit, give numbers or dates, "
            "or name an ordered categorical with time=."
        )
    return np.arange(len(index))


def _warn_of_hidden_zone(axis: TimeAxis, units: Array) -> None:
    """Of daily rows in a zone that the dates do not name, or in one zone for each unit."""
    if not isinstance(axis.clock, DateClock):
        return
    dates = axis.index if axis.index.tz else axis.index.tz_localize("UTC")
    order = np.lexsort([axis.times, units])
    is_same_unit, gaps = np.diff(units[order]) == 0, np.diff(axis.times[order])
    uneven = units[order][1:][is_same_unit & ~np.isclose(gaps, gaps.round(), rtol=0)]
    if uneven.size and zone_of_whole_days(dates[units == uneven[0]], units[units == uneven[0]]):
        warn(
            "The time of day in data moves by an hour when the clocks change, as if daily rows had "
            "been converted to UTC. So a gap there is not a whole number of days. If it should "
            "be, give each row its local time."
        )


def _refuse_order(index: pd.Index, times: Array) -> NoReturn:
    gaps = np.diff(times)
    row = int(np.argmax(gaps < 0)) + 1
    trouble = "runs newest first" if np.all(gaps <= 0) else "is not sorted by time"
    remedy = "Sort it oldest first with sort_index(), after pd.to_datetime if the times are text."
    if index.name is None and index.dtype.kind in "iu":
        remedy += " If the index only numbers the rows, use reset_index(drop=True) instead."
    raise ValueError(f"data {trouble}: row {row} ({index[row]}) follows {index[row - 1]}. {remedy}")
