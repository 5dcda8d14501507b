"""A panel's stacked rows as an array over time and units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ssm_gpo._types import Array
from ssm_gpo.spec.panel import Panel
from ssm_gpo.spec.time.parsing import is_labels

# If each unit has times of its own, a grid of all times grows with the square of the units. It is
# used while it has at most so many cells for each row, or so many in all.
_CELLS_PER_ROW, _FEW_CELLS = 4, 20_000


class UnitGrid(NamedTuple):
    """`index` has every unit's times; or, unless `has_times`, it numbers the rows of each."""

    index: pd.Index
    has_times: bool
    n_units: int
    # For each row.
    places: Array
    positions: Array

    @classmethod
    def of(cls, panel: Panel) -> "UnitGrid":
        rows, n_units = panel.stacked.index, len(panel.labels)
        times = rows.unique() if is_labels(rows) else rows.unique().sort_values()
        if len(times) * n_units <= max(_CELLS_PER_ROW * len(rows), _FEW_CELLS):
            return cls(times, True, n_units, times.get_indexer(rows), panel.positions)
        places = np.concatenate([np.arange(len(own)) for own in panel.timelines.values()])
        if places.max() + 1 == len(times):
            return cls(times, True, n_units, times.get_indexer(rows), panel.positions)
        return cls(pd.RangeIndex(places.max() + 1), False, n_units, places, panel.positions)

    def spread(self, values: Array, axis: int) -> Array:
        """The rows on `axis` become time and units. A cell with no row is NaN."""
        shape = (*values.shape[:axis], len(self.index), self.n_units, *values.shape[axis + 1 :])
        is_full = len(self.places) == len(self.index) * self.n_units
        if values.dtype.kind in "mMO":
            grid = np.full(shape, "" if values.dtype == object else "NaT", dtype=values.dtype)
        else:
            grid = np.empty(shape, values.dtype) if is_full else np.full(shape, np.nan)
        grid[(slice(None),) * axis + (self.places, self.positions)] = values
        return grid
