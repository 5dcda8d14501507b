"""Warn where the time was not named, and another part of the table would give another result."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssm_gpo._errors import plain_name, warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.table import TIME_NAMES, Table
from ssm_gpo.spec.time.axis import TimeAxis, axis_of, gaps_within
from ssm_gpo.spec.time.parsing import looks_like_a_date, readings
from ssm_gpo.spec.time.rule import TimeChoice, has_plain_integers

# Columns that say when a row is. Those of the first kind never start again, as months do.
_NEVER_CYCLIC = ("date", "time", "year", "timestamp")
_MAYBE_CYCLIC = ("t", "month", "week", "day", "hour", "minute", "second")
# Months differ in length by up to 11%, and dates that are a month apart still count them.
_UNEVEN_MONTHS = 0.12
# Filtering that leaves a smaller share of the row numbers makes them look like times.
_DENSE = 0.5


class TimeUse(NamedTuple):
    """What a model reads of the times, beyond their order."""

    gaps: bool = False
    values: bool = False


class Rival(NamedTuple):
    """`times` is a number for each row. `name` is the column's, or None for the index."""

    name: object
    times: Array
    never_goes_back: bool

    @property
    def description(self) -> str:
        return "the index" if self.name is None else f"column {self.name!r}"


def check_rivals(
    table: Table, units: Array, choice: TimeChoice, axis: TimeAxis, use: TimeUse
) -> None:
    """`axis` has the times that `choice` led to."""
    if any(use):
        _warn_of_packed_dates(axis)
    if choice.is_explicit:
        return
    is_plain = choice.times is None or table.is_positional or has_plain_integers(axis.index)
    is_numbered = choice.header is None and is_plain
    if not is_numbered and not any(use):
        return
    order = np.lexsort([axis.times, units])
    own, ordered_units = axis.times[order], units[order]
    for rival in _rivals(table, units, choice, order):
        gaps = gaps_within(ordered_units, rival.times[order])
        if np.any(gaps <= 0):
            if is_numbered:
                _check_order(rival, gaps, choice, is_strict=table.is_positional and not units.any())
            continue
        own_gaps = gaps_within(ordered_units, own)
        if is_numbered or rival.name is None:
            differs = use.values and not np.allclose(own, rival.times[order], rtol=1e-9, atol=1e-9)
            differs |= any(use) and not np.allclose(own_gaps, gaps, rtol=1e-6, atol=0)
        else:
            # Times that the user chose have their own unit and origin. Only the pattern may differ.
            ratios = gaps / own_gaps
            differs = gaps.size > 0 and np.ptp(ratios) > _UNEVEN_MONTHS * ratios.max()
        if differs:
            warn(
                f"The time is taken from {_description(choice)}, but {rival.description} could be "
                f"the time too, and would give this model another result. {_remedy(rival, choice)}"
            )
            return


def _rivals(table: Table, units: Array, choice: TimeChoice, order: Array) -> Iterator[Rival]:
    index = table.index
    is_passed_over = index is not None and choice.times is not index
    if is_passed_over and _could_be_times(index, units, has_column=choice.header is not None):
        yield Rival(None, np.asarray(index, dtype=float), True)
    for name, column in ({} if table.is_bare else table.columns).items():
        if name == choice.header or not table.is_along_rows(name, len(units)):
            continue
        plain, first = plain_name(name), next(iter(column))
        is_dated = looks_like_a_date(first) or plain in _NEVER_CYCLIC
        is_duration = isinstance(first, pd.Timedelta | np.timedelta64)
        if not (is_dated or is_duration or plain.removesuffix("s") in _MAYBE_CYCLIC + TIME_NAMES):
            continue
        if (times := _times_of(table.as_index(name), units, order)) is not None:
            yield Rival(name, times, is_dated)


def _could_be_times(index: pd.Index, units: Array, *, has_column: bool) -> bool:
    """Of an index that was taken for row numbers."""
    numbers = index.to_numpy(int)
    if index.is_unique:
        return not has_column and not (numbers.min() == 0 and numbers.max() == len(numbers) - 1)
    longest = np.bincount(units).max()
    return has_column and not (numbers.min() == 0 and longest >= _DENSE * numbers.max())


def _times_of(cells: pd.Index, units: Array, order: Array) -> Array | None:
    """For each row; NaN where it has none. Of two readings, the one that is more in order."""
    is_given = ~cells.isna()
    try:
        axes = [axis_of(x, units[is_given]) for x in readings(cells[is_given]) if len(x)]
    except (TypeError, ValueError):
        return None
    options = np.full((len(axes), len(cells)), np.nan)
    for option, axis in zip(options, axes, strict=True):
        option[is_given] = axis.times
    return max(options, key=lambda x: np.sum(np.diff(x[order]) > 0), default=None)


def _check_order(rival: Rival, gaps: Array, choice: TimeChoice, *, is_strict: bool) -> None:
    """`is_strict` is for a single series with no index."""
    if is_strict and len(gaps) > 1 and np.all(gaps < 0):
        raise ValueError(
            f"Column {rival.name!r} shows that data runs newest first. If it is the time, pass "
            f"time={rival.name!r}. Otherwise sort the rows oldest first."
        )
    is_repeated = is_strict and plain_name(rival.name) in ("date", "time")
    if rival.never_goes_back and (np.any(gaps < 0) or is_repeated):
        warn(
            f"The rows are taken in the order of {_description(choice)}, but {rival.description} "
            f"is not in increasing order. {_remedy(rival, choice)}"
        )


def _description(choice: TimeChoice) -> str:
    if choice.header is not None:
        return f"column {choice.header!r}"
    return "the rows' numbers" if choice.times is None else "the index"


def _remedy(rival: Rival, choice: TimeChoice) -> str:
    name_the_index = "name the index with rename_axis() and pass that name as time="
    if rival.name is None:
        return f"If it is the time, {name_the_index}. If not, use reset_index(drop=True)."
    other = name_the_index if choice.header is None else f"pass time={choice.header!r}"
    return f"If it is the time, pass time={rival.name!r}. If not, {other}."


def _warn_of_packed_dates(axis: TimeAxis) -> None:
    """20240131 is 70 before 20240201, and 202412 is 89 before 202501."""
    if axis.index.dtype.kind not in "iu":
        return
    numbers = np.unique(axis.index)
    for layout, lowest, highest in (("%Y%m%d", 1500_01_01, 2200_12_31), ("%Y%m", 1500_01, 2200_12)):
        if numbers[0] < lowest or numbers[-1] > highest or not np.ptp(numbers // 100):
            continue
        if not pd.to_datetime(numbers.astype(str), format=layout, errors="coerce").hasnans:
            warn(
                f"Times such as {numbers[0]} look like dates, but are read as plain numbers, with "
                f"a jump where a month or a year ends. If they are dates, convert them with "
                f"pd.to_datetime(..., format={layout!r}). If not, convert them to floats."
            )
