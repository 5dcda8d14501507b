"""The probabilities of the joint states at each row, and exact draws of their paths."""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Values
from ssm_gpo.filters.exact import ZeroLikelihoodError, entry
from ssm_gpo.filters.forward.filter import ForwardFilter, weighed
from ssm_gpo.filters.particle.resampling import invert_cdf


class ForwardPass:
    """One run that keeps every step. `predicted` and `filtered` are over rows and joint states."""

    def __init__(self, engine: ForwardFilter, values: Values) -> None:
        self._engine, self._moves = engine, engine.chain.step
        current = engine.arrivals(engine.chain.start, engine.start_tables(values, {})[0][0, 0])
        # For each row, the probabilities before each of its transitions, and the masses of that.
        times = engine.program.timeline_of(values).times
        self._history: list[list[tuple[Array, Array]]] = [[] for _ in times]
        kept = []
        for rows, steps, (masses, densities) in engine.step_tables(values, {}, 1):
            for step, row in enumerate(rows):
                if steps.moves[step]:
                    self._history[row].append((current, mass := entry(masses, 0, step)))
                    current = engine.arrivals(self._moves, current[self._moves.sources] * mass)
                if steps.observes[step]:
                    kept.append((current, *weighed(current, entry(densities, 0, step))))
                    _, current, loglik = kept[-1]
                    if not np.isfinite(loglik):
                        raise ZeroLikelihoodError(row)
        self.predicted, self.filtered, self.logliks = map(np.array, zip(*kept, strict=True))

    def smoothed(self, n_paths: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """The probabilities given all rows, and the joint state of each path at each row."""
        moves, probabilities = self._moves, self.filtered.copy()
        paths = np.empty((n_paths, len(probabilities)), dtype=np.intp)
        current = probabilities[-1]
        chosen = invert_cdf(current, generator.random(n_paths))
        for row in reversed(range(len(probabilities))):
            probabilities[row], paths[:, row] = current, chosen
            for before, mass in reversed(self._history[row]):
                flows = before[moves.sources] * mass
                arrived = self._engine.arrivals(moves, flows)[moves.targets]
                shares = np.where(flows > 0, flows / arrived, 0.0)
                current = np.bincount(moves.sources, shares * current[moves.targets], len(current))
                # The moves into one state lie together, and their shares sum to one.
                edges = np.append(0.0, shares.cumsum())
                low, high = (edges[moves.targets.searchsorted(chosen + k)] for k in (0, 1))
                place = np.minimum(low + generator.random(n_paths), np.nextafter(high, 0))
                chosen = moves.sources[edges.searchsorted(place, "right") - 1]
        return probabilities, paths
