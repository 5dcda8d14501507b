"""The symbolic arguments that the user's functions may ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from ssm_gpo._errors import plain_name
from ssm_gpo._types import Shape, Tensor
from ssm_gpo.spec.data.columns import stored_kind
from ssm_gpo.spec.data.labels import Axis, Coordinates, completed
from ssm_gpo.spec.data.table import Table
from ssm_gpo.spec.graphs.whole import is_whole
from ssm_gpo.spec.inputs.side_tables import SideTable
from ssm_gpo.spec.names import ROW_END, ROW_START, lags_name


class Symbols:
    """Makes each placeholder on first use, so that unused columns are never read.

    Attributes
    ----------
    columns : the placeholders of the data's columns, and of those that we derive.
    from_tables : those of the columns of `covariates` and of `events`, under these two names.
    axes : for each of the user's columns, the order that the model has its elements in.
    headers : for each column of the data, what the table calls it.
    whole : the placeholders whose values are whole numbers, so that they may index.
    integers : those among them that were stored as integers.
    unit : in a panel, the unit's position, under the name of the argument.
    lags : how many of its last values each observed variable has.
    """

    def __init__(
        self,
        table: Table,
        side_tables: Mapping[str, SideTable],
        coordinates: Coordinates,
        *,
        whole_times: bool,
        by: str | None,
    ) -> None:
        self.table, self._side_tables, self._coordinates = table, side_tables, coordinates
        self.lags: dict[str, int] = {}
        self.columns: dict[str, Tensor] = {}
        self.from_tables: dict[str, dict[str, Tensor]] = {"covariates": {}, "events": {}}
        self.axes: dict[str, list[Axis]] = {}
        self.headers: dict[str, Any] = {}
        self.t, self.dt = pt.dscalar("t"), pt.dscalar("dt")
        self.whole: set[Tensor] = {self.t} if whole_times else set()
        self.unit = {} if by is None else {by: pt.dscalar(by)}
        self.whole.update(self.unit.values())
        self.integers = set(self.whole)

    def headings(self) -> list[Any]:
        """The names that the tables and the unit take up."""
        others = (name for side in self._side_tables.values() for name in side.table.columns)
        return [*(() if self.table.is_bare else self.table.columns), *others, *self.unit]

    def has_column(self, name: str) -> bool:
        return self.table.is_bare or self.table.header(name) is not None

    def argument(self, name: str) -> Tensor:
        for observed in (key for key in self.lags if lags_name(key) == name):
            return self._lags_of(observed)
        tables = {"data": self.table} | {k: side.table for k, side in self._side_tables.items()}
        found = {option: table.header(name) for option, table in tables.items()}
        exact = [option for option, header in found.items() if header == name]
        first, *others = exact or [k for k, header in found.items() if header] or ["data"]
        if others:
            raise ValueError(f"{name!r} is a column of both {first} and {others[0]}. Drop one.")
        return self.column(name) if first == "data" else self._from_table(first, name)

    def column(self, name: str, declared: Mapping[str, pd.Index] | None = None) -> Tensor:
        """Of the data. `declared` has the labels along the dims of an observed variable."""
        table = self.table
        if name in self.columns and not declared:
            return self.columns[name]
        header = next(iter(table.columns)) if table.is_bare else table.header(name)
        self.axes[name] = self._order_of_elements(name, table.axes.get(header, []), declared)
        values = table.numbers(name, self.axes[name])
        if name not in self.columns:
            kind = stored_kind(name, table.columns[header])
            dtype = "bool" if kind == "b" else "float64"
            symbol = self.columns[name] = pt.tensor(name, dtype=dtype, shape=values.shape[1:])
            self.headers[name] = header
            if is_whole(values[~np.isnan(values)]):
                self.whole.add(symbol)
                self.integers.update([symbol] if kind == "i" else [])
        return self.columns[name]

    def derived(self, name: str, shape: Shape = ()) -> Tensor:
        """A column of our own."""
        return self.columns.setdefault(name, pt.tensor(shape=shape))

    def is_first_step(self, start: str = ROW_START) -> Tensor:
        """Of those that lead to a row: it starts less than half a step after the row before."""
        return self.t - self.dt < self.derived(start) + self.dt / 2

    def is_last_step(self) -> Tensor:
        return self.t > self.derived(ROW_END) - self.dt / 2

    def _from_table(self, option: str, name: str) -> Tensor:
        if name not in self.from_tables[option]:
            side = self._side_tables[option]
            given = side.table.axes.get(side.table.header(name), [])
            self.axes[name] = self._order_of_elements(name, given, None)
            values = side.numbers(name, self.axes[name])
            symbol = self.from_tables[option][name] = pt.tensor(name, shape=values.shape[1:])
            if option == "events" and is_whole(values[~np.isnan(values)]):
                self.whole.add(symbol)
        return self.from_tables[option][name]

    def _order_of_elements(
        self, name: str, given: list[Axis], declared: Mapping[str, pd.Index] | None
    ) -> list[Axis]:
        """The model's where it has one. Otherwise it is this table's, which later ones follow."""
        last = [Axis(*entry) for entry in (declared or {}).items()]
        wanted = [Axis()] * (len(given) - len(last)) + last
        if given:
            wanted = completed(f"Column {name!r}", wanted, given, self._coordinates)
        pairs = zip_longest(wanted, given, fillvalue=Axis())
        return [own if axis.labels is None else axis for axis, own in pairs]

    def _lags_of(self, observed: str) -> Tensor:
        name, column = lags_name(observed), self.column(observed)
        if name not in self.columns:
            shape = (self.lags[observed], *column.type.shape)
            self.columns[name] = pt.tensor(name, dtype=column.dtype, shape=shape)
            for kind in (self.whole, self.integers):
                kind.update([self.columns[name]] if column in kind else [])
        return self.columns[name]


@dataclass(frozen=True)
class Arguments:
    """What one function may ask for: time, the columns, and `given`, such as the states."""

    symbols: Symbols
    given: Mapping[str, Tensor]

    @property
    def names(self) -> list[str]:
        symbols = self.symbols
        columns = [name for name in symbols.headings() if isinstance(name, str)]
        return list(
            dict.fromkeys([*columns, *map(lags_name, symbols.lags), "t", "dt", *self.given])
        )

    def has_column_like(self, name: str) -> bool:
        headings = (x for x in self.symbols.headings() if x not in self.symbols.unit)
        return any(isinstance(x, str) and plain_name(x) == plain_name(name) for x in headings)

    def get(self, name: str) -> Tensor:
        others = {"t": self.symbols.t, "dt": self.symbols.dt, **self.symbols.unit, **self.given}
        return others[name] if name in others else self.symbols.argument(name)
