"""Summaries of an equal mixture of normals, whose means and deviations are on the first axis."""

import numpy as np
from scipy.special import ndtr, ndtri

from ssm_gpo._types import Array

# A quantile is found to this share of the narrowest member's deviation.
_PRECISION = 1e-9
# Newton's method takes about three steps. Where it fails, so many halvings exhaust a float.
_MOST_STEPS = 120
# So many numbers are worked on at once, which bounds the memory and suits the cache.
_CHUNK_FLOATS = 2**15


def mixture_moments(means: Array, sds: Array) -> tuple[Array, Array]:
    """The mean and the deviation."""
    mean = means.mean(axis=0)
    return mean, np.sqrt(np.mean(sds**2 + np.nan_to_num(means - mean) ** 2, axis=0))


@np.errstate(all="ignore")
def mixture_quantiles(means: Array, sds: Array, levels: Array) -> Array:
    """With the `levels` in place of the first axis. They are NaN where a member's mean is."""
    shape = (len(levels), *means.shape[1:])
    means, sds = means.reshape(len(means), -1), sds.reshape(len(sds), -1)
    if len(means) == 1:
        return (means + sds * ndtri(levels)[:, None]).reshape(shape)
    quantiles, length = np.empty((len(levels), means.shape[1])), _CHUNK_FLOATS // len(means) + 1
    for first in range(0, means.shape[1], length):
        part = np.s_[:, first : first + length]
        for level, found in zip(levels, quantiles[part], strict=True):
            found[:] = _quantile(means[part], sds[part], level)
    return quantiles.reshape(shape)


def _quantile(means: Array, sds: Array, level: float) -> Array:
    """Newton's method on F(x) = level, within a bracket that is halved where a step is no good."""
    own = means + sds * ndtri(level)
    low, high, found = own.min(axis=0), own.max(axis=0), own.mean(axis=0)
    todo = np.flatnonzero(high > low)
    means, sds, low, high, x = means[:, todo], sds[:, todo], low[todo], high[todo], found[todo]
    longest = high - low
    for _ in range(_MOST_STEPS):
        if not todo.size:
            break
        scores = (x - means) / sds
        # A member with no spread is a point mass, and F counts it from its own place on.
        excess = ndtr(np.where(np.isnan(scores), np.inf, scores)).mean(axis=0) - level
        density = (np.exp(-0.5 * scores**2) / sds).mean(axis=0) / np.sqrt(2 * np.pi)
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        step = -excess / density
        is_good = (x + step >= low) & (x + step <= high) & (np.abs(step) <= longest)
        step = np.where(is_good, step, (low + high) / 2 - x)
        found[todo] = x = x + step
        longest, narrowest = np.abs(step) / 2, sds.min(axis=0)
        # After a step of Newton's, the error is about the square of that step.
        error = np.where(is_good, step**2 / narrowest, high - low)
        is_open = (error > _PRECISION * narrowest) & (high > np.nextafter(low, np.inf))
        if not is_open.all():
            todo, low, high, x, longest = (a[is_open] for a in (todo, low, high, x, longest))
            means, sds = means[:, is_open], sds[:, is_open]
    return found
