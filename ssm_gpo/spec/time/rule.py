"""Which part of a table is its time. This is the one place that decides.

1. The column or index level that `time=` names.
2. Otherwise the index, unless it only numbers the rows.
3. Otherwise a column called `time`, `t` or `date`.
4. Otherwise the rows count from 0, in each unit.

An index of integers with no name may be times, or row numbers that filtering, sorting or
concatenating left behind. In a single series it is the time as long as it increases, so there a
column is taken only if it does not. `_numbers_the_rows` decides for the other tables. `rivals.py`
warns where what was passed over would give another result.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_gpo._errors import quoted, unknown_name
from ssm_gpo._types import Array
from ssm_gpo.spec.data.table import TIME_NAMES, Table
from ssm_gpo.spec.time.axis import counted

# What pandas and xarray call an index that has no name.
_NO_NAMES = (None, "index", "dim_0", "level_0", "Unnamed: 0")
# Integers in this range, which units share, are far more likely years than row numbers.
_YEARS = (1000, 2500)


class TimeChoice(NamedTuple):
    """`times` is None if the rows are counted. `header` is their column, if they have one."""

    times: pd.Index | None
    header: Any = None
    is_explicit: bool = False


def choose_time(table: Table, units: Array, time: Any, *, is_single_series: bool) -> TimeChoice:
    """`units` has each row's unit. The table's index no longer has a level for them."""
    index = table.index
    if time is not None:
        return _named(table, time)
    if index is not None and index.nlevels > 1:
        raise ValueError(
            f"data has an index of several levels, {quoted(map(str, index.names))}. Index it by "
            "time alone (a decimal comma can cause this), or name the time with time= and the "
            "level of the units with by=. If several make up a unit, join them into one label."
        )
    header = next(filter(None, map(table.alike, TIME_NAMES)), [None])[0]
    column = None if header is None else TimeChoice(table.as_index(header), header)
    if index is not None and not has_plain_integers(index):
        return TimeChoice(index)
    if is_single_series:
        is_increasing = index is None or (index.is_unique and index.is_monotonic_increasing)
        return column if column and not is_increasing else TimeChoice(index)
    if index is None or _numbers_the_rows(index, units, has_column=column is not None):
        return column or TimeChoice(None)
    return TimeChoice(index)


def shared_time(table: Table, name: Any) -> str | None:
    """For a table beside the data: `name`, that of the data's time, if it is this table's too."""
    index = table.index
    if not isinstance(name, str) or name in _NO_NAMES or not table.has(name):
        return None
    is_free = index is None or index.nlevels > 1 or has_plain_integers(index)
    return name if is_free or index.name == name else None  # type: ignore[union-attr]


def has_plain_integers(index: pd.Index) -> bool:
    """Whether the index has no name and could number rows."""
    return index.name in _NO_NAMES and index.dtype.kind in "iu" and not index.hasnans


def _numbers_the_rows(index: pd.Index, units: Array, *, has_column: bool) -> bool:
    numbers = index.to_numpy(int)
    if np.array_equal(numbers, counted(units, np.arange(len(units)))):
        return True
    if has_column:
        # Row numbers that units share come from concatenating. They are never negative, or years.
        are_years = _YEARS[0] <= numbers.min() and numbers.max() <= _YEARS[1]
        are_times = not index.is_unique and (are_years or numbers.min() < 0)
        return not are_times
    # Units that are observed together share times, and no two rows of one table share a number.
    return index.is_unique and bool(np.ptp(units))


def _named(table: Table, time: Any) -> TimeChoice:
    if not isinstance(time, str):
        raise TypeError(f"time must be the name of one column or index level, not {time!r}.")
    levels = [] if table.index is None else list(table.index.names)
    header = None if table.is_bare else table.header(time)
    if time in levels and header != time:
        return TimeChoice(table.index.get_level_values(time), None, True)  # type: ignore[union-attr]
    if header is None:
        names = [x for x in (*(() if table.is_bare else table.columns), *levels) if x is not None]
        complaint = f"time={time!r} is neither a column of data nor a level of its index"
        raise unknown_name(complaint, time, names)
    return TimeChoice(table.as_index(header), header, True)
