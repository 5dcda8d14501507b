"""One column of the data as float64, or an error that names the row in the way."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ssm_gpo._types import Array

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII | re.I)


def parse_number(cell: Any) -> float | None:
    """The cell's value; NaN if it is missing; None if it is not plainly a number."""
    if isinstance(cell, str):
        text = cell.strip()
        if not text:
            return np.nan
        return float(text) if _NUMBER.fullmatch(text) else None
    if cell is None or cell is pd.NA or cell is np.ma.masked:
        return np.nan
    return float(cell) if isinstance(cell, Real | Decimal | np.bool_) else None


def numeric_column(name: str, column: Any, index: pd.Index | None) -> Array:
    """A private float64 copy with NaN for every kind of missing value."""
    cells = _cells(name, column)
    if cells.dtype.kind in "biuf":
        values = cells.astype(float)
    elif cells.dtype.kind in "OUT":
        parsed = np.frompyfunc(parse_number, 1, 1)(cells.astype(object))
        remedy = (
            "which is not a number. Read the file with the right decimal=, thousands= and "
            "na_values=, or write NaN for a missing value"
        )
        refuse_cells(name, np.equal(parsed, np.array(None)), cells, index, remedy)
        values = parsed.astype(float)
    else:
        raise ValueError(f"Column {name!r} holds {cells.dtype} values. Convert it to numbers.")
    remedy = "which is infinite. Correct it, or write NaN for a missing observation"
    refuse_cells(name, np.isinf(values), values, index, remedy)
    return values


def stored_kind(name: str, column: Any) -> str:
    """NumPy's letter for booleans, integers or floats, whatever container holds them."""
    cells = _cells(name, column)
    if cells.dtype.kind == "O":
        cells = np.array(cells.tolist())
    return {"b": "b", "i": "i", "u": "i"}.get(cells.dtype.kind, "f")


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is np.ma.masked or (np.ndim(cell) == 0 and bool(pd.isna(cell)))


def check_counts(name: str, values: Array, index: pd.Index, *, may_be_negative: bool) -> None:
    remedy = (
        "but its distribution gives whole numbers. "
        "Correct the value, or use a continuous distribution"
    )
    refuse_cells(name, np.abs(values - np.round(values)) > 0, values, index, remedy)
    if not may_be_negative:
        remedy = "but a count cannot be negative. If that is a code for missing, write NaN"
        refuse_cells(name, values < 0, values, index, remedy)


def check_complete(name: str, values: Array, index: pd.Index | None) -> None:
    remedy = "but a covariate cannot have gaps. Fill them, for example with interpolate()"
    refuse_cells(name, np.isnan(values), values, index, remedy)


def refuse_cells(name: str, bad: Array, cells: Array, index: pd.Index | None, remedy: str) -> None:
    if not bad.any():
        return
    position = tuple(np.argwhere(bad)[0])
    row, cell = int(position[0]), cells[position]
    shown = cell.item() if isinstance(cell, np.generic) else cell
    label = f" (time {index[row]})" if index is not None and row < len(index) else ""
    others = f" There are {bad.sum() - 1} more like it." if bad.sum() > 1 else ""
    raise ValueError(f"Column {name!r} has {shown!r} in row {row}{label}, {remedy}.{others}")


def with_lags_of(values: Array, column: Array) -> Array:
    """One unit's column of lags for other values. What came before its first row stays."""
    column = column.copy()
    for lag in range(1, column.shape[1] + 1):
        column[lag:, lag - 1] = values[:-lag]
    return column


def _cells(name: str, column: Any) -> Array:
    if isinstance(column, pd.DataFrame) and list(column.columns).count(name) > 1:
        raise ValueError(f"data has more than one column named {name!r}. Drop or rename one.")
    if hasattr(column, "owner") and hasattr(column, "eval"):
        raise ValueError(
            f"Column {name!r} is symbolic. Pass its values; pm.Data is for use inside the "
            "functions."
        )
    if isinstance(column, np.ma.MaskedArray):
        cells = np.where(np.ma.getmaskarray(column), np.nan, column.data.astype(object))
    elif isinstance(column, list | tuple):
        cells = np.array(column, dtype=object)
    else:
        cells = np.asarray(column)
    if cells.ndim == 0:
        raise ValueError(f"Column {name!r} is a single value. Give one value for each row.")
    is_nested = cells.dtype == object and cells.ndim == 1 and cells.size and np.ndim(cells[0])
    if is_nested:
        if len({np.shape(cell) for cell in cells}) > 1:
            raise ValueError(f"The rows of column {name!r} differ in length. Pad them with NaN.")
        return np.array([list(cell) for cell in cells], dtype=object)
    return cells
