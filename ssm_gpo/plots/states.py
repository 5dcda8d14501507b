"""`plot_states` and `plot_forecast`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ssm_gpo._errors import check_count
from ssm_gpo._types import Array, Trace
from ssm_gpo.plots.canvas import legend, panels, text, time_axis
from ssm_gpo.plots.lines import MOST_VALUES, Line, bands_of, observed_of

# Before a forecast, the rows of data for each of its own, and the fewest.
_HISTORY, _LEAST_HISTORY = 4, 30
# More observations than this get smaller dots.
_CROWDED = 300


def plot_states(
    states: xr.Dataset,
    idata: Trace | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    units: Any = None,
    overlay: bool | None = None,
    ax: Any = None,
) -> Figure:
    """The median and the 50% and 95% bands of each state, with the data.

    A discrete state with few values is drawn as their probabilities.

    Parameters
    ----------
    states : xarray.Dataset
        From `filter_states`, `smooth_states` or `simulate`.
    idata : trace, optional
        Its `observed_data` is drawn too.
    var_names : str or sequence of str, optional
        By default all but lagged copies of other states.
    units : label or sequence of labels, optional
        Of a panel, the units to draw; by default the first four.
    overlay : bool, optional
        Whether the data goes on the states' panels or on its own. By default it is overlaid if
        there is one state and one observed variable, and they move together on the same scale.
    ax : Axes or array of Axes, optional
        One for each panel.
    """
    bands, data = bands_of(states, var_names, units), observed_of(idata, units)
    drawn = bands_of(states, None, units)
    loose = {k: line for k, line in data.items() if k not in drawn}
    if overlay is None:
        is_one_each = len(bands) == len(loose) == len({line.unit for line in bands.values()})
        overlay = is_one_each and all(map(_is_tracking, bands.values(), loose.values()))
    own_panels = {} if overlay or (ax is not None and np.size(ax) <= len(bands)) else loose
    figure, axes = panels(ax, len(bands) + len(own_panels), columns=1, size=(9.0, 2.6))
    for axis, (label, line) in zip(axes, own_panels.items(), strict=False):
        _draw_data(axis, line)
        axis.set_ylabel(text(label))
        time_axis(axis, line.times)
    for axis, (label, band) in zip(axes[len(own_panels) :], bands.items(), strict=True):
        own = [line for line in loose.values() if overlay and line.unit == band.unit]
        _draw_state(axis, label, band, [data[label]] if label in data else own)
    _add_legends(axes)
    return figure


def plot_forecast(
    forecast: xr.Dataset,
    idata: Trace | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    units: Any = None,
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
    units : label or sequence of labels, optional
        As in `plot_states`.
    history : int, optional
        Rows of data to show; by default four times the forecast's, and at least 30.
    ax : Axes or array of Axes, optional
        One for each variable.
    """
    data = observed_of(idata, units)
    observed = [label for label in bands_of(forecast, None, units) if label in data]
    bands = bands_of(forecast, var_names or observed, units)
    figure, axes = panels(ax, len(bands), columns=1, size=(9.0, 2.8))
    for axis, (label, band) in zip(axes, bands.items(), strict=True):
        usual = max(_HISTORY * len(band.times), _LEAST_HISTORY)
        rows = usual if history is None else check_count("history", history)
        past = [Line(x.times[-rows:], x.values[-rows:]) for k, x in data.items() if k == label]
        _draw_state(axis, label, band, past)
    _add_legends(axes)
    return figure


def _is_tracking(band: Line, line: Line) -> bool:
    if band.chances:
        return False
    centre, values = np.median(band.values, axis=(0, 1)), line.values
    centre = centre if band.unit is None else centre[np.isin(band.times, line.times)]
    return centre.shape == values.shape and np.nanmean((values - centre) ** 2) < np.nanvar(values)


def _add_legends(axes: Sequence[Any]) -> None:
    """Each set of entries once, above the first panel that has it."""
    seen = {("data",)}
    for axis in axes:
        if (entries := tuple(axis.get_legend_handles_labels()[1])) not in seen:
            legend(axis, MOST_VALUES)
        seen.add(entries)


def _draw_state(ax: Any, label: str, band: Line, data: Sequence[Line]) -> None:
    """Data goes on the scale of the values, so with any there is a band."""
    for line in data:
        _draw_data(ax, line)
    if band.chances and not data:
        _draw_chances(ax, label, band.times, band.chances)
    else:
        _draw_band(ax, label, band)
    time_axis(ax, band.times)


def _draw_chances(ax: Any, label: str, times: xr.DataArray, chances: dict[Any, Array]) -> None:
    # Of two values, one's probability tells the other's.
    for value in list(chances)[len(chances) == 2 :]:
        name, marker = text(f"{label} = {value}"), "o" if len(times) == 1 else None
        (line,) = ax.plot(times, chances[value], linewidth=1.2, marker=marker, label=name)
        ax.fill_between(
            times.values, chances[value], color=line.get_color(), alpha=0.18, linewidth=0
        )
    ax.set(ylabel=text(f"probability of {label}"), ylim=(-0.02, 1.02))


def _draw_data(ax: Any, line: Line) -> None:
    size = 2.5 if len(line.values) > _CROWDED else 4
    ax.plot(line.times, line.values, ".", color="k", markersize=size, label="data", zorder=3)


def _draw_band(ax: Any, label: str, band: Line) -> None:
    times, draws = band.times, band.values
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
