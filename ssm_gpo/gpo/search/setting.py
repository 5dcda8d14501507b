"""What every stage of a search shares: the region, the limits of effort, and the tools."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from ssm_gpo.gpo.geometry import within_reach
from ssm_gpo.gpo.ledger import Ledger
from ssm_gpo.gpo.optimizer import Optimizer
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.surrogate import Array

# A frame's axes are at most one reach long along a log or a logit. Along another coordinate they
# may be this many, since a prior that is too narrow must not make a parameter look flat.
FREE_REACHES = 100.0
# The total effort that may go into precision, by powers of the dimension: slope and curvature have
# d and d² entries. In particles, that is about what one search by iterated filtering costs.
_BUDGET = np.polynomial.Polynomial([500_000, 88_000, 500])
# From this dimension the budget grows faster still, while all of it takes only seconds.
_MANY_DIMENSIONS = 4
# An effort is slight if the budget buys so many runs of it for each dimension. A few whole climbs
# then cost under a fifth.
_SLIGHT_RUNS = 512
# In budgets.
_OVERDRAFT = 1.75


@dataclass(frozen=True)
class Effort:
    """The range of effort to choose from.

    The variance of a value is expected to fall as effort to the power `decay`. `cheap` is the total
    effort, over all runs, that takes seconds.
    """

    least: int = 128
    most: int = 65_536
    decay: float = 1.0
    cheap: float = 2.0**24

    def scaled(self, effort: int, factor: float) -> int:
        """`effort` times `factor`, rounded to a power of two and kept in range."""
        return int(np.clip(2 ** np.round(np.log2(effort * factor)), self.least, self.most))

    def noise_at(self, effort: int, summit: "Summit") -> float:
        return float(summit.noise * (summit.effort / effort) ** (self.decay / 2))

    def lowered(self, summit: "Summit", effort: int) -> "Summit":
        """The same summit, for runs of at most this effort."""
        effort = min(effort, summit.effort)
        return replace(summit, effort=effort, noise=self.noise_at(effort, summit))

    def for_noise(self, noise: float, summit: "Summit") -> int:
        ratio = max(summit.noise / noise, 1 / self.most)
        return self.scaled(summit.effort, ratio ** (2 / self.decay))


@dataclass
class Setting:
    """`budget` is the total effort that may go into precision. `tolerance` multiplies the aims."""

    ledger: Ledger
    region: Region
    effort: Effort
    optimizer: Optimizer
    rng: np.random.Generator
    tolerance: float
    budget: float = field(init=False)
    # The distance over which each coordinate is thought to matter. A scan may raise it.
    scales: Array = field(init=False)

    def __post_init__(self) -> None:
        self.scales, size = self.region.width.copy(), self.n_dims
        least = float(_BUDGET(size)) * max(self.effort.least / Effort.least, 1)
        self.budget = max(
            least, min(self.effort.cheap / _OVERDRAFT, least * size / _MANY_DIMENSIONS)
        )

    @property
    def n_dims(self) -> int:
        return len(self.region.lower)

    @property
    def overdraft(self) -> float:
        """What may be spent in all to spare a fit a warning: more, if that takes only seconds."""
        return float(np.clip(self.effort.cheap, self.budget, _OVERDRAFT * self.budget))

    def affordable(self, runs_per_dimension: float) -> int:
        """The effort at which the budget buys so many runs."""
        return self.effort.scaled(1, self.budget / runs_per_dimension / self.n_dims)

    @property
    def slight_effort(self) -> int:
        return self.affordable(_SLIGHT_RUNS)

    def reach(self, point: Array) -> Array:
        return self.region.reach(point, self.scales)

    def capped(self, frame: Array, point: Array, reaches: Array | float = 1.0) -> Array:
        return frame @ within_reach(frame, reaches * self.reach(point))


@dataclass(frozen=True)
class Summit:
    """A point that the search has reached, and what it knows there.

    The columns of `frame` are one standard error long, or as long as allowed where there is little
    curvature. `noise` is the standard deviation of a value at `effort`. `height` is free of the
    bias that noise gives.
    """

    point: Array
    height: float
    frame: Array
    effort: int
    noise: float

    def fall(self, points: Array) -> Array:
        """From here to each point, if the function were the quadratic that the frame says."""
        return np.square((points - self.point) @ self._inverse.T).sum(axis=-1) / 2

    @functools.cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.frame)

    @property
    def conditional_errors(self) -> Array:
        """Each coordinate's standard error with all the others held."""
        return 1 / np.linalg.norm(self._inverse, axis=0)


def foothold(setting: Setting, point: Array, value: float, effort: int) -> Summit:
    """A place to climb from, with nothing known yet of curvature or noise."""
    return Summit(point, value, np.diag(setting.reach(point)) / 2, effort, 0.0)
