"""The backward algorithm (Baum and others 1970), for the gradient of the log-likelihood L.

The backward variable b is dL/dp, for the probabilities p of the states. After the last row it is
the unit's weight. Going back over a row with densities f, dL/d(log f) = b p(filtered), and b
becomes b f / p(row). Going back over a move, dL/d(mass) = p(source) b(target), and b(source) is the
sum of mass b(target). That holds where a probability is zero too, as at a bound of a parameter.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.primitives import scattered
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.filters import exact
from ssm_gpo.filters.exact import Counted, Steps, strided
from ssm_gpo.filters.exact_gradient import Room, summed_like
from ssm_gpo.filters.forward import loop
from ssm_gpo.filters.forward.loop import CEILING, SCALE, History
from ssm_gpo.filters.forward.recursion import NO_HISTORY, Recursion


class _Taped(NamedTuple):
    steps: Steps
    tables: Sequence[Array]
    history: History


class ReversibleForward:
    """A `Reversible`, whose adjoint has the backward variables over units and states."""

    def __init__(self, recursion: Recursion, *, native: bool) -> None:
        self._recursion = recursion
        self.state_floats = recursion.n_states
        self.most_floats = self.least_floats = 2 * recursion.n_states
        self._loop = native_function(loop.reverse, exact) if native else None

    def start(self, n_units: int, tables: Sequence[Array]) -> Array:
        return self._recursion.start(n_units, tables[0])

    def advance(
        self, state: Array, steps: Steps, tables: Sequence[Array], room: Room
    ) -> tuple[int, _Taped]:
        """All steps leave as much on the tape, so a whole chunk always fits."""
        history, shape = NO_HISTORY, (steps.n_points, steps.n_steps, self._recursion.n_states)
        if room.is_taped:
            history = History(True, np.empty(shape), np.empty(shape), np.empty(state.shape))
        self._recursion.advance(state, steps, tables, history)
        return steps.n_steps, _Taped(steps, tables, history)

    def last_adjoint(self, weights: Array) -> Array:
        return (SCALE * weights)[:, None].repeat(self._recursion.n_states, axis=1)

    def reverse(self, adjoint: Array, tape: _Taped, counted: Counted) -> Sequence[Any]:
        links = self._recursion.links
        masses, densities = self._recursion.in_full(tape.tables)
        bars = np.zeros(masses.shape), np.zeros(densities.shape)
        if self._loop:
            tables, spare = (strided(masses), strided(densities)), np.empty(links.n_states)
            self._loop(tape.steps, counted, links, *tables, tape.history, adjoint, spare, *bars)
        else:
            _reverse(tape.steps, counted, links, masses, densities, tape.history, adjoint, *bars)
        return list(map(summed_like, tape.tables, bars))

    def start_cotangents(self, adjoint: Array, tables: Sequence[Array]) -> Sequence[Any]:
        by_move = adjoint.take(self._recursion.chain.start.targets, axis=1)
        return [summed_like(tables[0], by_move[:, None] * (1 / SCALE))]


def _reverse(
    steps: Steps,
    counted: Counted,
    links: loop.Links,
    masses: Array,
    densities: Array,
    history: History,
    backward: Array,
    masses_bar: Array,
    densities_bar: Array,
) -> None:
    """`loop.reverse` in NumPy, for all the units at once."""
    filtered = history.last
    for step in reversed(range(steps.n_steps)):
        counts = ((step < counted.n_steps) & (counted.weights != 0))[:, None]
        before, predicted = history.before[:, step], history.predicted[:, step]
        if steps.observes[step]:
            at = step % densities.shape[1]
            smoothed = np.where(counts, filtered * backward, 0.0)
            densities_bar[:, at] += summed_like(densities[:, at], smoothed / SCALE)
            ratios = np.minimum(np.exp(densities[:, at] - steps.logliks[:, step, None]), CEILING)
            unreached = np.clip(ratios * backward, -CEILING, CEILING)
            earlier = np.where(predicted > 0, smoothed / predicted, unreached)
            np.copyto(backward, earlier, where=counts)
        if steps.moves[step]:
            at = step % masses.shape[1]
            chance, mass = before[:, links.sources], masses[:, at]
            is_used = counts & ((chance * mass > 0) | (chance == 0) | (mass == 0))
            later = backward[:, links.targets]
            masses_bar[:, at] += summed_like(mass, np.where(is_used, chance * later / SCALE, 0.0))
            flows = np.where(is_used, mass * later, 0.0)
            np.copyto(backward, scattered(flows, links.sources, links.n_states), where=counts)
        filtered = before
