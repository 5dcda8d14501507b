"""What the rows of a log-likelihood tell that their sum does not.

Differences across a design give a slope for every row. The sum of the slopes' outer products
estimates the information (Berndt, Hall, Hall and Hausman 1974), so about d runs give the whole
curvature, where totals need d²/2. It is right only near the top of a model that is right. So it
steers the search, and is the prior for the last stage, and no more than that.
"""

from typing import Any

import numpy as np

from ssm_gpo.gpo.surrogate import Array
from ssm_gpo.gpo.weights import Weights, has_enough_rows

# Rows are summed in this many blocks to measure noise. Neighbours' errors are correlated, and a
# block takes that in; this many still give a variance to about a third from one repeat.
_BLOCKS = 16
# Above this noise its bias and its heavy tail matter, and averaging is no substitute for effort.
LOUD = 1.6
# Below this noise, a slope of a fraction of a nat in a step can be followed.
QUIET = 0.4
# Curvature in a frame below which a direction is undetermined: a standard error of about three
# units of a logarithm.
LOOSE = 0.12


def noise_variance(repeats: Array) -> Array:
    """Of a total, from two or more runs at one point. The last two axes are runs and rows."""
    starts = np.unique(np.linspace(0, repeats.shape[-1], _BLOCKS, endpoint=False).astype(int))
    return np.add.reduceat(repeats, starts, axis=-1).var(axis=-2, ddof=1).sum(axis=-1)


def bias(noise: Any) -> Any:
    """The log of an unbiased estimate is low by half its variance, while that is small."""
    return np.minimum(noise**2 / 2, noise)


def telling_rows(scores: Array) -> float:
    """How many rows in effect carry the information, by Kish's formula."""
    sizes = np.square(scores).sum(axis=1)
    sizes = sizes / sizes.max() if sizes.any() else np.ones(1)
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def bends(scores: Array, changes: Array, weights: Weights) -> Array:
    """The steps that the rows look like, for changes that no slope accounts for.

    A straight step along a ridge that bends leaves it. To the rows that looks like a step across
    the ridge, and regression on their slopes tells how long a one (the geodesic acceleration of
    Transtrum, Machta and Sethna 2011). Directions that the rows hardly see take no part.
    """
    n_rows, size = scores.shape
    if not has_enough_rows(n_rows, size):
        return np.zeros((len(changes), size))
    left, sizes, axes = np.linalg.svd(weights.centred(scores.T).T, full_matrices=False)
    return weights.scaled(changes) @ left / np.where(sizes**2 > LOOSE, sizes, np.inf) @ axes
