"""What every stage of a search shares: the region, the limits of effort, and the tools."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.ledger import Ledger
from ssm_gpo.gpo.optimizer import Optimizer
from ssm_gpo.gpo.surrogate import Array


@dataclass(frozen=True)
class Region:
    """Where to start looking. The search leaves the box if the function leads out of it.

    Attributes
    ----------
    lower, upper : array
        The box.
    warped : boolean array
        Coordinates that are the log or logit of something. Their natural unit is 1, and the
        function may level off towards either infinity, which is then an edge of the domain.
    """

    lower: Array
    upper: Array
    warped: NDArray[np.bool_]

    @property
    def middle(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> Array:
        return self.upper - self.lower


@dataclass(frozen=True)
class Effort:
    """The range of effort to choose from.

    `exact` says that the function has no noise. Otherwise its variance is expected to fall as
    effort to the power `decay`.
    """

    least: int = 128
    most: int = 65_536
    exact: bool = False
    decay: float = 1.0

    def scaled(self, effort: int, factor: float) -> int:
        """`effort` times `factor`, rounded to a power of two and kept in range."""
        return int(np.clip(2 ** np.round(np.log2(effort * factor)), self.least, self.most))


@dataclass
class Setting:
    ledger: Ledger
    region: Region
    effort: Effort
    optimizer: Optimizer
    rng: np.random.Generator
    scales: Array = field(init=False)
    """Distance over which each free coordinate is thought to matter; probes may raise it."""

    def __post_init__(self) -> None:
        self.scales = self.region.width.copy()

    @property
    def n_dims(self) -> int:
        return len(self.region.lower)

    def reach(self, point: Array, *, warped: float, free: float) -> Array:
        """A limit on lengths along each coordinate: absolute if warped, else in scales."""
        scales = np.maximum(self.scales, np.abs(point - self.region.middle))
        return np.where(self.region.warped, warped, free * scales)

    def quieten(self, summit: "Summit", noise: float) -> tuple[int, float]:
        """An effort that brings the noise at `summit` towards `noise`, and the noise expected."""

        def effort_for(variance: float) -> int:
            factor = np.clip(variance / noise**2, 0.25, 8) ** (1 / self.effort.decay)
            return self.effort.scaled(summit.effort, factor)

        variance = summit.noise**2
        if self.effort.exact:
            return summit.effort, 0.0
        # A climb's figure for the noise is rough, and too dear to act on where effort is high.
        if effort_for(variance) >= 16 * self.effort.least:
            values = self.ledger.evaluate(np.tile(summit.point, (6, 1)), summit.effort)
            if np.isfinite(values).all():
                variance = 0.25 * variance + 0.75 * float(values.var(ddof=1))
        effort = effort_for(variance)
        return effort, float(np.sqrt(variance * (summit.effort / effort) ** self.effort.decay))


@dataclass(frozen=True)
class Summit:
    """A point that the search has reached, and what it knows there.

    The columns of `frame` are steps over which the function falls by about a half, or as long as
    allowed if it does not. `noise` is the standard deviation of a value at `effort`.
    """

    point: Array
    height: float
    frame: Array
    effort: int
    noise: float

    def inflation(self) -> Array:
        """Each coordinate's marginal variance over its conditional one: large on a ridge."""
        inverse = np.linalg.inv(self.frame)
        return (self.frame**2).sum(axis=1) * (inverse**2).sum(axis=0)

    def distance(self, point: Array) -> float:
        """Distance to `point` in frame lengths."""
        return float(np.linalg.norm(np.linalg.solve(self.frame, point - self.point)))
