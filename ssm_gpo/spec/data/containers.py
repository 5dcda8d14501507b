"""The containers that a table may come in, each read by its names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr

from ssm_gpo._errors import warn
from ssm_gpo.spec.data.labels import Axis, axes_of
from ssm_gpo.spec.data.table import TIME_NAMES, Table


def as_table(data: Any, *, time: Any = None, by: Any = None) -> Table:
    """`time` and `by` say which dimensions are the rows, if the data has dimensions."""
    data = _familiar(data)
    if isinstance(data, pd.DataFrame):
        return Table({name: data[name] for name in data.columns}, data.index)
    if isinstance(data, pd.Series):
        return Table({data.name: data}, data.index, is_bare=True)
    if isinstance(data, xr.DataArray):
        return _from_array(data, time, by)
    if isinstance(data, xr.Dataset):
        return _from_dataset(data, time, by)
    if isinstance(data, Mapping):
        return _from_mapping(data, time, by)
    if (series := nw.from_native(data, series_only=True, pass_through=True)) is not data:
        return Table({series.name or None: _from_narwhals(series)}, is_bare=True)
    if isinstance(data, list | tuple) or hasattr(data, "__array__"):
        return Table({None: data}, is_bare=True)
    raise TypeError(
        "data must be a DataFrame, a Series, an xarray Dataset, a dict of arrays or an array, "
        f"not {type(data).__name__}. To use a file, read it with pandas first."
    )


def _familiar(data: Any) -> Any:
    """Any other table with named columns, as a dict of them or as a frame of pandas'."""
    if isinstance(data, pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset | Mapping):
        return data
    if isinstance(data, xr.DataTree):
        return data.to_dataset()
    if isinstance(data, list | tuple) and data and all(isinstance(x, Mapping) for x in data):
        return pd.DataFrame(data).to_dict("list")
    if names := getattr(getattr(data, "dtype", None), "names", None):
        return {name: data[name] for name in names}
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return _familiar(frame.collect().to_native())
    if isinstance(frame, nw.DataFrame):
        if frame.implementation.is_pandas_like() or _remembers_an_index(frame):
            return frame.to_pandas()
        return {name: _from_narwhals(frame[name]) for name in frame.columns}
    if hasattr(data, "__arrow_c_stream__") and hasattr(getattr(data, "schema", None), "names"):
        return _familiar(nw.from_arrow(data, backend="pyarrow").to_native())
    return data


def _remembers_an_index(frame: Any) -> bool:
    """An Arrow table that was made from pandas notes which of its columns were the index."""
    return frame.implementation.is_pyarrow() and bool(frame.to_native().schema.pandas_metadata)


def _from_narwhals(column: Any) -> Any:
    dtype = column.dtype
    if dtype == nw.Datetime and dtype.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(dtype.time_zone)
    is_plain = dtype.is_float() or dtype in (nw.Datetime, nw.Duration)
    if is_plain or ((dtype.is_integer() or dtype == nw.Boolean) and not column.null_count()):
        return column.to_numpy()
    return np.fromiter(column.to_list(), dtype=object, count=len(column))


def _from_mapping(data: Mapping[Any, Any], time: Any, by: Any) -> Table:
    """A column may be a table itself, with one of its own columns for each element."""
    columns: dict[Any, Any] = {}
    indexes: dict[Any, Any] = {}
    axes: dict[Any, list[Axis]] = {}
    # As from `DataFrame.to_dict()`. Among other columns, a dict may be a note that nothing reads.
    are_dicts = all(isinstance(column, Mapping) for column in data.values())
    for name, given in data.items():
        column = given if isinstance(given, list | tuple | np.ndarray) else _familiar(given)
        if isinstance(column, Mapping) and _is_table(column):
            column = pd.DataFrame(column)
        elif isinstance(column, Mapping) and are_dicts:
            column = pd.Series(column)
            indexes[name] = column.index
        elif isinstance(column, pd.Series | pd.DataFrame):
            indexes[name] = column.index
        if isinstance(column, pd.DataFrame):
            column, (_, *axes[name]) = axes_of(column)
        elif isinstance(column, xr.DataArray) and column.ndim:
            own = as_table(column, time=time, by=by)
            indexes[name], axes[name] = own.index, own.axes[column.name]
            column = own.columns[column.name]
        elif (series := nw.from_native(column, series_only=True, pass_through=True)) is not column:
            column = column if isinstance(column, pd.Series) else _from_narwhals(series)
        columns[name] = column
    if not indexes:
        return Table(columns, axes=axes)
    (first_name, first), *others = indexes.items()
    for name, index in (entry for entry in others if not first.equals(entry[1])):
        is_comparable = len(index) == len(first) and index.is_unique and first.is_unique
        if not is_comparable or np.any((rows := index.get_indexer(first)) < 0):
            raise ValueError(
                f"Columns {first_name!r} and {name!r} have different indexes, so their rows "
                "cannot be matched. Align them first, for example with pd.concat(axis=1)."
            )
        columns[name] = columns[name].take(rows, axis=0)
    return Table(columns, first, axes=axes)


def _is_table(columns: Mapping[Any, Any]) -> bool:
    is_plain = all(isinstance(x, list | tuple | np.ndarray | pd.Index) for x in columns.values())
    return is_plain and len({len(x) for x in columns.values()}) == 1


def _from_array(array: xr.DataArray, time: Any, by: Any) -> Table:
    """It is a single column, so a coordinate that has the time or the unit joins the index."""
    table = _from_dataset(array.to_dataset(name="/values"), time, by)
    if "/values" not in table.columns:
        raise ValueError("data is a single value. Give one value for each row.")
    frame = pd.DataFrame(index=table.index)
    for name in (x for x in table.columns if x in (by, time)):
        frame = frame.set_index(table.as_index(name), append=True)
    columns, axes = ({array.name: x["/values"]} for x in (table.columns, table.axes))
    return replace(table, columns=columns, index=frame.index, is_bare=True, axes=axes)


def _from_dataset(dataset: xr.Dataset, time: Any, by: Any) -> Table:
    rows = _time_dimension(dataset, time, by)
    if isinstance(by, str) and by in dataset.sizes and by != rows:
        dataset, rows = _stacked(dataset, rows, by), "/row"
    index = dataset.get_index(rows)
    if by is not None and rows not in dataset.coords:
        # A dimension with no coordinate only numbers the rows of a long table.
        index = index.rename(None)
    columns, axes = {}, {}
    for name, array in {**dataset.coords, **dataset.data_vars}.items():
        if rows in array.dims and name not in (rows, *index.names):
            column, (_, *axes[str(name)]) = axes_of(array.transpose(rows, ...))
            # A zone, and the order of categories, are lost in a plain array.
            is_plain = array.ndim > 1 or isinstance(array.dtype, np.dtype)
            columns[str(name)] = column if is_plain else pd.Index(array.data)
    return Table(columns, index, axes=axes, has_dimensions=True)


def _time_dimension(dataset: xr.Dataset, time: Any, by: Any) -> Any:
    if isinstance(time, str) and time in dataset.variables:
        dims = [dim for dim in dataset[time].dims if dim != by] or dataset[time].dims
        if len(dims) == 1:
            return dims[0]
    dated = [
        dim
        for dim, index in dataset.indexes.items()
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex)
    ]
    for dim in (time, *TIME_NAMES, *dated):
        if isinstance(dim, str) and dim in dataset.sizes:
            return dim
    others = ([dim for dim in x.dims if dim != by] for x in dataset.data_vars.values())
    if len(leading := {own[0] for own in others if own}) != 1:
        raise ValueError("It is not clear which dimension of data is time. Name it with time=.")
    return leading.pop()


def _stacked(dataset: xr.Dataset, time: Any, by: str) -> xr.Dataset:
    """A grid over times and units, as a long table."""
    cells = [x.notnull() for x in dataset.data_vars.values() if {time, by} <= set(x.dims)]
    has_value = sum(x.any([dim for dim in x.dims if dim not in (time, by)]) for x in cells)
    if not np.all(has_value):
        warn(
            f"The table has cells over {time!r} and {by!r} with nothing in them, which are taken "
            "for rows of missing values. If a unit has no such rows, pass "
            "to_dataframe().dropna(how='all'); if it has, pass to_dataframe()."
        )
    return dataset.stack({"/row": (by, time)})
