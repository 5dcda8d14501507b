"""Warn where the time was not named, and another part of the table would give another result.

A rival is a column that looks like a time, or an index that was taken for row numbers. What it is
held to depends on how much the user chose the time.

- If the time is only the rows' numbers or names, a rival must put the rows in the same order. And
  it must have the same gaps, or the same values, if the model reads those.
- If it is an index of real times or a column, that has its own unit and origin. A rival must only
  have the same pattern of gaps.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_gpo._errors import plain_name, warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import is_blank
from ssm_gpo.spec.data.table import Table
from ssm_gpo.spec.time.axis import TimeAxis, axis_of, gaps_within
from ssm_gpo.spec.time.label_order import apparent_order
from ssm_gpo.spec.time.parsing import looks_like_a_date, packed_layout, readings
from ssm_gpo.spec.time.rule import TimeChoice, has_plain_integers

# Columns of these names never start again, as months do.
_NEVER_CYCLIC = ("date", "time", "year", "datetime", "timestamp")
# A column is a rival if its name has one of these words, as "Time (s)" and "sample_day" do.
_TIME_WORDS = (*_NEVER_CYCLIC, "t", "month", "week", "day", "hour", "minute", "second", "yr", "hr")
# Months differ in length by up to 11%, and dates that are a month apart still count them.
_UNEVEN_MONTHS = 0.12
# Filtering that leaves a smaller share of the row numbers makes them look like times.
_DENSE = 0.5


class TimeUse(NamedTuple):
    """What a model reads of the times, beyond their order."""

    gaps: bool = False
    values: bool = False


class Rival(NamedTuple):
    """`name` is the column's, or None for the index. `times` has a number for each row.

    It `is_surely_time` if it could not be a cycle or a measurement. Without `has_distances`, its
    `times` are only ranks.
    """

    name: object
    times: Array
    is_surely_time: bool
    has_distances: bool = True

    @property
    def description(self) -> str:
        return "the index" if self.name is None else f"column {self.name!r}"


def check_rivals(
    table: Table,
    units: Array,
    choice: TimeChoice,
    axis: TimeAxis,
    use: TimeUse,
    suspects: Collection[Any] = (),
) -> None:
    """`axis` has the times that `choice` led to. `suspects` are further columns to hold it to."""
    if any(use):
        _warn_of_packed_dates(axis)
    is_chosen = not _is_numbering(table, choice, axis)
    if choice.is_explicit or (is_chosen and not any(use)):
        return
    order = np.lexsort([axis.times, units])
    own, own_gaps = axis.times[order], gaps_within(units[order], axis.times[order])
    for rival in _rivals(table, units, choice, order, () if is_chosen else suspects):
        gaps = gaps_within(units[order], rival.times[order])
        if np.any(gaps <= 0):
            if not is_chosen:
                _check_order(
                    rival, gaps, choice, has_no_index=table.is_positional and not units.any()
                )
            continue
        if not rival.has_distances:
            differs = any(use) and not is_chosen
        elif is_chosen and rival.name is not None:
            ratios = gaps / own_gaps
            differs = gaps.size > 0 and np.ptp(ratios) > _UNEVEN_MONTHS * ratios.max()
        else:
            differs = use.values and not np.allclose(own, rival.times[order], rtol=1e-9, atol=1e-9)
            differs |= any(use) and not np.allclose(own_gaps, gaps, rtol=1e-6, atol=0)
        if differs:
            warn(
                f"The time is taken from {_description(choice)}, but {rival.description} could be "
                f"the time too, and would give this model another result. {_remedy(rival, choice)}"
            )
            return


def _is_numbering(table: Table, choice: TimeChoice, axis: TimeAxis) -> bool:
    """Whether the time may be no more than the rows' numbers or names."""
    if choice.header is not None:
        return False
    is_counted = choice.times is None or table.is_positional or has_plain_integers(axis.index)
    return is_counted or not axis.clock.has_distances


def _rivals(
    table: Table, units: Array, choice: TimeChoice, order: Array, suspects: Collection[Any]
) -> Iterator[Rival]:
    index = table.index
    is_passed_over = index is not None and choice.times is not index
    if is_passed_over and _could_be_times(index, units, has_column=choice.header is not None):
        yield Rival(None, np.asarray(index, dtype=float), is_surely_time=True)
    for name, column in ({} if table.is_bare else table.columns).items():
        if name == choice.header or not table.is_along_rows(name, len(units)):
            continue
        first = next((cell for cell in column if not is_blank(cell)), None)
        words = {word.removesuffix("s") for word in re.findall(r"[a-z]+", plain_name(name))}
        is_surely_time = looks_like_a_date(first) or plain_name(name) in _NEVER_CYCLIC
        is_duration = isinstance(first, pd.Timedelta | np.timedelta64)
        if is_surely_time or is_duration or name in suspects or not words.isdisjoint(_TIME_WORDS):
            cells = table.as_index(name)
            if (times := _times_of(cells, units, order)) is not None:
                yield Rival(name, times, is_surely_time)
            elif is_surely_time and (ranks := apparent_order(cells)) is not None:
                yield Rival(name, ranks, is_surely_time, has_distances=False)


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


def _check_order(rival: Rival, gaps: Array, choice: TimeChoice, *, has_no_index: bool) -> None:
    """Of a rival that does not always increase. `has_no_index` is for a single series alone."""
    is_named = plain_name(rival.name) in _TIME_WORDS
    is_reversed = len(gaps) > 1 and np.all(gaps < 0) and (rival.is_surely_time or is_named)
    if has_no_index and is_reversed:
        raise ValueError(
            f"Column {rival.name!r} shows that data runs newest first. If it is the time, pass "
            f"time={rival.name!r}. Otherwise sort the rows oldest first."
        )
    is_repeated = has_no_index and plain_name(rival.name) in ("date", "time")
    if rival.is_surely_time and (np.any(gaps < 0) or is_repeated):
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
    if (layout := packed_layout(axis.index)) and np.ptp(axis.times // 100):
        warn(
            f"Times such as {axis.index[0]} look like dates, but are read as plain numbers, with "
            f"a jump where a month or a year ends. If they are dates, convert them with "
            f"pd.to_datetime(..., format={layout!r}). If not, convert them to floats."
        )
