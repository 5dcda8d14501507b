"""Which unit each row of a table belongs to, and when it is. A single series is one unit."""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssm_gpo._errors import plain_name, quoted, unknown_name, warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import is_blank
from ssm_gpo.spec.data.labels import as_labels, locate_labels, shown
from ssm_gpo.spec.data.table import Table, without_empty_rows
from ssm_gpo.spec.time.axis import TimeAxis, counted, read_time_axis
from ssm_gpo.spec.time.clocks import Clock, LabelClock
from ssm_gpo.spec.time.rivals import TimeUse, check_rivals
from ssm_gpo.spec.time.rule import TimeChoice, choose_time

_TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(frozen=True)
class Units:
    """The rows stay as they were given, so that messages can number them.

    Attributes
    ----------
    by : the name of the units, or None for a single series.
    labels : their coordinate.
    positions : for each row, where its unit is in `labels`.
    axis : the time of each row.
    has_times : whether the table gave times, or an index, and not only the order of the rows.
    """

    by: str | None
    labels: pd.Index
    positions: Array
    axis: TimeAxis
    has_times: bool

    @cached_property
    def rows(self) -> dict[int, Array]:
        """Of each unit that has any, by its position, in the order of time."""
        order = np.lexsort([self.axis.times, self.positions])
        present, firsts = np.unique(self.positions[order], return_index=True)
        return dict(zip(present.tolist(), np.split(order, firsts[1:]), strict=True))

    @property
    def described(self) -> Any:
        """For messages: `described[row]` is its time and its unit."""
        return self.axis.index if self.by is None else _Described(self)

    def whose(self, position: int) -> str:
        """Such as " for town 'Leeds'", for messages."""
        return "" if self.by is None else f" for {self.by} {shown(self.labels[position])}"


@dataclass(frozen=True)
class _Described:
    units: Units

    def __len__(self) -> int:
        return len(self.units.positions)

    def __getitem__(self, row: int) -> str:
        units = self.units
        time = units.axis.index[[row]].astype(str)[0]
        return f"{time}, {units.by} {shown(units.labels[units.positions[row]])}"


@dataclass(frozen=True)
class TimedTable:
    """A table without its empty rows and its units' labels, and how its time was chosen.

    `units` is None for a single series with no index, whose length only its columns tell.
    """

    table: Table
    choice: TimeChoice
    units: Units | None

    @property
    def described(self) -> Table:
        """The same columns, under an index that suits messages."""
        return self.table if self.units is None else replace(self.table, index=self.units.described)

    @property
    def time_name(self) -> Any:
        return None if self.units is None else self.units.axis.index.name

    def of_length(self, n_rows: int) -> Units:
        if self.units is not None:
            return self.units
        if n_rows == 0:
            raise ValueError("There is no observation at all: data has no rows.")
        _refuse_totals(self.table, n_rows)
        axis = read_time_axis(pd.RangeIndex(n_rows))
        return Units(None, pd.RangeIndex(1), np.zeros(n_rows, int), axis, has_times=False)

    def on(self, clock: Clock, example: Any, what: str) -> "TimedTable":
        """As further rows of a series that has times like `example`. `what` names the table."""
        if self.units is None and type(clock) in (Clock, LabelClock):
            return self
        axis = None if self.units is None else self.units.axis.on(clock, self.units.positions)
        if self.units is None or axis is None:
            found = (
                "no times" if self.units is None else f"times such as {self.units.axis.index[0]!r}"
            )
            raise ValueError(
                f"{what} has {found}, and the model has {clock.kind} such as {example!r}. Give it "
                "times of that kind, as its index or in a column that time= names."
            )
        units = replace(self.units, axis=axis)
        _refuse_repeats(units)
        return replace(self, units=units)

    def check_rivals(self, units: Units, use: TimeUse, suspects: Collection[Any] = ()) -> None:
        check_rivals(self.table, units.positions, self.choice, units.axis, use, suspects)


def read_series(
    table: Table, time: Any, *, is_data: bool = True, may_repeat: bool = False
) -> TimedTable:
    """A table with no units. Unless it `is_data`, it is one of covariates or events."""
    if (keys := _times_or_dates(table, time)) is not None:
        table = without_empty_rows(table, keys)[0]
    n_rows = 0 if table.index is None else len(table.index)
    choice = choose_time(table, np.zeros(n_rows, int), time, is_single_series=is_data)
    times = table.index if choice.times is None else choice.times
    if times is None:
        return TimedTable(table, choice, None)
    if len(times) == 0:
        raise ValueError("There is no observation at all: data has no rows.")
    if choice.times is table.index and table.is_positional:
        _refuse_totals(table, len(times))
    axis = read_time_axis(times, may_sort=choice.is_explicit or may_repeat)
    units = Units(None, pd.RangeIndex(1), np.zeros(len(times), int), axis, has_times=True)
    if not may_repeat:
        _refuse_repeats(units)
    return TimedTable(table, choice, units)


def read_panel(
    table: Table, time: Any, by: Any, coordinate: Any, *, may_repeat: bool = False
) -> TimedTable:
    """A long table. `coordinate` has the labels that the model knows; if None, they are sorted."""
    if not isinstance(by, str):
        raise TypeError(f"by must be the name of one column or index level, not {by!r}.")
    table, cells = split_off_labels(table, by)
    table, kept = without_empty_rows(table, cells)
    if not len(kept):
        raise ValueError("There is no observation at all: data has no rows.")
    codes, found = pd.factorize(cells[kept])
    is_missing = np.append([is_blank(label) for label in found], True)[codes] > 0
    if is_missing.any():
        raise ValueError(
            f"Row {is_missing.argmax()} of data has no {by!r}. Give every row its unit's label, "
            "for example with ffill() if only the first row of each has one, or drop the row."
        )
    labels = _sorted(by, found) if coordinate is None else _checked(by, coordinate)
    positions = locate_labels(found, labels, f"data has the {by}")[codes]
    choice = choose_time(table, positions, time, is_single_series=False)
    times = choice.times
    if times is None:
        times = pd.Index(counted(positions, np.arange(len(positions))).astype(int))
    elif len(times) != len(positions):
        raise ValueError(f"The times and {by!r} differ in length. Give each one value a row.")
    axis = read_time_axis(times, positions, may_sort=True)
    units = Units(by, labels, positions, axis, has_times=choice.times is not None)
    if not may_repeat:
        _refuse_repeats(units)
    return TimedTable(table, choice, units)


def _times_or_dates(table: Table, time: Any) -> pd.Index | None:
    """What an empty row lacks."""
    if not (isinstance(time, str) and table.alike(time)) and not table.is_positional:
        return None if isinstance(table.index, pd.MultiIndex) else table.index
    names = [time] if isinstance(time, str) else ["time", "date"]
    headers = (header for name in names for header in table.alike(name))
    return next((table.as_index(x) for x in headers if np.ndim(table.columns[x]) == 1), None)


def split_off_labels(table: Table, by: str) -> tuple[Table, pd.Index]:
    index, header = table.index, table.header(by)
    columns = {name: x for name, x in table.columns.items() if table.is_bare or name != header}
    if index is not None and by in index.names:
        rest = index.droplevel(by) if index.nlevels > 1 else None
        return replace(table, columns=columns, index=rest), index.get_level_values(by)
    if header is None:
        names = [*table.columns, *getattr(index, "names", ())]
        complaint = f"by={by!r} is neither a column of data nor a level of its index"
        remedy = "Give a long table, with one row for each unit and time."
        raise unknown_name(complaint, by, [x for x in names if isinstance(x, str)], remedy)
    return replace(table, columns=columns), table.as_index(header)


def _sorted(by: str, found: pd.Index) -> pd.Index:
    try:
        ordered = found.sort_values()
    except TypeError:
        ordered = found[np.argsort(found.astype(str))]
    plain = pd.Index(map(_bare, ordered))
    if plain.has_duplicates:
        twins = ordered[plain == plain[plain.duplicated()][0]]
        warn(
            f"The labels {quoted(twins.tolist())} differ only in how they are written, and are "
            f"taken for separate units. Correct them, or confirm that with a coordinate {by!r}."
        )
    return as_labels(ordered)


def _bare(label: Any) -> str:
    """Without its case, the encoding of its letters, stray spaces and a final full stop."""
    text = unicodedata.normalize("NFKC", plain_name(label))
    return " ".join(text.rstrip("\0.").split())


def _checked(by: str, coordinate: Any) -> pd.Index:
    labels = as_labels(coordinate)
    if labels.has_duplicates:
        raise ValueError(
            f"The model's coordinate {by!r} has {shown(labels[labels.duplicated()][0])} twice. "
            "Give each unit once, for example with unique()."
        )
    return labels


def _refuse_repeats(units: Units) -> None:
    axis = units.axis
    keys = axis.times if axis.clock.has_distances else pd.factorize(axis.index)[0]
    is_repeated = pd.MultiIndex.from_arrays([units.positions, keys]).duplicated()
    if not is_repeated.any():
        return
    row = int(is_repeated.argmax())
    if units.by is None:
        raise ValueError(
            f"The time {axis.index[row]} is repeated in row {row} of data. Keep one row for each "
            "time: drop duplicates, make replicates a vector observation, or name the units with "
            "by=."
        )
    raise ValueError(
        f"The time {axis.index[row]} is repeated{units.whose(units.positions[row])}, in row {row} "
        "of data. Keep one row for each time of a unit, or give the two series different labels."
    )


def _refuse_totals(table: Table, n_rows: int) -> None:
    for name, column in ({} if table.is_bare or n_rows < 3 else table.columns).items():
        last = np.asarray(column)[-1] if table.is_along_rows(name, n_rows) else None
        if isinstance(last, str) and last.strip().lower() in _TOTALS:
            raise ValueError(
                f"Column {name!r} has {last!r} in row {n_rows - 1}, the last, so that looks like "
                "a row of totals. Drop the row."
            )
