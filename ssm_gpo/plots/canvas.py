"""What the plots share."""

from typing import Any

import matplotlib.dates
import matplotlib.ticker
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

MAX_PANELS = 36


def panels(
    ax: Any, count: int, *, columns: int = 3, size: tuple[float, float] = (4.0, 3.0)
) -> tuple[Figure, list[Axes]]:
    """The user's axes, or a new grid of them."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) < count:
            raise ValueError(
                f"This plot has {count} panels, and ax has {len(axes)}. "
                "Pass more axes, or choose fewer panels with var_names."
            )
        return axes[0].figure, axes[:count]
    if count > MAX_PANELS:
        raise ValueError(f"This plot would have {count} panels. Choose some with var_names.")
    # Only now, since importing pyplot chooses a backend.
    import matplotlib.pyplot as plt

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = plt.figure(
        figsize=(max(size[0] * columns, 6.0), max(size[1] * rows, 3.2)), layout="constrained"
    )
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def legend(ax: Axes, columns: int = 2) -> None:
    """Above the panel, where it covers nothing."""
    options: dict[str, Any] = {"frameon": False, "borderaxespad": 0.1, "columnspacing": 1.2}
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, fontsize="small", **options)


def text(label: object) -> str:
    """A user's name, which matplotlib must not read as mathematics."""
    return str(label).replace("$", r"\$")


def time_axis(ax: Axes, times: xr.DataArray) -> None:
    ax.set_xlabel(text(times.name))
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(
            matplotlib.dates.ConciseDateFormatter(ax.xaxis.get_major_locator())
        )
    elif times.dtype.kind in "OUT":
        ax.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(8, integer=True))
