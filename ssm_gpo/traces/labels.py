"""Arrays as xarray data with the model's dimensions and the data's own times."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ssm_gpo._types import Array, Shape
from ssm_gpo.spec.data.labels import LABELLED, Axis, aligned, as_labels
from ssm_gpo.spec.graphs.questions import is_data
from ssm_gpo.spec.graphs.whole import is_whole
from ssm_gpo.spec.names import AMOUNT, is_storable
from ssm_gpo.spec.origin import records
from ssm_gpo.spec.series import Series, find_series
from ssm_gpo.spec.time.parsing import is_cftime, period_starts
from ssm_gpo.traces.unit_grid import UnitGrid

SAMPLE_DIMS = ("chain", "draw")


class Labels:
    """With several series, each one's variables and time dimension are named "series::name"."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model.root
        self.series = [series for series, _ in find_series(self._model)]

    def variables(self, values: Mapping[str, Any], leading: Sequence[str] = ()) -> xr.Dataset:
        """Variables of the model. Their arrays have the `leading` dimensions first."""
        arrays, coords = {}, dict[str, Any]()
        for name, value in values.items():
            value = np.asarray(value)
            named = self._model.named_vars_to_dims.get(name, ())
            named = named if len(named) == value.ndim - len(leading) else ()
            axes = {dim: self._model.coords.get(dim) for dim in named}
            own = _coordinates(name, value, dict.fromkeys(leading), axes)
            arrays[name], coords = (list(own), value), own | coords
        return xr.Dataset(arrays, coords)

    def axes(self, name: str, shape: Shape) -> list[pd.Index]:
        """The coordinates along each axis of a variable of the model, as a trace has them."""
        array = self.variables({name: np.empty(shape)})[name]
        return [array.get_index(dim) for dim in array.dims]

    def in_order(self, subject: str, name: str, value: Any, leading: int = 0) -> Any:
        """A value for the model's variable `name`, with any labels of its own matched.

        `subject` says what it is, for messages. So many `leading` axes stay as they are.
        """
        model = self._model
        if name not in model.named_vars or not isinstance(value, LABELLED):
            return value
        dims = model.named_vars_to_dims.get(name) or [None] * model[name].ndim
        axes = [Axis(dim, as_labels(model.coords.get(dim))) for dim in dims]
        of_columns = {k: x for series in self.series for k, x in series.element_labels.items()}
        return aligned(subject, value, axes, of_columns | model.coords, leading)

    def name(self, series: Series, name: str) -> str:
        return name if len(self.series) == 1 else f"{series.name}::{name}"

    def time_dim(self, series: Series) -> str:
        taken = {*self._model.named_vars, *self._model.coords, *series.states, *series.columns}
        taken |= {*series.interpolated.names} if series.interpolated else set()
        taken |= {*series.source.needs.events} if series.source else set()
        options = (series.timeline.index.name, "time", "time_index", f"{series.name}_time")
        dim = next(o for o in options if isinstance(o, str) and is_storable(o) and o not in taken)
        return self.name(series, dim)

    def over_time(
        self,
        series: Series,
        values: Mapping[str, Array],
        leading: Sequence[str] = (),
    ) -> xr.Dataset:
        """States, columns or diagnostics, with `leading` dimensions, then time, then any units."""
        if (is_shown := series.timeline.is_shown) is not None:
            values = {k: x.compress(is_shown, axis=len(leading)) for k, x in values.items()}
            series = series.shown
        time, panel = self.time_dim(series), series.panel
        first: dict[str, Any] = {**dict.fromkeys(leading), time: series.timeline.index}
        if panel is not None:
            grid = UnitGrid.of(panel)
            first |= {time: grid.index, panel.by: panel.labels}
            values = {name: grid.spread(x, len(leading)) for name, x in values.items()}
        arrays = {}
        for name, value in values.items():
            key = self.name(series, name)
            axes = series.axes.get(name, {})
            axes = {
                self.name(series, d) if d not in self._model.coords else d: axes[d] for d in axes
            }
            attrs: dict[str, Any] = {"lagged_copy": 1} if name in series.copies else {}
            attrs |= {} if panel is None else {"by": panel.by}
            arrays[key] = _array(key, value, first, axes).assign_attrs(attrs)
        if panel is None or grid.has_times or not arrays:
            return xr.Dataset(arrays)
        times = grid.spread(storable(series.timeline.index)[0], 0)
        by_row = xr.Dataset(arrays).assign_coords({f"{time}_of_row": ((time, panel.by), times)})
        return by_row.rename({time: f"{time}_row", f"{time}_of_row": time})

    def over_rows(self, series: Series, name: str, values: Array, rows: Array) -> xr.Dataset:
        """Draws of one number for each of these rows, with no empty cell, which ArviZ would count.

        Unless a panel's rows fill its grid, they lie along one dimension.
        """
        rows, series = series.timeline.next_shown[rows], series.shown
        time, panel = self.time_dim(series), series.panel
        index, leading = series.timeline.index[rows], dict.fromkeys(SAMPLE_DIMS)
        if panel is None:
            return xr.Dataset({name: _array(name, values, leading | {time: index}, {})})
        grid = UnitGrid.of(panel)
        if grid.has_times and len(rows) == len(grid.index) * grid.n_units:
            dims = leading | {time: grid.index, panel.by: panel.labels}
            return xr.Dataset({name: _array(name, grid.spread(values, len(leading)), dims, {})})
        dim, units = self.name(series, "row"), panel.labels[panel.positions[rows]]
        coords = {f"{time}_of_row": index, self.name(series, f"{panel.by}_of_row"): units}
        array = _array(name, values, leading | {dim: rows}, {})
        return xr.Dataset({name: array}, {k: (dim, *storable(x)) for k, x in coords.items()})

    def data_groups(self) -> dict[str, xr.Dataset]:
        """`observed_data`, and `constant_data` where there are covariates or `pm.Data`."""
        model = self._model
        observed = {
            v.name: model.rvs_to_values[v].eval(mode="FAST_COMPILE") for v in model.observed_RVs
        }
        constant = {name: v.get_value() for name, v in model.named_vars.items() if is_data(v)}
        parts = {
            "observed_data": [self.variables(observed)],
            "constant_data": [self.variables(constant)],
        }
        for series in self.series:
            columns = {
                name: as_declared(values, series.is_count(name))
                for name, values in series.observed.items()
            }
            parts["observed_data"].append(self.over_time(series, columns))
            known = {name: x for name, x in series.covariates.items() if is_storable(name)}
            known |= series.interpolated.at_rows(series.timelines) if series.interpolated else {}
            known |= _amounts_by_row(series)
            parts["constant_data"].append(self.over_time(series, known))
        groups = {
            group: xr.merge(datasets, compat="override", join="exact")
            for group, datasets in parts.items()
        }
        groups["observed_data"].attrs = records(self.series)
        return {
            group: dataset.copy(deep=True) for group, dataset in groups.items() if dataset.data_vars
        }


def _amounts_by_row(series: Series) -> dict[str, Array]:
    """Of each column of events: its total since the data's row before."""
    timeline, totals = series.timeline, {}
    places = np.flatnonzero(timeline.shown_rows)[timeline.next_shown]
    for name in series.source.needs.events if series.source else ():
        totals[name] = np.zeros_like(amounts := series.covariates[AMOUNT.format(name)])
        np.add.at(totals[name], places, amounts)
    return totals


def as_declared(values: Array, is_count: bool) -> Array:
    """Integers for a variable of counts, unless that would change a value, such as NaN."""
    return values.astype(np.int64) if is_count and is_whole(values) else values


def storable(labels: Any) -> tuple[Array, dict[str, str]]:
    """Labels in a type that netCDF holds, and attributes for what the type leaves out."""
    index = pd.Index(labels, tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        return period_starts(index).to_numpy(), {"period": index.freqstr}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        # Local times, unless a change of the clocks repeats one.
        local = index.tz_localize(None)
        if local.is_unique and local.is_monotonic_increasing:
            return local.to_numpy(), {"time_zone": str(index.tz)}
        return index.tz_convert(None).to_numpy(), {"time_zone": "UTC"}
    if len(index) and is_cftime(index[0]):
        # As ordinary dates, which plots can show, unless there is a 30 February.
        with contextlib.suppress(ValueError):
            dates = np.array([date.isoformat() for date in index], dtype="datetime64[us]")
            return dates, {"cftime_calendar": index[0].calendar}
    values = index.to_numpy()
    return values if values.dtype.kind in "biufmM" else np.array(
        [str(x) for x in index], dtype=object
    ), {}


def _array(
    name: str, value: Array, leading: dict[str, Any], axes: Mapping[Any, Any]
) -> xr.DataArray:
    coords = _coordinates(name, value, leading, axes)
    return xr.DataArray(value, coords, list(coords))


def _coordinates(
    name: str, value: Array, leading: dict[str, Any], axes: Mapping[Any, Any]
) -> dict[str, Any]:
    if len(axes) != value.ndim - len(leading) or None in axes:
        axes = {f"{name}_dim_{i}": None for i in range(value.ndim - len(leading))}
    return {
        dim: (dim, *storable(range(length) if labels is None else labels))
        for (dim, labels), length in zip((leading | dict(axes)).items(), value.shape, strict=True)
    }
