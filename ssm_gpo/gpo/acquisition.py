"""Acquisition rules, and their maximisation by DIRECT (Jones, Perttunen and Stuckman 1993).

The rules are written for maximisation, in terms of `gain`: the posterior mean at a point minus
the highest posterior mean among the points evaluated so far (the paper's mu_max).
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from ssm_gpo.gpo.surrogate import Array

# The paper's margin for expected improvement, in nats.
ZETA = 0.01
TINY = 1e-150
# Beyond this the normal density underflows.
_LAST_SCORE = 40.0


def expected_improvement(gain: Array, std: Array, zeta: float) -> Array:
    """Expectation of max(0, f - mu_max - zeta) under the surrogate."""
    excess = gain - zeta
    score = np.minimum(np.maximum(excess / (std + TINY), -_LAST_SCORE), _LAST_SCORE)
    return excess * special.ndtr(score) + std * np.exp(-0.5 * score * score) / np.sqrt(2 * np.pi)


def probability_of_improvement(gain: Array, std: Array, zeta: float) -> Array:
    """Probability that f exceeds mu_max + zeta."""
    return special.ndtr((gain - zeta) / (std + TINY))


def confidence_bound(gain: Array, std: Array, kappa: float) -> Array:
    """The optimistic end of the surrogate's band, `kappa` standard deviations out."""
    return gain + kappa * std


RULES = {"EI": expected_improvement, "PI": probability_of_improvement, "LCB": confidence_bound}


def maximise_by_direct(score: Callable[[Array], Array], n_dims: int, evaluations: int) -> Array:
    """Maximiser over the unit cube of a function that takes rows of points."""
    found = optimize.direct(
        lambda point: -score(point[None])[0],
        [(0.0, 1.0)] * n_dims,
        maxfun=evaluations,
        maxiter=evaluations,
        locally_biased=False,
        vol_tol=0.0,
    )
    return found.x
