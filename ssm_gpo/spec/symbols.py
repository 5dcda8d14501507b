"""The symbolic arguments that the user's functions may ask for."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pytensor.tensor as pt

from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.columns import numeric_column
from ssm_gpo.spec.table import Table


def is_whole(values: Array) -> bool:
    return bool(np.all((values == np.round(values)) & (np.abs(values) < 2**53)))


class Symbols:
    """Makes each placeholder on first use, so that unused columns are never read."""

    def __init__(self, table: Table, *, whole_times: bool) -> None:
        self.table = table
        self.values: dict[str, Array] = {}
        self.columns: dict[str, Tensor] = {}
        # Whole numbers are integers, however they were stored, so that they can index.
        self.t = pt.scalar("t", dtype="int64" if whole_times else "float64")
        self.dt = pt.scalar("dt", dtype="float64")

    def column(self, name: str, source: object = None) -> Tensor:
        if name not in self.columns:
            raw = self.table.columns[source if self.table.is_bare else name]
            values = self.values[name] = numeric_column(name, raw, self.table.index)
            dtype = "int64" if is_whole(values[~np.isnan(values)]) else "float64"
            self.columns[name] = pt.tensor(name, dtype=dtype, shape=values.shape[1:])
        return self.columns[name]

    def arguments(self, states: Mapping[str, Tensor]) -> dict[str, Callable[[], Tensor]]:
        names = [] if self.table.is_bare else [n for n in self.table.columns if isinstance(n, str)]
        makers: dict[str, Callable[[], Tensor]] = {n: partial(self.column, n) for n in names}
        for name, symbol in {"t": self.t, "dt": self.dt, **states}.items():
            makers[name] = partial(lambda symbol: symbol, symbol)
        return makers
