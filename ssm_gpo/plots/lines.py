"""States and data as one line over time for each element and unit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ssm_gpo._errors import warn
from ssm_gpo._types import Array, Trace
from ssm_gpo.spec.data.labels import locate_labels
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.elements import choose, elements
from ssm_gpo.traces.labels import SAMPLE_DIMS

# Of a panel, so many units are drawn unless some are chosen.
_FIRST_UNITS = 4
# A whole-numbered state with more values than this is a count, and is drawn as a band.
MOST_VALUES = 8


class Line(NamedTuple):
    times: xr.DataArray
    values: Array
    # Its position in a panel.
    unit: int | None = None
    # For a discrete state, the probability of each of its values over time.
    chances: dict[Any, Array] | None = None


def bands_of(
    dataset: xr.Dataset, var_names: str | Sequence[str] | None, units: Any
) -> dict[str, Line]:
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(
            "Pass the result of ssm.filter_states, smooth_states, simulate or forecast first, "
            f"not {type(dataset).__name__}."
        )
    if units is not None and not any("by" in array.attrs for array in dataset.data_vars.values()):
        warn("units has no effect, since this result is not of a panel.")
    found, copies = dict[str, Line](), set[str]()
    for array in dataset.data_vars.values():
        if array.dims[:2] == SAMPLE_DIMS and array.ndim > 2:
            lines = _lines(array, 2, units)
            copies |= lines.keys() if array.attrs.get("lagged_copy") else set()
            own = _probabilities(dataset, array, units)
            for label, line in lines.items():
                chances = {value: x[label].values for value, x in own.items()}
                found[label] = line._replace(chances=chances or _frequencies(array, line))
    return {k: found[k] for k in choose(found, var_names) if var_names or k not in copies}


def _probabilities(
    dataset: xr.Dataset, draws: xr.DataArray, units: Any
) -> dict[Any, dict[str, Line]]:
    """The filter's own, if there are any: for each value of a state, the lines of its elements."""
    table = dataset.get(f"{draws.name}_probability")
    if table is None or len(table) > MOST_VALUES:
        return {}
    values = table[table.dims[0]].values
    return {x: _lines(table[i].rename(draws.name), 0, units) for i, x in enumerate(values)}


def _frequencies(draws: xr.DataArray, line: Line) -> dict[Any, Array] | None:
    # An unbalanced panel holds even counts as floats, and a single path is clearer as it is.
    is_whole = draws.dtype.kind in "biu" or (draws.attrs.get("by") and np.all(line.values % 1 == 0))
    values = np.unique(line.values if is_whole and line.values[..., 0].size > 1 else [])
    if not 0 < len(values) <= MOST_VALUES:
        return None
    return {int(value): np.mean(line.values == value, axis=(0, 1)) for value in values}


def observed_of(idata: Trace | None, units: Any) -> dict[str, Line]:
    if idata is None:
        return {}
    return {
        label: line
        for array in read_groups(idata, "observed_data")["observed_data"].data_vars.values()
        if array.ndim and array.dims[0] != f"{array.name}_dim_0"
        for label, line in _lines(array, 0, units).items()
    }


def _lines(array: xr.DataArray, time_axis: int, units: Any) -> dict[str, Line]:
    time, by = array.dims[time_axis], array.attrs.get("by")
    if by not in array.dims:
        return {k: Line(array[time], x) for k, x in elements(array, time_axis + 1).items()}
    labels, lines = array.get_index(by), dict[str, Line]()
    chosen = labels[:_FIRST_UNITS] if units is None else [units] if np.ndim(units) == 0 else units
    for position in locate_labels(chosen, labels, "units has").tolist():
        own = array.isel({by: [position]}).dropna(time, how="all")
        # Where units share few times, the rows are numbered and each has its time.
        times = next((x[:, 0] for x in own.coords.values() if x.dims == (time, by)), own[time])
        found = elements(own, time_axis + 1) if own.size else {}
        lines |= {label: Line(times, x, position) for label, x in found.items()}
    return lines
