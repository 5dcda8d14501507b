"""The probabilities of the joint states at each row, and exact draws of their paths."""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Inputs
from ssm_gpo.compiler.structure.finite import Moves
from ssm_gpo.filters.base import Pass, Smoothed, State, ZeroLikelihoodError
from ssm_gpo.filters.exact import ExactFilter, entry
from ssm_gpo.filters.laws import Probabilities, TableLaws
from ssm_gpo.filters.particle.resampling import invert_cdf


def arrivals(moves: Moves, flows: Array, n_states: int) -> Array:
    """The probability that reaches each state, from that of each move, on the last axis."""
    reached, firsts = np.unique(moves.targets, return_index=True)
    total = np.zeros((*flows.shape[:-1], n_states))
    flows = np.broadcast_to(flows, (*flows.shape[:-1], len(moves.targets)))
    total[..., reached] = np.add.reduceat(flows, firsts, axis=-1)
    return total


def weighed(probabilities: Array, log_densities: Array) -> tuple[Array, Array]:
    """Bayes' rule along the last axis, and the log of its divisor."""
    possible = np.where(probabilities > 0, log_densities, -np.inf)
    peak = possible.max(axis=-1, keepdims=True)
    joint = probabilities * np.exp(possible - peak)
    total = joint.sum(axis=-1, keepdims=True)
    return joint / total, (peak + np.log(total))[..., 0]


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
