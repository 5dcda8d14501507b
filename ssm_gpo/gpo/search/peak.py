"""A summit with its curvature, and what that says of the standard errors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.search.scores import LOOSE
from ssm_gpo.gpo.search.setting import FREE_REACHES, Setting, Summit
from ssm_gpo.gpo.surrogate import Array

# A coordinate is undetermined if the loose directions would add this many times its variance.
_SWAMPED = 2.0
# What a fit passes without a word: nats lost for each coordinate, and at least; and the share by
# which a variance may be off. A standard error is then off by half that.
TOLERATED_REGRET, NEGLIGIBLE, _TOLERATED_MISS = 0.015, 0.15, 0.4
# The relative error of a variance at which its standard error, which has half that, is no use.
USELESS_ERROR = 1.0


def tolerated_curvature_error(n_dims: int) -> float:
    """A deviation at which the worst of so many variances is seldom off by too much."""
    return _TOLERATED_MISS / max(2.0, float(np.sqrt(2 + 2 * np.log(n_dims))))


def bounded(setting: Setting, frame: Array, point: Array) -> Array:
    return setting.capped(frame, point, np.where(setting.region.warped, 1.0, FREE_REACHES))


@dataclass(frozen=True)
class Peak:
    """Matrices are in the coordinates of the summit's frame.

    Attributes
    ----------
    information, scores
        Minus the Hessian, and each row's slope.
    products
        The sum of the rows' outer products, without what noise adds to it.
    slope_covariance
        The Monte Carlo error of the gradient.
    promise
        The gain that the last surrogate still expected from a step.
    measure_error
        Gives `curvature_error`, which depends on what is held. None if there is no noise.
    at_cliff
        Whether the way up ends where the function is -inf.
    """

    summit: Summit
    information: Array
    scores: Array
    products: Array
    slope_covariance: Array
    promise: float = 0.0
    measure_error: Callable[["Peak"], Array] | None = None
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

    def directions(self) -> Array:
        """A coordinate's variance is e'H⁻¹e, so its error is that of the curvature along H⁻¹e.

        These are those columns, one standard error long.
        """
        spreads = np.sqrt(np.where(self.undetermined, np.inf, np.diag(self.natural())))
        return self.inverse()[0] @ self.summit.frame.T / spreads

    @functools.cached_property
    def curvature_error(self) -> Array:
        """For each coordinate, the Monte Carlo error of its variance, as a share of it."""
        return self.measure_error(self) if self.measure_error else np.zeros(len(self.information))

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
    def loss(self) -> float:
        """The height that is expected to be lost, by stopping here."""
        return self.promise + self.regret

    @property
    def regret(self) -> float:
        """The height that Monte Carlo error is expected to cost."""
        return float(np.sum(self.inverse()[0] * self.slope_covariance)) / 2
