"""`plot_states` and `plot_forecast`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ssm_gpo._errors import check_count
from ssm_gpo._types import Array, Trace
from ssm_gpo.plots.canvas import legend, panels, text, time_axis
from ssm_gpo.spec.data.units import locate_labels
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.elements import choose, elements
from ssm_gpo.traces.labels import SAMPLE_DIMS

# Of a panel, so many units are drawn unless some are chosen.
_FIRST_UNITS = 4
# A whole-numbered state with more values than this is a count, and is drawn as a band.
_MOST_VALUES = 8


class Line(NamedTuple):
    times: xr.DataArray
    values: Array
    # Its position in a panel.
    unit: int | None = None
    # For a discrete state, the probability of each of its values over time.
    chances: dict[Any, Array] | None = None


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
    bands, data = _bands(states, var_names, units), _observed(idata, units)
    drawn = _bands(states, None, units)
    loose = {k: line for k, line in data.items() if k not in drawn}
    if overlay is None:
        is_one_each = len(bands) == len(loose) == len({line.unit for line in bands.values()})
        overlay = is_one_each and all(map(_is_tracking, bands.values(), loose.values()))
    own_panels = {} if overlay or (ax is not None and np.size(ax) <= len(bands)) else loose
    figure, axes = panels(ax, len(bands) + len(own_panels), columns=1, size=(9.0, 2.6))
    for axis, (label, line) in zip(axes, own_panels.items(), strict=False):
        _draw_data(axis, line)
        axis.set_ylabel(text(label))
        time_axis(axis, line[0])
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
    data = _observed(idata, units)
    observed = [label for label in _bands(forecast, None, units) if label in data]
    bands = _bands(forecast, var_names or observed, units)
    figure, axes = panels(ax, len(bands), columns=1, size=(9.0, 2.8))
    for axis, (label, band) in zip(axes, bands.items(), strict=True):
        rows = max(4 * len(band[0]), 30) if history is None else check_count("history", history)
        past = [Line(x.times[-rows:], x.values[-rows:]) for k, x in data.items() if k == label]
        _draw_state(axis, label, band, past)
    _add_legends(axes)
    return figure


def _bands(
    dataset: xr.Dataset, var_names: str | Sequence[str] | None, units: Any
) -> dict[str, Line]:
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(
            "Pass the result of ssm.filter_states, smooth_states, simulate or forecast first, "
            f"not {type(dataset).__name__}."
        )
    found, copies = dict[str, Line](), set[str]()
    for array in dataset.data_vars.values():
        if array.dims[:2] == SAMPLE_DIMS and array.ndim > 2:
            lines = _lines(array, 2, units)
            copies |= lines.keys() if array.attrs.get("lagged_copy") else set()
            found |= {
                k: x._replace(chances=_chances(dataset, array, k, x, units))
                for k, x in lines.items()
            }
    return {k: found[k] for k in choose(found, var_names) if var_names or k not in copies}


def _chances(
    dataset: xr.Dataset, draws: xr.DataArray, label: str, line: Line, units: Any
) -> dict[Any, Array] | None:
    """The filter's own probabilities where there are any, and otherwise the draws' frequencies."""
    table = dataset.get(f"{draws.name}_probability")
    if table is not None and len(table) <= _MOST_VALUES:
        parts = {x: table[i].rename(draws.name) for i, x in enumerate(table[table.dims[0]].values)}
        return {value: _lines(part, 0, units)[label].values for value, part in parts.items()}
    # An unbalanced panel holds even counts as floats, and a single path is clearer as it is.
    is_whole = draws.dtype.kind in "biu" or (draws.attrs.get("by") and np.all(line.values % 1 == 0))
    values = np.unique(line.values if is_whole and line.values[..., 0].size > 1 else [])
    if not 0 < len(values) <= _MOST_VALUES:
        return None
    return {int(value): np.mean(line.values == value, axis=(0, 1)) for value in values}


def _observed(idata: Trace | None, units: Any) -> dict[str, Line]:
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


def _is_tracking(band: Line, line: Line) -> bool:
    if band.chances:
        return False
    centre, values = np.median(band[1], axis=(0, 1)), line[1]
    centre = centre if band.unit is None else centre[np.isin(band.times, line.times)]
    return centre.shape == values.shape and np.nanmean((values - centre) ** 2) < np.nanvar(values)


def _add_legends(axes: Sequence[Any]) -> None:
    """Each set of entries once, above the first panel that has it."""
    seen = {("data",)}
    for axis in axes:
        if (entries := tuple(axis.get_legend_handles_labels()[1])) not in seen:
            legend(axis, _MOST_VALUES)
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
    ax.plot(
        *line[:2],
        ".",
        color="k",
        markersize=2.5 if len(line[1]) > 300 else 4,
        label="data",
        zorder=3,
    )


def _draw_band(ax: Any, label: str, band: Line) -> None:
    times, draws = band[:2]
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
