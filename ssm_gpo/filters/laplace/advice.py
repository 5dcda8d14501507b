"""What "auto" asks of the observation density before it takes the Laplace filter.

It looks at the data, at ordinary values of the parameters. That is advice and proves nothing: the
filters that it chooses between are both unbiased.
"""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.program import Inputs
from ssm_gpo.filters.tables import Tables

_ORDINARY, _ROWS = 0.5, 50
# Signals from -1e4 to 1e4, closest near zero. A peak is then found by zooming in on it.
_GRID, _ZOOMS = 0.01 * np.sinh(np.linspace(-14.5, 14.5, 200)), 3
# In nats: a dip between two peaks that counts.
_LEAST_VALLEY = 0.01
# In nats: how badly one row's best signal fits the next row. Noise alone gives a median near 0.45.
_SHARP = 5.0


class Advice:
    def __init__(self, tables: Tables, signals: Node, inputs: Inputs) -> None:
        """`tables` has the density in terms of the `signals`. `inputs` lacks the parameters."""
        data, timeline = inputs
        pairs = np.linspace(0, max(len(timeline) - 2, 0), _ROWS).astype(int)
        rows = np.minimum(np.append(pairs, pairs + 1), len(timeline) - 1)
        ordinary = {x: np.full(x.shape, _ORDINARY) for x in tables.inputs if x not in data}
        self._density = tables.bind(
            Inputs({**data, **ordinary}, timeline), rows, timeline.times[rows], signals
        )
        self._axes = np.eye(signals.size)

    def has_one_peak(self) -> bool:
        """One Gaussian cannot guide to two modes, as when only a state's square is seen."""
        for axis in self._axes:
            logs = self._along(axis, _GRID[None])
            left = np.maximum.accumulate(logs, axis=1)
            right = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1]
            if np.any(np.minimum(left, right) > logs + _LEAST_VALLEY):
                return False
        return True

    def is_sharp(self) -> bool:
        """Whether a row pins the first signal much more tightly than it moves between rows."""
        grid, rows = np.tile(_GRID, (2 * _ROWS, 1)), np.arange(2 * _ROWS)
        for _ in range(_ZOOMS):
            best = self._along(self._axes[0], grid).argmax(axis=1).clip(1, len(_GRID) - 2)
            grid = np.linspace(grid[rows, best - 1], grid[rows, best + 1], len(_GRID), axis=1)
        own = grid.mean(axis=1)
        logs = self._along(self._axes[0], np.column_stack([own, np.roll(own, _ROWS)]))
        is_missed = logs[:, 0] > logs[:, 1] + _SHARP
        return bool(np.mean(is_missed[:_ROWS] & is_missed[_ROWS:]) > 0.5)

    def _along(self, axis: Array, values: Array) -> Array:
        logs = self._density(np.where(axis, values[..., None], _ORDINARY))
        return np.where(logs < np.inf, logs, -np.inf)
