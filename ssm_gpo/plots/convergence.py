"""`plot_convergence`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ssm_gpo._types import Trace
from ssm_gpo.plots.canvas import legend, panels, text
from ssm_gpo.plots.history import MOST_PANELS, History
from ssm_gpo.traces.elements import choose


def plot_convergence(
    idata: Trace, *, var_names: str | Sequence[str] | None = None, ax: Any = None
) -> Figure:
    """The values that a fit saw, by stage, and its running estimate of each parameter.

    Parameters
    ----------
    idata : trace
        A result of `fit`.
    var_names : str or sequence of str, optional
    ax : array of Axes, optional
        One for the log-likelihood, and one for each parameter. A single Axes gets the first.
    """
    history = History(idata)
    labels = (
        []
        if hasattr(ax, "plot")
        else choose(history.tried, var_names)[: None if var_names else MOST_PANELS]
    )
    figure, (first, *axes) = panels(ax, 1 + len(labels), columns=2, size=(5.0, 2.8))
    count = np.arange(1, len(history.values) + 1)
    finite = np.isfinite(history.values)
    top = np.quantile(history.values[finite], 0.98)
    for stage in dict.fromkeys(history.stages):
        shown = finite & (history.stages == stage)
        first.plot(count[shown], history.values[shown] - top, ".", markersize=4, label=stage)
    first.set_yscale("symlog", linthresh=2)
    first.set(xlabel="evaluation", ylabel=f"{history.quantity} {-top:+.1f}")
    legend(first, 3)
    for axis, label in zip(axes, labels, strict=True):
        estimate, error = float(history.estimate[label]), float(history.std_error[label])
        axis.axhspan(
            estimate - error, estimate + error, color="C0", alpha=0.15, label="± standard error"
        )
        axis.plot(
            count, history.running[label], color="C0", drawstyle="steps-post", label="estimate"
        )
        axis.set_ylim(axis.get_ylim())
        axis.plot(
            count, history.tried[label], ".", color="0.6", markersize=2.5, zorder=0, label="tried"
        )
        axis.set(xlabel="evaluation", ylabel=text(label))
    if axes:
        legend(axes[0], 3)
    return figure
