"""Joint paths of the states given all the data, from the steps of a particle filter."""

from collections.abc import Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.numpy_code import Bound, NumpyFunction
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters.particle.filter import Step
from ssm_gpo.filters.particle.resampling import invert_cdf

_CANDIDATES = 24


class Smoother:
    """Backward sampling where each row follows one transition with a density; else ancestry."""

    def __init__(self, program: Program) -> None:
        self._program = program
        density = (
            None if program.timeline.counts[1:].max(initial=1) > 1 else program.transition_density
        )
        arguments = [*program.arguments, *program.next_states.values()]
        self._density = density and NumpyFunction(simplify([density]), arguments)
        self.method = "ancestry" if density is None else "backward sampling"

    def paths(
        self, steps: Sequence[Step], values: Values, n_paths: int, generator: np.random.Generator
    ) -> tuple[list[Array], Array]:
        """Each state with paths and time first, and the distinct particles at each time."""
        density = self._density and self._density.bind(values)
        chosen = np.empty((len(steps), n_paths), dtype=np.intp)
        chosen[-1] = invert_cdf(steps[-1].weights, generator.random(n_paths))
        for row in range(len(steps) - 1, 0, -1):
            ancestors = steps[row].ancestors
            chosen[row - 1] = chosen[row] if ancestors is None else ancestors[chosen[row]]
            if density:
                chosen[row - 1] = self._redraw(density, steps, row, chosen, generator)
        paths = [
            np.stack([step.states[i][picks] for step, picks in zip(steps, chosen, strict=True)], 1)
            for i in range(len(self._program.states))
        ]
        return paths, 1 + np.count_nonzero(np.diff(np.sort(chosen, axis=1)), axis=1)

    def _redraw(
        self,
        density: Bound,
        steps: Sequence[Step],
        row: int,
        chosen: Array,
        generator: np.random.Generator,
    ) -> Array:
        """Choose among the true ancestor and a few others drawn by the filter's weights.

        That leaves the backward kernel invariant at a cost that does not grow with the number of
        particles (Bunch and Godsill 2013; Dau and Chopin 2023).
        """
        program, before, n_paths = self._program, steps[row - 1], chosen.shape[1]
        others = invert_cdf(before.weights, generator.random((n_paths, _CANDIDATES)))
        candidates = np.column_stack([chosen[row - 1], others])
        previous = program.reset([state[candidates.ravel()] for state in before.states])
        following = [state[chosen[row]].repeat(_CANDIDATES + 1, 0) for state in steps[row].states]
        t, dt = program.timeline.times[row], program.timeline.lengths[row]
        (logs,) = density(None, candidates.size, row, t, dt, *previous, *following)
        logs = np.where(logs < np.inf, logs, -np.inf).reshape(candidates.shape)
        # If no candidate has a density, as at a scale of zero, this keeps the true ancestor.
        picks = np.argmax(logs + generator.gumbel(size=logs.shape), axis=1)
        return candidates[np.arange(n_paths), picks]
