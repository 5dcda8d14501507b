"""The probabilities of the counts at each row, and exact draws of their paths."""

import numpy as np
from scipy.spatial import KDTree

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Graphs, Inputs
from ssm_gpo.compiler.structure.counts import Stage
from ssm_gpo.filters.base import Pass, Smoothed, State, ZeroLikelihoodError
from ssm_gpo.filters.counts import ladder
from ssm_gpo.filters.counts.recursion import Progress, at_step, weigh
from ssm_gpo.filters.counts.within import Range, Units
from ssm_gpo.filters.laws import Probabilities, TableLaws
from ssm_gpo.filters.particle.resampling import invert_cdf

# Later rows may favour larger counts than these rows do, and only the last state is there for them.
# So it gets at least this range, and one more than it needs unless it loses next to nothing.
_LEAST_LIMIT, _AMPLE_TOLERANCE = 64, 1e-30
# A result leaves out the states that are less probable than this at every row.
_LEAST_SHOWN = 1e-14


class CountPass(Pass):
    """It runs over all the rows at once, since the range that it needs depends on them all."""

    def __init__(
        self, program: Graphs, inputs: Inputs, state: State | None, *, keeps_steps: bool = False
    ) -> None:
        self._units = Units.one(program, inputs)
        self._row, self.ess = 0, np.full(len(inputs.timeline), np.inf)
        tolerance = _AMPLE_TOLERANCE
        for within in ladder.ranges(program, native=False, least=_LEAST_LIMIT):
            with np.errstate(all="ignore"):
                loss = self._run(within, state, keeps_steps)
            if loss <= tolerance:
                break
            tolerance = ladder.TOLERANCE if loss <= ladder.TOLERANCE else _AMPLE_TOLERANCE
        if loss > ladder.NOTABLE_LOSS:
            remedy = "" if state is None else " With after=, first try all the rows without it."
            warn(ladder.shortfall(program, within.chain.limit) + remedy)

    def _run(self, within: Range, state: State | None, keeps_steps: bool) -> float:
        """Fill in the laws, and return the loss."""
        units, values = self._units, within.chain.values
        progress = within.started(units)[0] if state is None else _placed(state, values)
        self._within, self.logliks = within, np.zeros(len(self.ess))
        self._predicted, self._kept, self._left = np.zeros((3, len(self.ess), len(values)))
        # For each row, the tape and the masses of each of its transitions.
        self._history: list[list[tuple[Array, list[Array]]]] = [[] for _ in self.ess]
        for steps in within.chunks(units):
            rows, stretch = within.stretch(units, steps)
            for step, row in enumerate(rows):
                if stretch.moves[0, step]:
                    masses = [at_step(table, step) for table in stretch.masses]
                    tape = within.step.move(masses, progress, progress, stretch.moves[:, step])
                    if keeps_steps:
                        self._history[row].append((tape[0], [x[0] for x in masses]))
                if stretch.observes[0, step]:
                    # Before the row is seen, much may still be beyond the range. The edge has it.
                    self._predicted[row] = progress.kept[0] + progress.left[0]
                    densities = at_step(stretch.densities, step)
                    (self.logliks[row],) = weigh(progress, densities, stretch.observes[:, step])
                    self._kept[row], self._left[row] = progress.kept[0], progress.left[0]
                    if self.logliks[row] == -np.inf:
                        return float(progress.losses[0])
        return float(progress.losses[0])

    def advance(self, stop: int) -> None:
        if (failed := np.flatnonzero(self.logliks[:stop] == -np.inf)).size:
            raise ZeroLikelihoodError(failed[0])
        self._row = stop

    def record(self, stop: int, size: int) -> TableLaws:
        filtered, predicted = self._kept[self._row : stop], self._predicted[self._row : stop]
        self.advance(stop)
        predicted = predicted / predicted.sum(axis=1, keepdims=True)
        is_shown = np.any(np.maximum(filtered, predicted) >= _LEAST_SHOWN, axis=0)
        law = Probabilities(self._within.chain.values[is_shown], filtered[:, is_shown])
        return TableLaws(law, predicted[:, is_shown])

    def state(self) -> State:
        kept, left = self._kept[self._row - 1], self._left[self._row - 1]
        return np.vstack([self._within.chain.values.T, kept, left])[:, kept + left > 0]

    def smoothed(self, n_paths: int, generator: np.random.Generator) -> Smoothed:
        """Of a new pass that keeps its steps."""
        self.advance(len(self.logliks))
        recursion, values = self._within.step, self._within.chain.values
        probabilities, current = np.empty_like(self._kept), self._kept[-1]
        paths = np.empty((n_paths, len(probabilities)), dtype=np.intp)
        chosen = invert_cdf(current, generator.random(n_paths))
        for row in reversed(range(len(probabilities))):
            probabilities[row], paths[:, row] = current, chosen
            for tape, masses in reversed(self._history[row]):
                stages = zip(recursion.stages, recursion.layers(tape), masses, strict=False)
                for stage, before, mass in reversed(list(stages)):
                    flows = np.where(stage.leaves, 0.0, before[stage.sources] * mass[stage.entries])
                    current, chosen = _back(stage, flows, current, chosen, generator)
        is_shown = np.any(probabilities >= _LEAST_SHOWN, axis=0)
        marginals = Probabilities(values[is_shown], probabilities[:, is_shown])
        return Smoothed(values[paths], "backward sampling", lambda: marginals)


def _back(
    stage: Stage, flows: Array, smoothed: Array, chosen: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    """The probabilities and the draws of a stage's sources, from those of its targets.

    `flows` has the probability of each move, given the earlier rows.
    """
    order = stage.by_target
    flows, sources, targets = flows[order], stage.sources[order], stage.targets[order]
    shares = np.where(flows > 0, flows / np.bincount(targets, flows)[targets], 0.0)
    # The moves into one target lie together, and their shares sum to one.
    edges = np.append(0.0, shares.cumsum())
    low, high = (edges[targets.searchsorted(chosen + k)] for k in (0, 1))
    places = np.minimum(low + generator.random(len(chosen)), np.nextafter(high, 0))
    earlier = np.bincount(sources, shares * smoothed[targets], stage.n_sources)
    return earlier, sources[edges.searchsorted(places, "right") - 1]


def _placed(state: State, values: Array) -> Progress:
    """A stored state, on the joint states `values`. What is not among them has left the range."""
    if len(state) != values.shape[1] + 2:
        raise ValueError(
            "after has the state of a forward filter for few states, and the new rows reach many "
            "more. Filter all the rows without after=."
        )
    stored, (kept, left) = state[:-2].T, state[-2:]
    distances, places = KDTree(values).query(stored)
    is_listed = distances == 0
    progress = Progress.of(np.bincount(places, kept * is_listed, len(values))[None])
    progress.left[0] = np.bincount(places, left + kept * ~is_listed, len(values))
    progress.has_left[:] = progress.left.any()
    return progress
