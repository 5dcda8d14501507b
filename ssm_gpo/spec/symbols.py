"""The symbolic arguments that the user's functions may ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.data.columns import numeric_column, stored_kind
from ssm_gpo.spec.data.table import Table
from ssm_gpo.spec.whole import is_whole


class Symbols:
    """Makes each placeholder on first use, so that unused columns are never read.

    Attributes
    ----------
    whole : the placeholders whose values are whole numbers, so that they may index.
    integers : those among them that were stored as integers.
    unit : in a panel, the unit's position, under the name of the argument.
    headers : for each column in use, what the data calls it.
    """

    def __init__(self, table: Table, *, whole_times: bool, by: str | None = None) -> None:
        self.table = table
        self.values: dict[str, Array] = {}
        self.columns: dict[str, Tensor] = {}
        self.headers: dict[str, Any] = {}
        self.t, self.dt = pt.dscalar("t"), pt.dscalar("dt")
        self.whole: set[Tensor] = {self.t} if whole_times else set()
        self.unit = {} if by is None else {by: pt.dscalar(by)}
        self.whole.update(self.unit.values())
        self.integers = set(self.whole)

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
        table = self.symbols.table
        columns = [] if table.is_bare else [name for name in table.columns if isinstance(name, str)]
        return list(dict.fromkeys([*columns, "t", "dt", *self.symbols.unit, *self.given]))

    def has_column_like(self, name: str) -> bool:
        return not self.symbols.table.is_bare and self.symbols.table.header(name) is not None

    def get(self, name: str) -> Tensor:
        others = {"t": self.symbols.t, "dt": self.symbols.dt, **self.symbols.unit, **self.given}
        return others[name] if name in others else self.symbols.column(name)
