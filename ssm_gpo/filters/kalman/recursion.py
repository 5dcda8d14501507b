"""The Kalman recursion over tables of points and steps, in NumPy or as machine code."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.filters import exact
from ssm_gpo.filters.exact import Steps, entry, strided
from ssm_gpo.filters.kalman import factor, loop
from ssm_gpo.filters.kalman.factor import SLACK, Factor


class Recursion:
    """`kept` is 0 for the scalars of accumulators, and 1 for the others.

    `noises` has the columns of the start, flat ones too, and the noises of a move and of a row.
    """

    def __init__(self, kept: Array, n_observed: int, noises: Sequence[int], native: bool) -> None:
        self._kept, size = kept, len(kept)
        self._loop = native_function(loop.recurse, exact, factor) if native else None
        room = noises[0] + 2 * size + SLACK + noises[1] + 2 * noises[2]
        self._sizes = loop.Sizes(size, n_observed, noises[1], noises[2], room)

    def start(self, n_points: int, mean: Array, flat: Array, loading: Array) -> Any:
        """Each has the points first, or one entry for all."""
        if not self._loop:
            return [
                Factor(*(x[i % len(x)] for x in (mean, flat, loading))) for i in range(n_points)
            ]
        sizes, n_flat, width = self._sizes, flat.shape[2], flat.shape[2] + loading.shape[2]
        n_rows = sizes.states + max(sizes.states, sizes.observed) + 1
        means, matrices = np.zeros((n_points, n_rows)), np.zeros((n_points, n_rows, sizes.room))
        means[:, : sizes.states] = mean
        matrices[:, : sizes.states, :n_flat] = flat
        matrices[:, : sizes.states, n_flat:width] = loading
        counts = (np.full(n_points, count, dtype=np.int64) for count in (n_flat, width))
        return loop.Factors(means, matrices, *counts)

    def advance(
        self, state: Any, steps: Steps, move: Sequence[Array], seen: Sequence[Array], data: Array
    ) -> None:
        if self._loop:
            laws = (loop.Law(*map(strided, law)) for law in (move, seen))
            self._loop(steps, self._sizes, state, *laws, strided(data), self._kept)
            return
        for point, own in enumerate(state):
            for step in range(steps.n_steps):
                if steps.moves[step]:
                    own.move(*(entry(x, point, step) for x in move))
                if steps.observes[step]:
                    own.append(*(entry(x, point, step) for x in seen))
                    steps.logliks[point, step] += observe(own, entry(data, point, step))
                    self.reset(own)

    def reset(self, own: Factor) -> None:
        if not self._kept.all():
            own.mean[: own.size] *= self._kept
            own.matrix[: own.size] *= self._kept[:, None]


def observe(own: Factor, values: Array) -> float:
    """Condition on the last rows one by one, which skips the missing ones, and drop them."""
    first = len(own.mean) - len(values)
    loglik = sum(own.condition(first + j, y) for j, y in enumerate(values) if not np.isnan(y))
    own.truncate(first)
    return loglik
