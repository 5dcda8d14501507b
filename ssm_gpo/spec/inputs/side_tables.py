"""The tables beside `data` that have times of their own: `covariates=` and `events=`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.containers import as_table
from ssm_gpo.spec.data.labels import Axis, find_labels
from ssm_gpo.spec.inputs.units import Units, read_panel, read_series
from ssm_gpo.spec.time.clocks import Clock
from ssm_gpo.spec.time.rivals import TimeUse
from ssm_gpo.spec.time.rule import shared_time


class Knots(NamedTuple):
    """One unit's rows, on the data's clock. `whose` is such as " for town 'Leeds'"."""

    times: Array
    whose: str
    columns: dict[str, Array]


class SideColumns(NamedTuple):
    """The columns in use, as numbers, with the table's own units and times."""

    option: str
    units: Units | None
    columns: dict[str, Array]

    def by_unit(self, data: Units) -> dict[Any, Knots]:
        """By the position of each of the data's labels that has rows; by None if it serves all."""
        own = self.units
        if own is None:
            return {None: Knots(np.empty(0), "", self.columns)}
        if not data.axis.clock.has_distances:
            data.axis.refuse_labels()
        if (times := data.axis.clock.positions(own.axis.index)) is None:
            raise ValueError(
                f"{self.option} has times such as {own.axis.index[0]!r}, and data such as "
                f"{data.axis.index[0]!r}. Index both by numbers, or both by dates or periods. For "
                "dates that read two ways, use pd.to_datetime(..., format=...)."
            )
        found = (
            {None: 0} if own.by is None else dict(enumerate(find_labels(data.labels, own.labels)))
        )
        return {
            position: Knots(
                times[rows := own.rows[place]],
                "" if position is None else data.whose(position),
                {name: values[rows] for name, values in self.columns.items()},
            )
            for position, place in found.items()
            if place is not None
        }


class SideTable:
    """In a panel it is one table for all units, or a long one that has the column `by`.

    Its time is the column that is named as the data's time is, if it has one.
    """

    def __init__(self, option: str, given: Any, by: str | None, time: Any) -> None:
        self.option = option
        with self._explained():
            table = as_table(given, time=time, by=by)
            header = next(iter(table.columns), None)
            if table.is_bare and not isinstance(header, str):
                raise ValueError(f"{option} needs named columns. Pass a DataFrame indexed by time.")
            table = replace(table, is_bare=False)
            time = shared_time(table, time)
            # Two doses may be given at once, and a control group has none.
            is_events = option == "events"
            if is_events and table.columns and not np.size(table.columns[header]):
                self.table, self._timed = replace(table, index=pd.RangeIndex(0)), None
                return
            if by is not None and table.has(by):
                self._timed = read_panel(table, time, by, None, may_repeat=is_events)
            else:
                self._timed = read_series(table, time, is_data=False, may_repeat=is_events)
            self.table = self._timed.described

    def times_on(self, clock: Clock) -> Array:
        """Of its rows; none if it has no times of that clock's kind."""
        units = None if self._timed is None else self._timed.units
        times = None if units is None else clock.positions(units.axis.index)
        return np.empty(0) if times is None else times

    def numbers(self, name: str, axes: list[Axis]) -> Array:
        with self._explained():
            return self.table.numbers(name, axes)

    def read(self, axes: Mapping[str, list[Axis]], data: Units) -> SideColumns:
        """The columns of these names, each with its elements in the order of its axes."""
        columns = {name: self.numbers(name, own) for name, own in axes.items()}
        if self._timed is None:
            return SideColumns(self.option, None, columns)
        with self._explained():
            units = self._timed.of_length(len(next(iter(columns.values()))))
            if any(len(values) != len(units.positions) for values in columns.values()):
                raise ValueError("It needs one value in every column for each of its times.")
            # Its times matter, so any column that the model does not read may be meant for them.
            unused = self.table.columns.keys() - set(map(self.table.header, axes))
            self._timed.check_rivals(units, TimeUse(gaps=True, values=True), unused)
        choice, index = self._timed.choice, self._timed.table.index
        is_numbered = choice.times is None or (
            isinstance(index, pd.RangeIndex) and index.name is None
        )
        if (
            self.option == "events"
            and choice.header is None
            and is_numbered
            and len(units.positions) > 1
        ):
            warn(
                "events has no times, so its rows are taken to be at 0, 1, 2 and so on. Give it a "
                "column 'time', or name its index."
            )
        if data.by is not None and units.by is None:
            self._warn_of_unit_column(unused - {choice.header}, len(units.positions), data)
        return SideColumns(self.option, units, columns)

    def _warn_of_unit_column(self, unused: set[Any], n_rows: int, data: Units) -> None:
        """It serves all units, though a column may say which unit each row is for."""
        for name in unused:
            is_plain = self.table.is_along_rows(name, n_rows)
            if is_plain and None not in find_labels(self.table.as_index(name), data.labels):
                warn(
                    f"{self.option} has no column {data.by!r}, so all its rows are for every unit. "
                    f"But column {name!r} holds labels of units. Rename it {data.by!r}, or drop it."
                )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """The readers speak of the data."""
        try:
            yield
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the table given as {self.option}=: {error}") from None
