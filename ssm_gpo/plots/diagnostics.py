"""`plot_diagnostics`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from ssm_gpo._types import Array
from ssm_gpo.plots.canvas import legend, panels, text, time_axis
from ssm_gpo.traces.elements import elements

_BINS, _MAX_LAG = 10, 20


def plot_diagnostics(filtered: xr.Dataset, *, ax: Any = None) -> Figure:
    """Where the filter struggled, and whether the one-step forecasts were calibrated.

    The panels are the effective sample size and the log-likelihood of each row, and the histogram
    and autocorrelation of the PIT residuals, with 95% bands for a model that is right.

    Parameters
    ----------
    filtered : xarray.Dataset
        From `filter_states`.
    ax : array of four Axes, optional
    """
    names = list(map(str, filtered.data_vars)) if isinstance(filtered, xr.Dataset) else []
    prefixes = [name.removesuffix("ess") for name in names if name.rpartition("::")[2] == "ess"]
    if not prefixes:
        raise TypeError("Pass the result of ssm.filter_states.")
    figure, (sizes, terms, histogram, lags) = panels(ax, 4, columns=2, size=(5.5, 3.0))
    for axis, name, label in (
        (sizes, "ess", "effective sample size"),
        (terms, "loglik", "log-likelihood of the row"),
    ):
        series = [filtered[prefix + name] for prefix in prefixes]
        times = [by_row[by_row.dims[0]] for by_row in series]
        if len({time.dtype.kind for time in times}) > 1:
            times = [xr.DataArray(np.arange(len(time)), name="row") for time in times]
        for time, by_row in zip(times, series, strict=True):
            axis.plot(time, by_row, linewidth=0.8)
        axis.set_ylabel(label)
        time_axis(axis, times[0])
    sizes.set_ylim(bottom=0)

    residuals = {
        label: values
        for name in names
        if name.endswith("_pit")
        for label, values in elements(filtered[name], 1, name.removesuffix("_pit")).items()
        if np.isfinite(values).any()
    }
    if residuals:
        _draw_residuals(histogram, lags, residuals)
    return figure


def _draw_residuals(histogram: Axes, lags: Axes, residuals: dict[str, Array]) -> None:
    for label, values in residuals.items():
        histogram.hist(
            values[np.isfinite(values)],
            _BINS,
            range=(0, 1),
            density=True,
            histtype="step",
            linewidth=1.5,
            label=text(label),
        )
        scores = np.nan_to_num(stats.norm.ppf(values) - np.nanmean(stats.norm.ppf(values)))
        correlations = [
            scores[k:] @ scores[:-k] / (scores @ scores)
            for k in range(1, min(_MAX_LAG + 1, len(scores)))
        ]
        lags.plot(range(1, len(correlations) + 1), correlations, "o", markersize=4)
    count = min(int(np.isfinite(values).sum()) for values in residuals.values())
    histogram.axhspan(
        *np.array(stats.binom.interval(0.95, count, 1 / _BINS)) * _BINS / count,
        color="0.9",
        zorder=0,
    )
    histogram.set(xlabel="PIT residual", ylabel="density")
    legend(histogram, 3)
    lags.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), color="0.9", zorder=0)
    lags.set(xlabel="lag", ylabel="autocorrelation of residuals", xticks=range(0, _MAX_LAG + 1, 5))
