"""A summit with its curvature, and what that says of the standard errors."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array

# A frame's axes are at most one reach long along a log or a logit. Along another coordinate they
# may be this many, since a prior that is too narrow must not make a parameter look flat.
_FREE_REACHES = 100.0
# Curvature in such a frame below which a direction is undetermined: a standard error of about three
# units of a logarithm.
LOOSE = 0.12
# A coordinate is undetermined if the loose directions would add this many times its variance.
_SWAMPED = 2.0
# What a fit passes without a word: nats lost for each coordinate, and at least; and the relative
# error of a variance, which is twice that of a standard error.
TOLERATED_REGRET, NEGLIGIBLE, TOLERATED_CURVATURE_ERROR = 0.015, 0.15, 0.2


def bounded(setting: Setting, frame: Array, point: Array) -> Array:
    return setting.capped(frame, point, np.where(setting.region.warped, 1.0, _FREE_REACHES))


@dataclass(frozen=True)
class Peak:
    """Matrices are in the coordinates of the summit's frame.

    Attributes
    ----------
    information, scores
        Minus the Hessian, and each row's slope.
    products
        The sum of the rows' outer products, without what noise adds to it.
    slope_covariance, curvature_error
        The Monte Carlo error of the gradient; and for each coordinate that of its variance, as a
        share of it.
    promise
        The gain that the last surrogate still expected from a step.
    at_cliff
        Whether the way up ends where the function is -inf.
    """

    summit: Summit
    information: Array
    scores: Array
    products: Array
    slope_covariance: Array
    curvature_error: Array
    promise: float = 0.0
    at_cliff: bool = False
    # Coordinates that are taken as fixed, such as those on an edge.
    held: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))

    def inverse(self) -> tuple[Array, Array]:
        """Of the information over the directions that have one; and the others, as columns."""
        frame = self.summit.frame
        free = np.linalg.svd(frame[self.held])[2][self.held.sum() :].T if self.held.any() else None
        basis = np.eye(len(frame)) if free is None else free
        curvatures, axes = np.linalg.eigh(basis.T @ self.information @ basis)
        axes, is_firm = basis @ axes, curvatures >= LOOSE
        return (axes[:, is_firm] / curvatures[is_firm]) @ axes[:, is_firm].T, axes[:, ~is_firm]

    def natural(self, middle: Array | None = None) -> Array:
        """The covariance in the search's coordinates; or the sandwich that has this middle."""
        frame, inverse = self.summit.frame, self.inverse()[0]
        matrix = frame @ (inverse if middle is None else inverse @ middle @ inverse) @ frame.T
        np.fill_diagonal(matrix, np.abs(np.diag(matrix)))  # Rounding, for a held coordinate.
        return matrix

    @property
    def undetermined(self) -> NDArray[np.bool_]:
        along_loose = np.square(self.summit.frame @ self.inverse()[1]).sum(axis=1) / LOOSE
        is_swamped = along_loose > _SWAMPED * np.diag(self.natural())
        return is_swamped | self.held if self.held.any() else is_swamped

    @property
    def is_rising(self) -> bool:
        """Whether a further step promises more than is tolerated, and more than noise explains."""
        tolerated = max(NEGLIGIBLE, TOLERATED_REGRET * len(self.information))
        return self.promise > max(tolerated, 2 * self.regret)

    @property
    def regret(self) -> float:
        """The height that Monte Carlo error is expected to cost."""
        return float(np.sum(self.inverse()[0] * self.slope_covariance)) / 2
