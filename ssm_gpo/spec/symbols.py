"""The symbolic arguments that the user's functions may ask for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ssm_gpo._errors import plain_name
from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.data.columns import numeric_column, stored_kind
from ssm_gpo.spec.data.covariate_table import CovariateTable
from ssm_gpo.spec.data.table import Table
from ssm_gpo.spec.names import ROW_START, lags_name
from ssm_gpo.spec.whole import is_whole


class Symbols:
    """Makes each placeholder on first use, so that unused columns are never read.

    Attributes
    ----------
    whole : the placeholders whose values are whole numbers, so that they may index.
    integers : those among them that were stored as integers.
    unit : in a panel, the unit's position, under the name of the argument.
    headers : for each column in use, what the data calls it.
    lags : how many of its last values each observed variable has.
    interpolated : the columns of `covariates`.
    """

    def __init__(
        self, table: Table, *, whole_times: bool, by: str | None, covariates: CovariateTable | None
    ) -> None:
        self.table, self.covariates = table, covariates
        self.lags: dict[str, int] = {}
        self.interpolated: dict[str, Tensor] = {}
        self.values: dict[str, Array] = {}
        self.columns: dict[str, Tensor] = {}
        self.headers: dict[str, Any] = {}
        self.t, self.dt = pt.dscalar("t"), pt.dscalar("dt")
        self.whole: set[Tensor] = {self.t} if whole_times else set()
        self.unit = {} if by is None else {by: pt.dscalar(by)}
        self.whole.update(self.unit.values())
        self.integers = set(self.whole)

    def headings(self) -> list[Any]:
        """The names that the tables and the unit take up."""
        others = () if self.covariates is None else self.covariates.table.columns
        return [*(() if self.table.is_bare else self.table.columns), *others, *self.unit]

    def has_column(self, name: str) -> bool:
        return self.table.is_bare or self.table.header(name) is not None

    def names_among(self, graph: Collection[Tensor]) -> list[str]:
        """Of the users' own columns."""
        own = {name: self.columns[name] for name in self.values} | self.interpolated
        return [name for name, symbol in own.items() if symbol in graph]

    def argument(self, name: str) -> Tensor:
        for observed in (key for key in self.lags if lags_name(key) == name):
            return self._lags_of(observed)
        own = None if self.table.is_bare else self.table.header(name)
        other = self.covariates and self.covariates.table.header(name)
        if self.covariates is None or other is None or (own == name and other != name):
            return self.column(name)
        if own is not None and (own == name or other != name):
            raise ValueError(f"{name!r} is a column of both data and covariates. Drop one.")
        if name not in self.interpolated:
            shape = self.covariates.column(name).shape[1:]
            self.interpolated[name] = pt.tensor(name, shape=shape)
        return self.interpolated[name]

    def is_first_step(self) -> Tensor:
        """Of those that lead to a row: it starts less than half a step after the row before."""
        start = self.columns.setdefault(ROW_START, pt.dscalar())
        return self.t - self.dt < start + self.dt / 2

    def _lags_of(self, observed: str) -> Tensor:
        name, column = lags_name(observed), self.column(observed)
        if name not in self.columns:
            shape = (self.lags[observed], *column.type.shape)
            self.columns[name] = pt.tensor(name, dtype=column.dtype, shape=shape)
            for kind in (self.whole, self.integers):
                kind.update([self.columns[name]] if column in kind else [])
        return self.columns[name]

    def column(self, name: str) -> Tensor:
        if name not in self.columns:
            table = self.table
            header = next(iter(table.columns)) if table.is_bare else table.header(name)
            values = numeric_column(name, table.columns[header], table.index)
            kind = stored_kind(name, table.columns[header])
            dtype = "bool" if kind == "b" else "float64"
            symbol = self.columns[name] = pt.tensor(name, dtype=dtype, shape=values.shape[1:])
            self.values[name], self.headers[name] = values, header
            if is_whole(values[~np.isnan(values)]):
                self.whole.add(symbol)
                self.integers.update([symbol] if kind == "i" else [])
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
