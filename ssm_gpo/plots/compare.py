"""`plot_compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from ssm_gpo._types import Trace
from ssm_gpo.plots.canvas import panels, text
from ssm_gpo.tables.compare import compare


def plot_compare(
    traces: Mapping[str, Trace],
    *,
    var_names: str | Sequence[str] | None = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Figure:
    """Each method's estimate with one standard error (thick) and its interval (thin).

    Parameters
    ----------
    traces, var_names, ci_prob
        As in `compare`.
    ax : Axes or array of Axes, optional
        One for each parameter.
    """
    table = compare(traces, var_names=var_names, ci_prob=ci_prob)
    parameters = table.index.unique("parameter")
    figure, axes = panels(ax, len(parameters), size=(4.0, 1.2 + 0.4 * len(traces)))
    for axis, parameter in zip(axes, parameters, strict=True):
        rows = table.xs(parameter)
        for i, row in enumerate(rows.itertuples()):
            axis.hlines(i, row.lower, row.upper, color=f"C{i}", linewidth=1.2)
            axis.hlines(
                i,
                row.estimate - row.std_error,
                row.estimate + row.std_error,
                color=f"C{i}",
                linewidth=4,
            )
            axis.plot(row.estimate, i, "o", color=f"C{i}", markerfacecolor="white")
        axis.set_yticks(range(len(rows)), map(text, rows.index))
        axis.set(title=text(parameter), ylim=(len(rows) - 0.5, -0.5))
    return figure
