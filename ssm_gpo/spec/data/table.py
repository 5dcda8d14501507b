"""Named columns along one index, which is what every container becomes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssm_gpo._errors import plain_name, quoted
from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import is_blank, numeric_column
from ssm_gpo.spec.data.labels import Axis, reordered

# What a column or a dimension of times is called, in order of preference.
TIME_NAMES = ("time", "t", "date")


@dataclass(frozen=True)
class Table:
    """Columns as they were given. Only those that the model uses are ever converted."""

    columns: dict[Any, Any]
    index: pd.Index | None = None
    # A lone array or Series belongs to the one observed variable, whatever its name.
    is_bare: bool = False
    # The axes after time, for columns that have labels along them.
    axes: dict[Any, list[Axis]] = field(default_factory=dict)
    # Whether results take their dimensions from those axes, as they do from an xarray Dataset's.
    has_dimensions: bool = False

    @property
    def is_positional(self) -> bool:
        """Whether the rows have no times of their own."""
        return self.index is None or self.index.equals(pd.RangeIndex(len(self.index)))

    def alike(self, name: str) -> list[Any]:
        """The column of this name, or else all that differ only in case or in spaces around it."""
        if self.is_bare:
            return []
        if name in self.columns:
            return [name]
        return [x for x in self.columns if isinstance(x, str) and plain_name(x) == plain_name(name)]

    def header(self, name: str) -> Any:
        """The only such column, or None."""
        if len(alike := self.alike(name)) > 1:
            raise ValueError(
                f"data has no column {name!r}, and each of {quoted(alike)} could be meant. "
                "Rename the right one."
            )
        return alike[0] if alike else None

    def has(self, name: str) -> bool:
        """As a column, or as a level of the index."""
        return name in getattr(self.index, "names", ()) or bool(self.alike(name))

    def numbers(self, name: str, axes: list[Axis]) -> Array:
        """The column for the model's variable `name`, with its elements in the order of `axes`."""
        header = next(iter(self.columns)) if self.is_bare else self.header(name)
        values = numeric_column(name, self.columns[header], self.index)
        return reordered(f"Column {name!r}", values, self.axes.get(header, []), axes)

    def is_along_rows(self, header: Any, n_rows: int) -> bool:
        """Whether it has a single cell in each row. A dict may hold other things too."""
        column = self.columns[header]
        if isinstance(column, list | tuple | range):
            return len(column) == n_rows and np.ndim(column[0]) == 0
        return isinstance(shape := getattr(column, "shape", None), tuple) and shape == (n_rows,)

    def as_index(self, header: Any) -> pd.Index:
        column = self.columns[header]
        if np.ndim(column) != 1:
            raise ValueError(f"The column {header!r} must hold one label or time in each row.")
        return pd.Index(column, name=header, tupleize_cols=False)

    def renumbered(self) -> "Table":
        assert self.index is not None
        return replace(self, index=pd.RangeIndex(len(self.index)))

    def take(self, rows: Array, n_rows: int) -> "Table":
        """These of its `n_rows` rows."""

        def taken(column: Any) -> Any:
            if isinstance(column, pd.Series | pd.Index):
                return column.take(rows)
            cells = column if isinstance(column, np.ndarray) else np.asarray(column, dtype=object)
            return cells[rows] if cells.shape[:1] == (n_rows,) else column

        columns = {header: taken(column) for header, column in self.columns.items()}
        index = None if self.index is None or self.is_positional else self.index[rows]
        return replace(self, columns=columns, index=index)


def without_empty_rows(table: Table, keys: pd.Index) -> tuple[Table, Array]:
    """Spreadsheets export rows with nothing in them. With a key, such a row is a missing value.

    It returns too the numbers of the rows that are kept.
    """
    codes, distinct = pd.factorize(keys)
    is_empty = np.array([*map(is_blank, distinct), True] if keys.dtype.kind in "OU" else [])
    is_empty = is_empty[codes] if is_empty.size else codes < 0
    if is_empty.any():
        candidates = np.flatnonzero(is_empty)
        for header, column in table.take(candidates, len(keys)).columns.items():
            if column is not table.columns[header]:
                cells = np.asanyarray(column, dtype=object).reshape(len(candidates), -1)
                is_empty[candidates] &= [all(map(is_blank, row)) for row in cells]
    kept = np.flatnonzero(~is_empty)
    return table.take(kept, len(keys)) if is_empty.any() else table, kept
