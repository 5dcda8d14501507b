"""Where a search starts to look."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from ssm_gpo.gpo.geometry import latin_hypercube
from ssm_gpo.gpo.surrogate import Array

# The share of the priors that lies beyond each side of a region.
TAIL = 0.04
# In widths of the region: a standard error that is safe to start from.
_VAGUE = 0.1
# A function keeps its shape over about one unit of a log or a logit. For another coordinate all
# that is known is the region, and it is trusted over this share of that.
_FREE_REACH = 0.25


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
    early : boolean array, optional
        Coordinates whose effect may die out after the first rows, as that of an initial value does.
    """

    lower: Array
    upper: Array
    warped: NDArray[np.bool_]
    early: NDArray[np.bool_] | None = None

    @property
    def middle(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def vague_errors(self) -> Array:
        """For where nothing is known of the curvature."""
        return _VAGUE * self.width

    @property
    def vague_frame(self) -> Array:
        return np.diag(self.vague_errors)

    def reach(self, point: Array, lengths: Array) -> Array:
        """For each coordinate, how far what is seen at `point` may be taken to hold.

        One that is not warped goes by its length, or by its distance from the middle if longer.
        """
        longer = np.maximum(lengths, np.abs(point - self.middle))
        return np.where(self.warped, 1.0, _FREE_REACH * longer)

    def part(self, coordinates: Array) -> "Region":
        fields = self.lower, self.upper, self.warped, self.early
        return Region(*(x if x is None else x[coordinates] for x in fields))  # type: ignore[arg-type]

    def spanning(self, coordinates: Array) -> "Region":
        """With one coordinate for each column of these, which covers all in that column."""
        own = self.part(coordinates)
        return Region(own.lower.min(axis=0), own.upper.max(axis=0), own.warped.max(axis=0))

    def pooled(self, shared: Array, own: Array) -> "Region":
        """Over the `shared` coordinates, and then one for each column of the units' `own`."""
        first, second = self.part(shared), self.spanning(own)
        return Region(
            np.append(first.lower, second.lower),
            np.append(first.upper, second.upper),
            np.append(first.warped, second.warped),
        )

    def quantiles(self, shares: Array) -> Array:
        """Of a logistic law. Under a logit, that is even on a uniform prior's natural scale."""
        return self.middle + self.width / 2 * logit(shares) / logit(1 - TAIL)

    def design(self, count: int, rng: np.random.Generator) -> Array:
        """Points that are spread over the box."""
        cube = latin_hypercube(count, len(self.lower), rng)
        return self.quantiles(TAIL + (1 - 2 * TAIL) * cube)
