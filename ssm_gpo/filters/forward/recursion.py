"""The probabilities of the joint states at each row, and exact draws of their paths."""

from collections.abc import Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.primitives import scattered
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.compiler.program import Inputs
from ssm_gpo.compiler.structure.finite import FiniteChain, Moves
from ssm_gpo.filters import exact
from ssm_gpo.filters.base import Pass, Smoothed, State, ZeroLikelihoodError
from ssm_gpo.filters.exact import ExactFilter, Steps, entry, strided
from ssm_gpo.filters.forward import loop
from ssm_gpo.filters.laws import Probabilities, TableLaws
from ssm_gpo.filters.particle.resampling import invert_cdf

NO_HISTORY = loop.History(False, np.empty(0), np.empty(0), np.empty(0))


def arrivals(moves: Moves, flows: Array, n_states: int) -> Array:
    """The probability that reaches each state, from that of each move, on the last axis."""
    if flows.size == len(moves.targets) == flows.shape[-1]:
        return np.bincount(moves.targets, flows.ravel(), n_states).reshape(*flows.shape[:-1], -1)
    return scattered(flows, moves.targets, n_states)


def weighed(probabilities: Array, log_densities: Array) -> tuple[Array, Array]:
    """Bayes' rule along the last axis, and the log of its divisor."""
    possible = np.where(probabilities > 0, log_densities, -np.inf)
    peak = possible.max(axis=-1, keepdims=True)
    joint = probabilities * np.exp(possible - peak)
    total = joint.sum(axis=-1, keepdims=True)
    return joint / total, (peak + np.log(total))[..., 0]


class Recursion:
    """The forward algorithm for many points at once: in NumPy, or as machine code.

    Its state has the probabilities over points and joint states.
    """

    def __init__(self, chain: FiniteChain, n_states: int, *, native: bool) -> None:
        self.chain, self.n_states, moves = chain, n_states, chain.step
        self.links = loop.Links(n_states, len(moves.targets), moves.sources, moves.targets)
        self._loop = native_function(loop.recurse, exact) if native else None

    def start(self, n_points: int, masses: Array) -> Array:
        """From the table of the first moves."""
        state = np.empty((n_points, self.n_states))
        state[:] = arrivals(self.chain.start, masses[:, 0], self.n_states)
        return state

    def in_full(self, tables: Sequence[Array]) -> list[Array]:
        """The masses with an entry for each move, and the log-densities with one for each state."""
        sizes = self.links.n_moves, self.n_states
        return [
            x if x.shape[2] == size else x.repeat(size, axis=2)
            for x, size in zip(tables, sizes, strict=True)
        ]

    def advance(
        self,
        state: Array,
        steps: Steps,
        tables: Sequence[Array],
        history: loop.History = NO_HISTORY,
    ) -> None:
        """Take these steps, and put their terms in `steps.logliks`."""
        moves, (masses, densities) = self.chain.step, self.in_full(tables)
        if self._loop:
            spare = np.empty(self.n_states)
            self._loop(
                steps, self.links, strided(masses), strided(densities), state, spare, history
            )
            return
        for step in range(steps.n_steps):
            if history.is_kept:
                history.before[:, step] = state
            if steps.moves[step]:
                flows = state[:, moves.sources] * masses[:, step % masses.shape[1]]
                state[:] = arrivals(moves, flows, self.n_states)
            if history.is_kept:
                history.predicted[:, step] = state
            if steps.observes[step]:
                state[:], steps.logliks[:, step] = weighed(
                    state, densities[:, step % densities.shape[1]]
                )
        if history.is_kept:
            history.last[:] = state


class ForwardPass(Pass):
    """From the `chances` of the joint states, whose scalars are `values`.

    `engine` gives the masses of the `moves` and the densities of the rows.
    """

    def __init__(
        self,
        engine: ExactFilter,
        inputs: Inputs,
        moves: Moves,
        values: Array,
        chances: Array,
        keeps_steps: bool,
    ) -> None:
        self._engine, self._inputs, self._moves, self._values = engine, inputs, moves, values
        self._chances, self._row, n_rows = chances, 0, len(inputs.timeline)
        self.logliks, self.ess = np.zeros(n_rows), np.full(n_rows, np.inf)
        # For each row, the probabilities before each of its transitions, and the masses of that.
        self._history: list[list[tuple[Array, Array]]] = [[] for _ in range(n_rows * keeps_steps)]

    def advance(self, stop: int) -> None:
        self.record(stop, 0)

    def record(self, stop: int, size: int) -> TableLaws:
        span, moves, current = range(self._row, stop), self._moves, self._chances
        predicted, filtered = np.empty((2, len(span), len(current)))
        for rows, steps, (masses, densities) in self._engine.step_tables(self._inputs, span, {}, 1):
            for step, row in enumerate(rows):
                if steps.moves[step]:
                    mass = entry(masses, 0, step)
                    if self._history:
                        self._history[row].append((current, mass))
                    current = arrivals(moves, current[moves.sources] * mass, len(current))
                if steps.observes[step]:
                    predicted[row - span.start] = current
                    current, self.logliks[row] = weighed(current, entry(densities, 0, step))
                    filtered[row - span.start] = current
                    if not np.isfinite(self.logliks[row]):
                        raise ZeroLikelihoodError(row)
        self._chances, self._row = current, stop
        return TableLaws(Probabilities(self._values, filtered), predicted)

    def state(self) -> State:
        return self._chances[None]

    def smoothed(self, n_paths: int, generator: np.random.Generator) -> Smoothed:
        """Of a new pass that keeps its steps."""
        moves, probabilities = self._moves, self.record(len(self.logliks), 0).states.chances
        paths = np.empty((n_paths, len(probabilities)), dtype=np.intp)
        current = probabilities[-1].copy()
        chosen = invert_cdf(current, generator.random(n_paths))
        for row in reversed(range(len(probabilities))):
            probabilities[row], paths[:, row] = current, chosen
            for before, mass in reversed(self._history[row]):
                flows = before[moves.sources] * mass
                arrived = arrivals(moves, flows, len(current))[moves.targets]
                shares = np.where(flows > 0, flows / arrived, 0.0)
                current = np.bincount(moves.sources, shares * current[moves.targets], len(current))
                # The moves into one state lie together, and their shares sum to one.
                edges = np.append(0.0, shares.cumsum())
                low, high = (edges[moves.targets.searchsorted(chosen + k)] for k in (0, 1))
                place = np.minimum(low + generator.random(n_paths), np.nextafter(high, 0))
                chosen = moves.sources[edges.searchsorted(place, "right") - 1]
        marginals = Probabilities(self._values, probabilities)
        return Smoothed(self._values[paths], "backward sampling", lambda: marginals)
