"""`plot_surrogate`."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssm_gpo._errors import check_count
from ssm_gpo._types import Array, Trace
from ssm_gpo.plots.canvas import legend, panels, text
from ssm_gpo.plots.history import MOST_PANELS, History, Snapshot
from ssm_gpo.traces.elements import choose

Coordinate = tuple[str, int, Callable[[Array], Array]]
_FALLS = (-16, -8, -4, -2, -1, -0.5)
# In points: room for the legend's two lines below the title.
_ABOVE_LEGEND = 34
# The points along a slice, and along each side of a map.
_SLICE_POINTS, _SIDE = 300, 90


def plot_surrogate(
    idata: Trace,
    *,
    iteration: int | None = None,
    var_names: str | Sequence[str] | None = None,
    ax: Any = None,
) -> Figure:
    """The surrogate with its 95% band, the evaluations, and the expected improvement (EI).

    Two parameters are drawn as a map. One, or more than two, are drawn as slices through the best
    point. The paper's Matérn 3/2 surrogate is refitted to the stored evaluations: to all of them
    for "gpo-paper", and to those near the top for the other methods. For a panel with more than
    2,000 parameters and effects, it is over the shared parameters alone.

    Parameters
    ----------
    idata : trace
        A result of `fit`.
    iteration : int, optional
        Use only this many evaluations.
    var_names : str or sequence of str, optional
        Name two for a map of that pair.
    ax : Axes or array of Axes, optional
        One for a map, or one for each slice.
    """
    history = History(idata)
    total = len(history.values)
    count = total if iteration is None else check_count("iteration", iteration, minimum=2)
    if count > total:
        raise ValueError(f"iteration={count} is past the end: the fit made {total} evaluations.")
    snapshot, known = history.snapshot(count), history.axes()
    coordinates = [
        (label, *known[label]) for label in choose(known, var_names, history.positions(known))
    ][: None if var_names else MOST_PANELS]
    if len(coordinates) == 2:
        figure, axes = panels(ax, 1, size=(6.5, 4.8))
        _draw_map(axes[0], snapshot, coordinates, history.quantity)
    else:
        figure, axes = panels(ax, len(coordinates), size=(4.6, 3.4))
        for i, (axis, coordinate) in enumerate(zip(axes, coordinates, strict=True)):
            _draw_slice(axis, snapshot, coordinate, history.quantity, has_legend=i == 0)
    axes[0].set_title(f"After {count} evaluations", pad=_ABOVE_LEGEND)
    return figure


def _draw_slice(
    ax: Axes, snapshot: Snapshot, coordinate: Coordinate, quantity: str, *, has_legend: bool
) -> None:
    label, place, shown = coordinate

    def on_slice(positions: Array) -> Array:
        points = np.tile(snapshot.centre, (len(positions), 1))
        points[:, place] = positions
        return points

    grid = np.linspace(snapshot.lower[place], snapshot.upper[place], _SLICE_POINTS)
    mean, spread, improvement = snapshot.predict(on_slice(grid))
    x, tried = shown(grid), snapshot.points[:, place]
    ax.plot(x, mean, color="C0", label="surrogate")
    ax.fill_between(
        x, mean - 1.96 * spread, mean + 1.96 * spread, color="C0", alpha=0.2, linewidth=0
    )
    # Off the slice, a value is shown with the surrogate's effect of the other parameters removed.
    adjustment = snapshot.predict(on_slice(tried))[0] - snapshot.predict(snapshot.points)[0]
    name = "evaluations" if len(snapshot.centre) == 1 else "evaluations, moved to the slice"
    ax.plot(shown(tried), snapshot.values + adjustment, ".", color="k", markersize=4, label=name)
    ax.set(xlabel=text(label), ylabel=quantity)
    right = ax.twinx()
    right.plot(x, improvement, color="C2", linewidth=1)
    right.plot(x[improvement.argmax()], improvement.max(), "^", color="C2")
    right.set_ylim(0, 3 * improvement.max() + 1e-9)
    right.set_ylabel("EI", color="C2")
    right.tick_params(axis="y", colors="C2")
    if has_legend:
        legend(ax)


def _draw_map(ax: Axes, snapshot: Snapshot, coordinates: list[Coordinate], quantity: str) -> None:
    (x_label, i, x_shown), (y_label, j, y_shown) = coordinates
    first, second = (np.linspace(snapshot.lower[k], snapshot.upper[k], _SIDE) for k in (i, j))
    points = np.tile(snapshot.centre, (_SIDE**2, 1))
    points[:, [i, j]] = np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)
    mean, _, improvement = (values.reshape(_SIDE, _SIDE) for values in snapshot.predict(points))
    x, y, levels = x_shown(first), y_shown(second), mean.max() + np.array([*_FALLS, 0.0])
    colours = matplotlib.colormaps["Blues"](np.linspace(0.03, 0.8, len(levels)))
    filled = ax.contourf(x, y, mean, levels, colors=colours, extend="min")
    ax.figure.colorbar(filled, ax=ax, label=f"surrogate {quantity}", format="%.1f")
    ax.plot(
        x_shown(snapshot.points[:, i]),
        y_shown(snapshot.points[:, j]),
        ".",
        color="k",
        markersize=3,
        label="evaluations",
    )
    if improvement.max() > 0:
        ax.contour(x, y, improvement, [improvement.max() / 2], colors="C2", linewidths=1)
        row, column = np.unravel_index(improvement.argmax(), improvement.shape)
        ax.plot(x[column], y[row], "^", color="C2", label="most EI, and half of it")
    row, column = np.unravel_index(mean.argmax(), mean.shape)
    ax.plot(x[column], y[row], "*", color="C3", markersize=12, label="top of the surrogate")
    ax.set(xlabel=text(x_label), ylabel=text(y_label))
    legend(ax)
