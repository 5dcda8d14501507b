"""Read the table that is given as `covariates=`, and put its times on the data's clock."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import check_complete, numeric_column
from ssm_gpo.spec.data.table import Table, as_table, read_table
from ssm_gpo.spec.data.time_axis import TimeAxis, read_time_axis
from ssm_gpo.spec.data.units import Units, find_labels, has_labels, read_units, shown


class Knots(NamedTuple):
    """`whose` is for messages, such as " for town 'Leeds'"."""

    times: Array
    whose: str
    columns: dict[str, Array]


class CovariateTable:
    """In a panel it is one table for all units, or a long one that has the column `by`."""

    def __init__(self, given: Any, by: str | None) -> None:
        with _about_covariates():
            is_long = by is not None and has_labels(as_table(given), by)
            self._units = read_units(given, by, None) if is_long else None
            table = self._units.table if self._units else _indexed_by_time(read_table(given))
        if table.is_bare and not isinstance(getattr(given, "name", None), str):
            raise ValueError("covariates needs named columns. Pass a DataFrame indexed by time.")
        columns = dict.fromkeys([given.name], *table.columns.values()) if table.is_bare else None
        self.table = replace(table, columns=columns or table.columns, is_bare=False)

    def column(self, name: str) -> Array:
        table = self.table
        with _about_covariates():
            values = numeric_column(name, table.columns[table.header(name)], table.index)
            check_complete(name, values, table.index)
        return values

    def knots(self, names: Iterable[str], axis: TimeAxis, units: Units | None) -> dict[Any, Knots]:
        """By the position of each of the data's units; or by None, if it serves all."""
        columns, own = {name: self.column(name) for name in names}, self._units
        index = self.table.index
        index = pd.RangeIndex(len(next(iter(columns.values())))) if index is None else index
        if not len(index) or any(len(x) != len(index) for x in columns.values()):
            raise ValueError("covariates needs one value in every column for each of its times.")
        if own is None or units is None:
            with _about_covariates():
                own_axis = read_time_axis(index)
            return {None: Knots(_on_clock(own_axis, axis), "", columns)}
        times, rows = _on_clock(own.axis, axis)[own.places], own.rows()
        found_at, result = find_labels(units.labels, own.labels), {}
        for position in units.rows():
            label, found = units.labels[position], found_at[position]
            if found is None:
                raise ValueError(
                    f"covariates has no rows for {units.by} {shown(label)}. Give every unit its "
                    f"own, or leave {units.by!r} out for one table for all."
                )
            kept = {name: x[rows[found]] for name, x in columns.items()}
            result[position] = Knots(times[rows[found]], f" for {units.by} {shown(label)}", kept)
        return result


def _indexed_by_time(table: Table) -> Table:
    """pomp's tables, and any that was read from a file, have the time as a column."""
    index = table.index
    is_numbered = index is None or (index.name is None and index.dtype.kind == "i")
    times = table.time_column() if is_numbered else None
    return table if times is None else replace(table, index=times)


def _on_clock(own: TimeAxis, axis: TimeAxis) -> Array:
    if (times := axis.locate_all(own.index)) is None:
        raise ValueError(
            f"covariates has times such as {own.index[0]!r}, and data such as {axis.index[0]!r}. "
            "Index both by numbers, or both by dates or periods."
        )
    return times


@contextmanager
def _about_covariates() -> Iterator[None]:
    """The readers speak of the data."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"In the table given as covariates=: {error}") from None
