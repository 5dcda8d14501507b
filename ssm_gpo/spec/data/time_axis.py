"""An index of any kind as increasing numbers."""

import datetime
import re
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import parse_number

DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class TimeAxis:
    """Numbers stay as they are. Dates count days, and periods count periods, from the first."""

    index: pd.Index
    times: Array

    @property
    def has_distances(self) -> bool:
        return not is_labels(self.index)

    @property
    def counts_days(self) -> bool:
        return isinstance(self.index, pd.DatetimeIndex | pd.TimedeltaIndex)

    def locate(self, t0: Any) -> float:
        """The position of `t0` on this axis."""
        index = self.index
        if pd.api.types.is_numeric_dtype(index):
            if isinstance(t0, Real) and np.isfinite(float(t0)):
                return float(t0)
        elif not isinstance(t0, Real):
            try:
                return float(_elapsed(index.insert(len(index), _like_index(t0, index)))[-1])
            except (TypeError, ValueError):
                pass
        raise ValueError(f"t0={t0!r} is not a time like those of the index, such as {index[0]!r}.")

    def locate_all(self, other: pd.Index) -> Array | None:
        """The positions of another axis's times; None if they are of another kind.

        Beside dates or other periods, a period stands for its start.
        """
        index = self.index
        if pd.api.types.is_numeric_dtype(index) or isinstance(index, pd.TimedeltaIndex):
            is_alike = other.dtype.kind in ("m" if index.dtype.kind == "m" else "iuf")
            return _elapsed(other) if is_alike else None
        if not isinstance(other, pd.DatetimeIndex | pd.PeriodIndex):
            return None
        dates = other.to_timestamp() if isinstance(other, pd.PeriodIndex) else other
        if isinstance(index, pd.PeriodIndex):
            dates = dates.tz_localize(None)
            periods = dates.to_period(index.freq.base if index.freq.n > 1 else index.freq)
            starts, ends = periods.start_time, (periods + 1).start_time
            passed = periods.asi8 - index.asi8[0] + np.asarray((dates - starts) / (ends - starts))
            return passed / index.freq.n
        if index.tz is None or dates.tz is None or _is_by_wall_clock(index):
            local = dates.tz_convert(index.tz) if dates.tz and index.tz else dates
            return np.asarray((local.tz_localize(None) - index[0].tz_localize(None)) / DAY)
        return np.asarray((dates - index[0]) / DAY)

    def describe(self, time: float) -> str:
        """A position in the index's own terms, for messages."""
        first = self.index[0]
        if isinstance(self.index, pd.PeriodIndex):
            start, end = ((first + int(np.floor(time)) + k).start_time for k in (0, 1))
            stamp = start + (end - start) * (time % 1)
        elif isinstance(self.index, pd.DatetimeIndex):
            stamp = first + time * DAY
        else:
            return str(time * DAY) if self.counts_days else f"{time:.10g}"
        return str(stamp.round("s")).removesuffix(" 00:00:00")


def is_labels(index: pd.Index) -> bool:
    """Whether an index that has been read gives only the order of the rows, not their distance."""
    return not isinstance(index, pd.PeriodIndex) and index.dtype.kind not in "iufmM"


def read_time_axis(index: pd.Index) -> TimeAxis:
    if isinstance(index, pd.MultiIndex):
        raise ValueError(
            "data has an index of several levels. Index it by time alone (a decimal comma can "
            "cause this), or name the level of the units with by=."
        )
    _check_present(index)
    readings = _readings(index)
    if not readings:
        _check_unique(index)
        return TimeAxis(index, np.arange(len(index), dtype=float))
    ordered = [reading for reading in readings if np.all(np.diff(_elapsed(reading)) > 0)]
    if not ordered:
        _refuse_order(index, _elapsed(readings[0]))
    if len(ordered) > 1:
        return TimeAxis(index, np.arange(len(index), dtype=float))
    times = _elapsed(ordered[0])
    if not np.isfinite(times).all():
        raise ValueError("The index of data has an infinite time. Correct or drop that row.")
    return TimeAxis(ordered[0].rename(index.name), times)


def read_shared_axis(index: pd.Index, units: Array) -> tuple[TimeAxis, Array]:
    """From the times of several units, in any order: all distinct ones, and each row's place."""
    _check_present(index)
    codes, distinct = pd.factorize(index)
    readings, order = _readings(distinct), np.argsort(units, kind="stable")
    if len(readings) > 1:
        is_same_unit = np.diff(units[order]) == 0
        readings = [
            x for x in readings if np.all(np.diff(_elapsed(x)[codes[order]])[is_same_unit] > 0)
        ]
    if len(readings) != 1:
        return TimeAxis(distinct.rename(index.name), np.arange(len(distinct), dtype=float)), codes
    times = readings[0].unique().sort_values().rename(index.name)
    return read_time_axis(times), times.get_indexer(readings[0])[codes]


def _check_present(index: pd.Index) -> None:
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise ValueError(f"Row {row} of data has no time. Give it one, or drop the row.")


def _readings(index: pd.Index) -> list[pd.Index]:
    """Every way to read the index as times. Text such as 01/02/2024 has two."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return [index]
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return [index]
    labels = index.tolist()
    if all(isinstance(label, datetime.date) for label in labels):
        zones = {getattr(label, "tzinfo", None) for label in labels}
        return [pd.to_datetime(labels, utc=len(zones) > 1)]
    numbers = [parse_number(label) for label in labels]
    if None not in numbers:
        values = np.array(numbers)
        is_whole = np.isfinite(values).all() and np.all(values == np.round(values))
        return [pd.Index(values.astype(int) if is_whole else values)]
    texts = [str(label).strip() for label in labels]
    dates = _text_as_dates(texts)
    readable = np.array([number is not None for number in numbers])
    if not dates and readable.mean() > 0.5:
        _refuse_label(index, int(np.argmin(readable)), "a number")
    return dates


def _text_as_dates(texts: list[str]) -> list[pd.Index]:
    year_first = re.match(r"\d{4}\D", texts[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guesses = [guess_datetime_format(texts[0], dayfirst=first) for first in (False, True)]
    layouts = ["ISO8601", guesses[0]] if year_first else [*guesses, *_short_year_layouts(texts[0])]
    has_offsets = any("%z" in guess for guess in guesses if guess)
    attempts = [
        pd.to_datetime(texts, format=layout, errors="coerce", utc=has_offsets)
        for layout in dict.fromkeys(layouts)
        if layout
    ]
    readings: list[pd.Index] = []
    for dates in attempts:
        if not dates.hasnans and not any(dates.equals(other) for other in readings):
            readings.append(dates)
    nearly = [dates for dates in attempts if dates.notna().mean() > 0.5]
    if nearly and not readings:
        best = max(nearly, key=lambda dates: dates.notna().sum())
        _refuse_label(pd.Index(texts), int(np.argmax(best.isna())), "a date in the same form")
    return readings


def _short_year_layouts(text: str) -> list[str]:
    """pandas guesses no layout for dates such as 1/2/24."""
    match = re.fullmatch(r"\d\d?([/.-])\d\d?\1\d\d", text)
    return [match[1].join(parts) for parts in (("%m", "%d", "%y"), ("%d", "%m", "%y")) if match]


def _elapsed(index: pd.Index) -> Array:
    if isinstance(index, pd.PeriodIndex):
        return (index.asi8 - index.asi8[0]) / index.freq.n
    if isinstance(index, pd.DatetimeIndex) and _is_by_wall_clock(index):
        index = index.tz_localize(None)
    if isinstance(index, pd.DatetimeIndex):
        return np.asarray((index - index[0]) / DAY, dtype=float)
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index / DAY, dtype=float)
    return np.asarray(index, dtype=float)


def _is_by_wall_clock(index: pd.DatetimeIndex) -> bool:
    """Daily rows stay one day apart when the clocks change."""
    local = index.tz_localize(None)
    return bool((local - local.normalize()).nunique() == 1)


def _like_index(time: Any, index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return pd.Period(time, freq=index.freq)
    if isinstance(index, pd.TimedeltaIndex):
        return pd.Timedelta(time)
    stamp = pd.Timestamp(time)
    return stamp.tz_convert(index.tz) if stamp.tz else stamp.tz_localize(index.tz)


def _check_unique(index: pd.Index) -> None:
    if index.has_duplicates:
        _refuse_repeat(index, int(np.argmax(index.duplicated())))


def _refuse_label(index: pd.Index, row: int, kind: str) -> None:
    raise ValueError(
        f"The time {index[row]!r} in row {row} of data is not {kind}, unlike the others. "
        "Correct it, or drop the row if it is a total or a note."
    )


def _refuse_repeat(index: pd.Index, row: int) -> None:
    raise ValueError(
        f"The time {index[row]} is repeated in row {row} of data. Keep one row for each time: "
        "drop duplicates, make replicates a vector observation, or name the units with by=."
    )


def _refuse_order(index: pd.Index, times: Array) -> None:
    gaps = np.diff(times)
    row = int(np.argmax(~(gaps > 0))) + 1
    if gaps[row - 1] == 0:
        _refuse_repeat(index, row)
    trouble = "runs newest first" if np.all(gaps <= 0) else "is not sorted by time"
    raise ValueError(
        f"data {trouble}: row {row} ({index[row]}) follows {index[row - 1]}. "
        "Sort it oldest first with sort_index(), after pd.to_datetime if the times are text."
    )
