"""`plot_profile`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import ndtri

from ssm_gpo._compat import trace_groups
from ssm_gpo.plots.canvas import legend, panels, text
from ssm_gpo.traces.elements import choose, positions_of


def plot_profile(
    profiles: Any, *, var_names: str | Sequence[str] | None = None, ax: Any = None
) -> Figure:
    """Profile points with two Monte Carlo errors, their curve, the cutoff and the interval.

    Parameters
    ----------
    profiles : xarray.Dataset or trace
        From `profile`, or a trace that it was stored in.
    var_names : str or sequence of str, optional
    ax : Axes or array of Axes, optional
        One for each parameter.
    """
    profiles = (trace_groups(profiles) or {}).get("profile", profiles)
    if not isinstance(profiles, xr.Dataset) or "curve" not in profiles:
        raise TypeError(
            "Pass the result of ssm.profile, or a trace that extend_inferencedata=True put it in."
        )
    labels = choose(profiles["parameter"].values, var_names, positions_of(profiles, "parameter"))
    probability = profiles.attrs["ci_prob"]
    figure, axes = panels(ax, len(labels))
    for axis, label in zip(axes, labels, strict=True):
        one = profiles.sel(parameter=label)
        axis.plot(one["grid"], one["curve"], color="C0")
        axis.errorbar(
            one["value"].values,
            one["loglik"].values,
            2 * one["loglik_se"].values,
            fmt=".",
            color="k",
            linewidth=1,
        )
        cutoff = float(one["curve"].max()) - ndtri(0.5 + probability / 2) ** 2 / 2
        axis.axhline(cutoff, color="0.5", linestyle="--", linewidth=1)
        ends = np.clip([one["lower"], one["upper"]], *axis.get_xlim())
        margin = np.ptp(ends)
        axis.set_xlim(*np.clip([ends[0] - margin, ends[1] + margin], *axis.get_xlim()))
        axis.axvspan(*ends, color="C0", alpha=0.12, label=f"{100 * probability:g}% interval")
        axis.axvline(float(one["estimate"]), color="C3", linewidth=1, label="estimate")
        axis.set(xlabel=text(label), ylabel="profile log-likelihood")
    legend(axes[0])
    return figure
