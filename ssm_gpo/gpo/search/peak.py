"""What a surrogate at its maximum says of the curvature, and how sure it is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.search.local_surrogate import LocalSurrogate
from ssm_gpo.gpo.search.setting import Summit
from ssm_gpo.gpo.surrogate import Array

REGRET_PER_DIMENSION = 0.004
CURVATURE_ERROR = 0.14
"""Relative error aimed for in each variance; that of a standard error is half as much."""
LOOSE = 0.12
"""Curvature, in frame units, below which a direction counts as undetermined."""


@dataclass(frozen=True)
class Peak:
    """A refined summit.

    `covariance` inverts the curvature over the directions that have one; `undetermined` marks
    the coordinates that move along the others. `error_covariance` is the Monte Carlo error of the
    point, `regret` the height it is expected to cost, and `curvature_error` the relative error
    of each coordinate's variance. `shortfall` is the largest error variance over its target, and
    `noise_share` the part of it that more effort would remove.
    """

    summit: Summit
    covariance: Array
    error_covariance: Array
    undetermined: NDArray[np.bool_]
    regret: float
    curvature_error: Array
    shortfall: float
    noise_share: float
    settled: bool
    at_cliff: bool


def assess(
    surrogate: LocalSurrogate,
    summit: Summit,
    on_ridge: NDArray[np.bool_],
    *,
    settled: bool,
    at_cliff: bool,
) -> Peak:
    """`surrogate` is in the coordinates of the summit's frame. `on_ridge` is already known."""
    frame, size = summit.frame, len(summit.point)
    curvatures, axes = np.linalg.eigh(surrogate.information())
    errors = np.sqrt(surrogate.curvature_error(axes)[0])
    loose = curvatures < np.maximum(LOOSE, np.minimum(2 * errors, 0.4))
    inverse = (axes[:, ~loose] / curvatures[~loose]) @ axes[:, ~loose].T
    covariance = frame @ inverse @ frame.T
    variances = np.diag(covariance)
    undetermined = on_ridge | (((frame @ axes[:, loose]) ** 2).sum(axis=1) / LOOSE > 2 * variances)

    gradient_covariance = surrogate.gradient_covariance()
    regret = float(np.sum(inverse * gradient_covariance)) / 2
    # A coordinate's variance is e'H⁻¹e, so its error is that of the curvature along H⁻¹e.
    directions = inverse @ frame.T / np.sqrt(np.where(undetermined, np.inf, variances))
    total, from_noise = surrogate.curvature_error(np.hstack([directions, axes[:, loose]]))
    # A loose direction has only to be told from one that is not.
    targets = np.full(len(total), LOOSE if on_ridge.any() else LOOSE / 2)
    targets[:size] = CURVATURE_ERROR
    shortfalls = total / targets**2
    worst = int(shortfalls.argmax())
    return Peak(
        summit=summit,
        covariance=covariance,
        error_covariance=frame @ inverse @ gradient_covariance @ inverse @ frame.T,
        undetermined=undetermined,
        regret=regret,
        curvature_error=np.sqrt(total[:size]),
        shortfall=max(shortfalls[worst], regret / (REGRET_PER_DIMENSION * size)),
        noise_share=from_noise[worst] / (total[worst] + 1e-300),
        settled=settled,
        at_cliff=at_cliff,
    )
