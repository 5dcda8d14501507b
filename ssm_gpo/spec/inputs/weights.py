"""`weights=`: how many identical units each unit of a panel stands for."""

from typing import Any

import numpy as np

from ssm_gpo._errors import unknown_name
from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import numeric_column, refuse_cells
from ssm_gpo.spec.data.labels import shown
from ssm_gpo.spec.data.table import Table
from ssm_gpo.spec.inputs.units import Units


def read_weights(table: Table, units: Units, name: Any) -> Array | None:
    """One for each of the units' labels, from the column `name`. A unit with no rows has 1."""
    if name is None:
        return None
    if not isinstance(name, str):
        raise TypeError(f"weights must be the name of a column of data, not {type(name).__name__}.")
    if units.by is None:
        raise ValueError("weights counts the units of a panel. Name the units' column with by=.")
    if (header := table.header(name)) is None:
        raise unknown_name(f"weights={name!r} is not a column of data", name, table.columns)
    by_row = numeric_column(name, table.columns[header], table.index)
    if by_row.shape != units.positions.shape:
        raise ValueError(f"The column {name!r} must hold one weight in each row.")
    refuse_cells(name, by_row < 0, by_row, table.index, "but a weight cannot be negative")

    is_given = ~np.isnan(by_row)
    weights = np.ones(len(units.labels))
    weights[units.positions] = np.nan
    weights[units.positions[is_given]] = by_row[is_given]
    for position in np.flatnonzero(np.isnan(weights)):
        raise ValueError(
            f"Column {name!r} has no weight for {units.by} {shown(units.labels[position])}. "
            "Give every unit one."
        )
    differs = is_given & (by_row != weights[units.positions])
    remedy = "but another row of that unit has another weight. Give each unit one weight"
    refuse_cells(name, differs, by_row, table.index, remedy)
    if not weights[units.positions].any():
        raise ValueError(f"There is no observation at all: every weight in {name!r} is zero.")
    return weights
