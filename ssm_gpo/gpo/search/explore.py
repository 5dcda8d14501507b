"""The global stage: a space-filling design, then expected improvement over the whole region."""

from dataclasses import dataclass

import numpy as np

from ssm_gpo.gpo.geometry import latin_hypercube
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array

GLOBAL_STEPS = 2
RETRIES = ((1, 1), (1, 4), (2, 4), (1, 16), (4, 4), (1, 64), (8, 4))
"""While nearly every value is -inf: the factors by which region and effort grow, in turn."""


class NoFiniteValue(Exception):
    """The function was -inf wherever it was tried."""


@dataclass
class Survey:
    """The points of the global stage that have a finite value."""

    points: Array
    values: Array
    efforts: Array

    def foothold(self, index: int, setting: Setting) -> Summit:
        effort = int(self.efforts[index])
        return foothold(setting, self.points[index], float(self.values[index]), effort)


def foothold(setting: Setting, point: Array, value: float, effort: int) -> Summit:
    """A place to climb from, knowing nothing yet of curvature or noise."""
    lengths = np.minimum(setting.reach(point, warped=0.6, free=0.1), setting.scales / 4)
    return Summit(point, value, np.diag(lengths), effort, 0.0)


def explore(setting: Setting, start: Array | None) -> Survey:
    """Survey the region. A given `start` is the first point evaluated."""
    region, ledger, size = setting.region, setting.ledger, setting.n_dims
    first = [region.middle] if start is None else [start, region.middle]
    cube = latin_hypercube(4 * size + 3, size, setting.rng)
    points = np.vstack([*first, region.lower + cube * region.width])
    effort = setting.effort.least
    values = ledger.evaluate(points, effort)
    efforts = np.full(len(values), effort)
    for attempt, (widening, factor) in enumerate(RETRIES):
        if np.isfinite(values).sum() >= (3 if attempt < 2 else 1):
            break
        effort = setting.effort.scaled(setting.effort.least, factor)
        cube = latin_hypercube(12 * size + 12, size, setting.rng)
        extra = np.vstack([first[0], region.middle + (cube - 0.5) * widening * region.width])
        points = np.vstack([points, extra])
        values = np.append(values, ledger.evaluate(extra, effort))
        efforts = np.append(efforts, np.full(len(extra), effort))
    if not np.isfinite(values).any():
        raise NoFiniteValue

    cube = (points - region.lower) / region.width
    inside = np.flatnonzero((np.abs(cube - 0.5) <= 0.5).all(axis=1))[-(8 * size + 8) :]
    top, optimizer = values.max(), setting.optimizer

    def loss(heights: Array) -> list[float]:
        # Over the region a likelihood spans thousands of nats; no stationary process fits that.
        return (np.sign(top - heights) * np.log1p(np.abs(top - heights) / 10)).tolist()

    optimizer.tell(cube[inside].tolist(), loss(values[inside]))
    for step in range(GLOBAL_STEPS):
        proposal = optimizer.ask()
        point = region.lower + np.array([proposal]) * region.width
        value = ledger.evaluate(point, effort)
        optimizer.tell([proposal], loss(value), fit=step + 1 < GLOBAL_STEPS)
        points, values = np.vstack([points, point]), np.append(values, value)
        efforts = np.append(efforts, effort)
    finite = np.isfinite(values)
    return Survey(points[finite], values[finite], efforts[finite])
