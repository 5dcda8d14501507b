"""Linear algebra of frames and steps. A frame's columns are the axes of an ellipsoid."""

import functools

import numpy as np
from scipy import linalg

from ssm_gpo.gpo.surrogate import Array

# Newton's method on the secular equation has converged long before this many steps.
_MAX_STEPS, _LENGTH_ERROR = 50, 1e-3


def trust_region_step(slopes: Array, curvatures: Array) -> Array:
    """The maximiser of g·z - Σ h z² / 2 in the unit ball, for h > 0 (Moré and Sorensen 1983).

    The coordinates are on the last axis, and any other axes hold separate problems.
    """
    shift = np.max(np.abs(slopes) - curvatures, axis=-1, keepdims=True, initial=0.0)
    for _ in range(_MAX_STEPS):
        step = slopes / (curvatures + shift)
        length = np.maximum(np.linalg.norm(step, axis=-1, keepdims=True), 1.0)
        if not length.max() > 1 + _LENGTH_ERROR:
            break
        rate = np.sum(step * step / (curvatures + shift), axis=-1, keepdims=True)
        shift = shift + (length - 1) * length**2 / np.where(length > 1, rate, 1.0)
    return step / length


def within_reach(frame: Array, reach: Array) -> Array:
    """The matrix that, applied on the right, shortens the axes that exceed `reach`."""
    _, lengths, axes = np.linalg.svd(frame / reach[:, None])
    return (axes.T / np.maximum(lengths, 1.0)) @ axes


def projection_across(directions: Array, reach: Array) -> Array:
    """The matrix that takes the columns of `directions` out of a step.

    Any way across a ridge is as good, but along the shortest its own direction matters least.
    """
    along = directions @ np.linalg.pinv(directions / reach[:, None]) / reach
    return np.eye(len(reach)) - along


@functools.cache
def simplex(n_dims: int) -> Array:
    """The corners of a regular simplex about the origin, at unit distance from it."""
    return linalg.helmert(n_dims + 1).T * np.sqrt((n_dims + 1) / n_dims)


def random_rotation(n_dims: int, rng: np.random.Generator) -> Array:
    return np.linalg.qr(rng.standard_normal((n_dims, n_dims)))[0]


def latin_hypercube(n_points: int, n_dims: int, rng: np.random.Generator) -> Array:
    """Points of the unit cube, one in each of `n_points` slices along every coordinate."""
    slices = rng.permuted(np.tile(np.arange(n_points), (n_dims, 1)), axis=1).T
    return (slices + rng.random((n_points, n_dims))) / n_points
