"""`plot_states` and `plot_forecast`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ssm_gpo._errors import check_count
from ssm_gpo._types import Array, Trace
from ssm_gpo.plots.canvas import panels, text, time_axis
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.elements import choose, elements
from ssm_gpo.traces.labels import SAMPLE_DIMS

Line = tuple[xr.DataArray, Array]


def plot_states(
    states: xr.Dataset,
    idata: Trace | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    overlay: bool | None = None,
    ax: Any = None,
) -> Figure:
    """The median and the 50% and 95% bands of each state, with the data.

    Parameters
    ----------
    states : xarray.Dataset
        From `filter_states`, `smooth_states` or `simulate`.
    idata : trace, optional
        Its `observed_data` is drawn too.
    var_names : str or sequence of str, optional
    overlay : bool, optional
        Whether the data goes on the states' panels or on its own. By default it is overlaid if
        there is one state and one observed variable, and they move together on the same scale.
    ax : Axes or array of Axes, optional
        One for each panel.
    """
    bands, data = _bands(states, var_names), _observed(idata)
    loose = {label: line for label, line in data.items() if label not in _bands(states, None)}
    if overlay is None:
        overlay = len(bands) == len(loose) == 1 and _is_tracking(*bands.values(), *loose.values())
    own_panels = {} if overlay or (ax is not None and np.size(ax) <= len(bands)) else loose
    figure, axes = panels(ax, len(bands) + len(own_panels), columns=1, size=(9.0, 2.6))
    for axis, (label, line) in zip(axes, own_panels.items(), strict=False):
        _draw_data(axis, line)
        axis.set_ylabel(text(label))
        time_axis(axis, line[0])
    for axis, (label, band) in zip(axes[len(own_panels) :], bands.items(), strict=True):
        for line in [data[label]] if label in data else loose.values() if overlay else ():
            _draw_data(axis, line)
        _draw_band(axis, label, band)
    axes[-1].legend(fontsize="small", ncols=4)
    return figure


def plot_forecast(
    forecast: xr.Dataset,
    idata: Trace | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    history: int | None = None,
    ax: Any = None,
) -> Figure:
    """The median and the 50% and 95% bands of a forecast, after the data.

    Parameters
    ----------
    forecast : xarray.Dataset
        From `forecast`.
    idata : trace, optional
        Its `observed_data` is drawn before the forecast.
    var_names : str or sequence of str, optional
        By default the observed variables, or without `idata` the states too.
    history : int, optional
        Rows of data to show; by default four times the forecast's, and at least 30.
    ax : Axes or array of Axes, optional
        One for each variable.
    """
    data = _observed(idata)
    bands = _bands(forecast, var_names or [k for k in _bands(forecast, None) if k in data])
    figure, axes = panels(ax, len(bands), columns=1, size=(9.0, 2.8))
    for axis, (label, band) in zip(axes, bands.items(), strict=True):
        if label in data:
            rows = max(4 * len(band[0]), 30) if history is None else check_count("history", history)
            _draw_data(axis, (data[label][0][-rows:], data[label][1][-rows:]))
        _draw_band(axis, label, band)
    axes[-1].legend(fontsize="small", ncols=4)
    return figure


def _bands(dataset: xr.Dataset, var_names: str | Sequence[str] | None) -> dict[str, Line]:
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(
            "Pass the result of ssm.filter_states, smooth_states, simulate or forecast first, "
            f"not {type(dataset).__name__}."
        )
    found = {
        label: (array[array.dims[2]], draws)
        for array in dataset.data_vars.values()
        if array.dims[:2] == SAMPLE_DIMS and array.ndim > 2
        for label, draws in elements(array, 3).items()
    }
    return {label: found[label] for label in choose(found, var_names)}


def _observed(idata: Trace | None) -> dict[str, Line]:
    if idata is None:
        return {}
    return {
        label: (array[array.dims[0]], values)
        for array in read_groups(idata, "observed_data")["observed_data"].data_vars.values()
        if array.ndim and array.dims[0] != f"{array.name}_dim_0"
        for label, values in elements(array, 1).items()
    }


def _is_tracking(band: Line, line: Line) -> bool:
    centre, values = np.median(band[1], axis=(0, 1)), line[1]
    return centre.shape == values.shape and np.nanmean((values - centre) ** 2) < np.nanvar(values)


def _draw_data(ax: Any, line: Line) -> None:
    ax.plot(
        *line, ".", color="k", markersize=2.5 if len(line[1]) > 300 else 4, label="data", zorder=3
    )


def _draw_band(ax: Any, label: str, band: Line) -> None:
    times, draws = band
    low, lower, median, upper, high = np.nanquantile(
        draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=(0, 1)
    )
    ax.plot(
        times,
        median,
        color="C0",
        linewidth=1.2,
        label="median",
        marker="o" if len(times) == 1 else None,
    )
    ax.fill_between(times.values, lower, upper, color="C0", alpha=0.35, linewidth=0, label="50%")
    ax.fill_between(times.values, low, high, color="C0", alpha=0.18, linewidth=0, label="95%")
    ax.set_ylabel(text(label))
    time_axis(ax, times)
