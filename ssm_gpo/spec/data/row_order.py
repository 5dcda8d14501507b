"""With no index the rows are taken in order. A column that the model ignores may disagree."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_gpo._errors import warn
from ssm_gpo.spec.data.table import Table
from ssm_gpo.spec.data.time_axis import read_time_axis

_NEVER_CYCLIC, _MAYBE_CYCLIC = ("date", "time"), ("t", "year", "month", "week", "day")
_TOTALS = ("total", "totals", "grand total", "sum")


def check_row_order(table: Table) -> None:
    if not table.is_positional or table.is_bare:
        return
    for name, column in table.columns.items():
        shape = getattr(column, "shape", None)
        if not isinstance(shape, tuple) or len(shape) != 1 or shape[0] < 3:
            continue
        cells, plain_name = np.asarray(column), str(name).strip().lower()
        if isinstance(cells[-1], str) and cells[-1].strip().lower() in _TOTALS:
            raise ValueError(
                f"Column {name!r} has {cells[-1]!r} in row {len(cells) - 1}, the last, so that "
                "looks like a row of totals. Drop the row."
            )
        is_time = plain_name in _NEVER_CYCLIC + _MAYBE_CYCLIC or cells.dtype.kind == "M"
        if not is_time or _is_in_order(cells):
            continue
        if _is_in_order(cells[::-1]):
            raise ValueError(
                f"Column {name!r} shows that data runs newest first. Sort it oldest first, and "
                "make that column the index."
            )
        if plain_name in _NEVER_CYCLIC:
            warn(
                f"data has no index, so its rows are taken as they stand, but column {name!r} is "
                "not in increasing order. If it is the time, sort by it and make it the index."
            )


def _is_in_order(cells: Any) -> bool:
    try:
        read_time_axis(pd.Index(cells))
    except (TypeError, ValueError):
        return False
    return True
