"""From noisy points of a profile to a smooth curve and an interval."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ssm_gpo._types import Array

GRID_POINTS = 201
_PERTURBATIONS = 200
_NEGLIGIBLE_ERROR, _NEIGHBOURS = 0.08, 8
# A window ends just past its last neighbour, which so keeps some weight.
_MARGIN = 1.001
# In nats: an error that every height is taken to have, so that an exact one has a finite weight.
_LEAST_ERROR = 0.01


@dataclass(frozen=True)
class Curve:
    grid: Array
    heights: Array
    # Infinite on a side where the curve does not fall far enough.
    ends: Array
    end_errors: Array


def smooth_profile(
    positions: Array, heights: Array, errors: Array, score: float, generator: np.random.Generator
) -> Curve:
    """The interval is where the curve is within score² / 2 of its top, widened for its noise.

    As in Ionides and others (2017), the Monte Carlo variance is added to the statistical one.
    """
    grid = np.interp(
        np.linspace(0, len(positions) - 1, GRID_POINTS), range(len(positions)), positions
    )
    is_noisy = np.median(errors) > _NEGLIGIBLE_ERROR
    smoother = _local_quadratic(positions, errors) if is_noisy else np.eye(len(positions))

    def curve_through(values: Array) -> Array:
        # This cannot overshoot between points, however unevenly they lie.
        return PchipInterpolator(positions, smoother @ values)(grid)

    curve, drop = curve_through(heights), score**2 / 2
    ends, top = _crossings(grid, curve, drop), grid[curve.argmax()]
    perturbed = heights + errors * generator.standard_normal((_PERTURBATIONS, len(heights)))
    spread = np.clip(
        [_crossings(grid, curve_through(other), drop) for other in perturbed], grid[0], grid[-1]
    )
    end_errors = spread.std(axis=0)
    return Curve(
        grid, curve, top + np.array([-1, 1]) * np.hypot(ends - top, score * end_errors), end_errors
    )


def _local_quadratic(positions: Array, errors: Array) -> Array:
    """The matrix that smooths the heights."""
    neighbours = min(len(positions), _NEIGHBOURS)
    rows = []
    for centre in positions:
        distances = positions - centre
        scaled = distances / (_MARGIN * np.sort(np.abs(distances))[neighbours - 1])
        tricube = np.maximum(1 - np.abs(scaled) ** 3, 0) ** 3
        roots = np.sqrt(tricube) / np.hypot(errors, np.median(errors) + _LEAST_ERROR)
        rows.append(np.linalg.pinv(np.vander(scaled, 3) * roots[:, None])[-1] * roots)
    return np.array(rows)


def _crossings(grid: Array, curve: Array, drop: float) -> Array:
    """The outermost places where the curve is `drop` below its top."""
    level = curve.max() - drop
    first, last = np.flatnonzero(curve >= level)[[0, -1]]
    lower, upper = -np.inf, np.inf
    if first > 0:
        lower = np.interp(level, curve[[first - 1, first]], grid[[first - 1, first]])
    if last < len(grid) - 1:
        upper = np.interp(level, curve[[last + 1, last]], grid[[last + 1, last]])
    return np.array([lower, upper])
