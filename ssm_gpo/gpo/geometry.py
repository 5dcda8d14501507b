"""Linear algebra of frames and steps. A frame's columns are the axes of an ellipsoid."""

import numpy as np

from ssm_gpo.gpo.surrogate import Array


def trust_region_step(gradient: Array, information: Array) -> Array:
    """Maximiser of g·z - z'Hz/2 over the unit ball (Moré and Sorensen 1983, by bisection)."""
    curvatures, axes = np.linalg.eigh(information)
    slopes = axes.T @ gradient
    if curvatures[0] > 0 and np.linalg.norm(slopes / curvatures) <= 1:
        return axes @ (slopes / curvatures)
    curvatures = curvatures - min(curvatures[0], 0.0)
    shifts = (np.linalg.norm(slopes) + 1e-100) * np.logspace(-6, 0, 200)
    steps = slopes / (curvatures + shifts[:, None])
    return axes @ steps[np.argmax((steps**2).sum(axis=1) <= 1 + 1e-9)]


def within_reach(frame: Array, reach: Array) -> Array:
    """The matrix that, applied on the right, shortens the axes that exceed `reach`."""
    _, lengths, axes = np.linalg.svd(frame / reach[:, None])
    return (axes.T / np.maximum(lengths, 1.0)) @ axes


def random_rotation(n_dims: int, rng: np.random.Generator) -> Array:
    return np.linalg.qr(rng.standard_normal((n_dims, n_dims)))[0]


def latin_hypercube(n_points: int, n_dims: int, rng: np.random.Generator) -> Array:
    """Points of the unit cube, one in each of `n_points` slices along every coordinate."""
    slices = rng.permuted(np.tile(np.arange(n_points), (n_dims, 1)), axis=1).T
    return (slices + rng.random((n_points, n_dims))) / n_points
