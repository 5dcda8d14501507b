"""The containers that `data` may be, read as named columns along one index."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_gpo._errors import plain_name, quoted
from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import is_blank

_TIME_NAMES = ("time", "t", "date")


@dataclass(frozen=True)
class Table:
    """Columns as they were given. Only those that the model uses are ever converted."""

    columns: dict[Any, Any]
    index: pd.Index | None = None
    # A lone array or Series belongs to the one observed variable, whatever its name.
    is_bare: bool = False
    # Dimensions after time, with their labels, for columns that came from xarray.
    axes: dict[Any, dict[str, pd.Index]] = field(default_factory=dict)

    @property
    def is_positional(self) -> bool:
        """Whether the rows have no times of their own."""
        return self.index is None or self.index.equals(pd.RangeIndex(len(self.index)))

    def header(self, name: str) -> Any:
        """The column of this name, or the only one that differs in case or in spaces around it."""
        if name in self.columns:
            return name
        alike = [
            x for x in self.columns if isinstance(x, str) and plain_name(x) == plain_name(name)
        ]
        if len(alike) > 1:
            raise ValueError(
                f"data has no column {name!r}, and each of {quoted(alike)} could be meant. "
                "Rename the right one."
            )
        return alike[0] if alike else None

    def time_column(self) -> pd.Index | None:
        """The column that is named as the time, if there is one."""
        names = [x for name in _TIME_NAMES for x in self.columns if plain_name(x) == name]
        if self.is_bare or not names:
            return None
        column = self.columns[names[0]]
        is_polars = type(column).__module__.startswith("polars")
        return pd.Index(column.to_list() if is_polars else column, name=names[0])


def read_table(data: Any) -> Table:
    table = as_table(data)
    if table.is_positional:
        names = [
            x for x in table.columns if plain_name(x) in ("date", "time") and not table.is_bare
        ]
        times = table.columns[names[0]] if names else None
    else:
        times = table.index
    if times is None or np.ndim(times) != 1 or isinstance(times, pd.MultiIndex):
        return table
    return without_empty_rows(table, np.asarray(times))[0]


def without_empty_rows(table: Table, keys: Array) -> tuple[Table, Array]:
    """Spreadsheets export rows with nothing in them. With a key, such a row is a missing value.

    It returns too which rows are kept.
    """
    is_text = keys.dtype.kind in "OU"
    is_empty = np.array([is_blank(x) for x in keys], bool) if is_text else pd.isna(keys)
    if not is_empty.any():
        return table, ~is_empty
    columns = {
        name: np.asanyarray(column, dtype=object)
        for name, column in table.columns.items()
        if np.shape(np.asanyarray(column, dtype=object))[:1] == is_empty.shape
    }
    for row in np.flatnonzero(is_empty):
        is_empty[row] = all(is_blank(x) for c in columns.values() for x in np.ravel(c[row]))
    if not is_empty.any():
        return table, ~is_empty
    kept = {name: column[~is_empty] for name, column in columns.items()}
    index = None if table.is_positional else pd.Index(table.index)[~is_empty]
    return replace(table, columns=table.columns | kept, index=index), ~is_empty


def as_table(data: Any) -> Table:
    if isinstance(data, pd.DataFrame):
        return Table({name: data[name] for name in data.columns}, data.index)
    if isinstance(data, pd.Series):
        return Table({data.name: data}, data.index, is_bare=True)
    if isinstance(data, xr.DataArray):
        table = _from_dataset(data.to_dataset(name="values"))
        return Table({"values": table.columns["values"]}, table.index, True, table.axes)
    if isinstance(data, xr.Dataset):
        return _from_dataset(data)
    if isinstance(data, Mapping):
        return Table(dict(data), _shared_index(data))
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return Table({column.name: column for column in data.get_columns()})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Table({name: data[name] for name in data.dtype.names})
    if isinstance(data, list | tuple) or hasattr(data, "__array__"):
        return Table({None: data}, is_bare=True)
    raise TypeError(
        "data must be a DataFrame, a Series, an xarray Dataset, a dict of arrays or an array, "
        f"not {type(data).__name__}. To use a file, read it with pandas first."
    )


def _shared_index(columns: Mapping[Any, Any]) -> pd.Index | None:
    indexes = {
        name: as_table(column).index
        for name, column in columns.items()
        if isinstance(column, pd.Series | pd.DataFrame | xr.DataArray)
    }
    if not indexes:
        return None
    (first_name, first), *others = indexes.items()
    for name, index in others:
        if first is not None and not first.equals(index):
            raise ValueError(
                f"Columns {first_name!r} and {name!r} have different indexes, so their rows "
                "cannot be matched. Align them first, for example with pd.concat(axis=1)."
            )
    return first


def _from_dataset(dataset: xr.Dataset) -> Table:
    leading = [variable.dims[0] for variable in dataset.data_vars.values() if variable.ndim]
    dated = [dim for dim, index in dataset.indexes.items() if isinstance(index, pd.DatetimeIndex)]
    candidates = [*_TIME_NAMES, *dated, *set(leading)]
    time = next((dim for dim in candidates if dim in dataset.sizes), None)
    if time is None or (time not in (*_TIME_NAMES, *dated) and len(set(leading)) > 1):
        raise ValueError("It is not clear which dimension of data is time. Name it 'time'.")
    along_time = {
        str(name): variable.transpose(time, ...)
        for name, variable in dataset.variables.items()
        if time in variable.dims and name != time
    }
    axes = {
        name: {str(dim): dataset.get_index(dim) for dim in variable.dims[1:]}
        for name, variable in along_time.items()
    }
    columns = {name: variable.values for name, variable in along_time.items()}
    return Table(columns, dataset.get_index(time), axes=axes)
