"""The states given all rows, from the record of a linked filter.

Each row's link gives the coordinates of the row before in terms of its own, and of noise that no
later row sees. So the coordinates are a linear Gaussian chain that runs backwards in time, and
going back inverts nothing.
"""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.native.calling import Floats, Integer
from ssm_gpo.filters.exact import Steps
from ssm_gpo.filters.kalman.algebra import FLAT_ROUNDING, affine, copy, view
from ssm_gpo.filters.kalman.loop import Record
from ssm_gpo.filters.kalman.recursion import Recursion, runner, states_of
from ssm_gpo.filters.laws import Moments, Normals


def smoothed_moments(record: Record, n_flat: int, native: bool) -> Moments:
    """`n_flat` coordinates are still flat at the last row.

    The filter itself, with nothing to observe, follows the chain backwards.
    """
    (n_rows, k), size = record.means.shape, record.link_means.shape[1]
    identity = np.eye(size)[None]
    last = Normals(np.zeros((1, size)), identity[..., k : k + n_flat], identity[..., :k])
    n_fresh = int(record.n_fresh.max())
    recursion = Recursion(last, 1, np.ones(size), (n_fresh, 0, 0), native=native)
    # The step to a row has the link of the row after it. The last row needs no step.
    later = np.roll(np.arange(n_rows)[::-1], 1)
    links = record.links[None, later, :, : size + n_fresh]
    move = record.link_means[None, later], links[..., :size], links[..., size:]
    steps = Steps(1, n_rows, np.arange(n_rows) > 0, np.ones(n_rows, bool), np.zeros((1, n_rows)))
    nothing = np.empty((1, 1, 0))
    backwards = recursion.record(steps, move, [nothing] * 3, nothing)
    mean, flat, loading = (x[::-1] for x in states_of(backwards))

    factors = record.factors
    still_flat = factors @ flat
    still_flat[np.abs(still_flat) < FLAT_ROUNDING * (np.abs(factors) @ np.abs(flat))] = 0.0
    mean = record.means + np.einsum("tij,tj->ti", factors, mean)
    return Normals(mean, still_flat, factors @ loading).moments()


def smoothed_paths(
    record: Record, n_paths: int, generator: np.random.Generator, native: bool
) -> Array:
    """Over paths, rows and states. Coordinates that are still flat are held at zero."""
    (n_rows, k), size = record.means.shape, record.link_means.shape[1]
    coordinates, paths = np.zeros((3 * size, n_paths)), np.empty((n_rows, k, n_paths))
    coordinates[:k] = generator.standard_normal((k, n_paths))
    noise = generator.standard_normal((record.n_fresh.sum(), n_paths))
    runner(_draw_backwards, native)(n_rows, k, size, n_paths, record, noise, coordinates, paths)
    return paths.transpose(2, 0, 1)


def _draw_backwards(
    n_rows: Integer,
    k: Integer,
    size: Integer,
    n_paths: Integer,
    record: Record,
    noise: Floats,
    coordinates: Floats,
    paths: Floats,
) -> None:
    """`coordinates` has the last row's, and then room for fresh noise and for the row before's."""
    block, used = size * n_paths, 0
    known = view(coordinates, 0, (2 * size, n_paths))
    earlier = view(coordinates, 2 * block, (size, n_paths))
    for row in range(n_rows - 1, -1, -1):
        mean = view(record.means, row * k, (k,))
        factor = view(record.factors, row * k * size, (k, size))
        affine(mean, factor, known, view(paths, row * k * n_paths, (k, n_paths)))

        count = record.n_fresh[row] * n_paths
        copy(view(noise, used, (count,)), view(coordinates, block, (count,)))
        used += count
        link = view(record.links, row * 2 * size * size, (size, 2 * size))
        affine(view(record.link_means, row * size, (size,)), link, known, earlier)
        copy(view(coordinates, 2 * block, (block,)), view(coordinates, 0, (block,)))
