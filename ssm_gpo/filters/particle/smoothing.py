"""Joint paths of the states given all the data, from the history of a particle filter."""

from functools import cached_property

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.numpy_code import Bound, NumpyFunction
from ssm_gpo.compiler.program import Graphs, Inputs
from ssm_gpo.filters.base import Smoothed
from ssm_gpo.filters.particle.history import History
from ssm_gpo.filters.particle.resampling import invert_cdf
from ssm_gpo.spec.time.timeline import Timeline

# Ancestors that are tried at each row, besides the true one. A path then finds another even where
# only one particle in ten could have led to it.
CANDIDATES = 24


def has_single_steps(timeline: Timeline) -> bool:
    """Whether one transition lies between any two rows, as backward sampling needs."""
    return bool(timeline.counts[1:].max(initial=1) <= 1)


def count_distinct(chosen: Array) -> Array:
    return 1 + np.count_nonzero(np.diff(np.sort(chosen, axis=1)), axis=1)


class Smoother:
    """Backward sampling where one transition with a density lies between rows; else ancestry.

    A subclass may have particles that are whole distributions. A path then has `n_coordinates`
    standard normal coordinates within its particle.
    """

    n_coordinates = 0

    def __init__(self, program: Graphs) -> None:
        self._program = program

    @cached_property
    def _density(self) -> NumpyFunction | None:
        program, density = self._program, self._program.transition_density
        arguments = [*program.arguments, *program.next_states.values()]
        return None if density is None else NumpyFunction(simplify([density]), arguments)

    def paths(
        self, history: History, inputs: Inputs, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        """`history` has all the particles at all rows."""
        timeline, kept, chosen = inputs.timeline, [], []
        function = self._density if has_single_steps(timeline) else None
        density = function and function.bind(inputs.values)
        picks = invert_cdf(history.weights[-1], generator.random(n_paths))
        coordinates = generator.standard_normal((n_paths, self.n_coordinates))
        for row in range(len(history.weights) - 1, -1, -1):
            particles = history.particles[row].T[picks]
            kept.append(self.states(particles, coordinates))
            chosen.append(picks)
            picks = history.ancestors[row][picks]
            coordinates = self.earlier(particles, coordinates, generator)
            if density and row > 0:
                step = row, timeline.times[row], timeline.lengths[row]
                picks, coordinates = self._redraw(
                    density, history, step, kept[-1], (picks, coordinates), generator
                )
        method = "backward sampling" if density else "ancestry"
        distinct = count_distinct(np.array(chosen[::-1]))
        return Smoothed(np.stack(kept[::-1], axis=1), method, distinct=distinct)

    def states(self, particles: Array, coordinates: Array) -> Array:
        """The scalars of the model's states, on the last axis."""
        return particles

    def earlier(
        self, particles: Array, coordinates: Array, generator: np.random.Generator
    ) -> Array:
        """A draw of the coordinates within each particle's ancestor."""
        return coordinates

    def _redraw(
        self,
        density: Bound,
        history: History,
        step: tuple[int, float, float],
        following: Array,
        true: tuple[Array, Array],
        generator: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Choose among the true ancestor and a few others drawn by the filter's weights.

        That leaves the backward kernel invariant at a cost that does not grow with the number of
        particles (Bunch and Godsill 2013; Dau and Chopin 2023).
        """
        program, n_paths, row = self._program, len(following), step[0]
        others = invert_cdf(history.weights[row - 1], generator.random((n_paths, CANDIDATES)))
        picks = np.column_stack([true[0], others])
        coordinates = generator.standard_normal((*picks.shape, self.n_coordinates))
        coordinates[:, 0] = true[1]
        before = self.states(history.particles[row - 1].T[picks], coordinates)
        previous = program.reset(program.split(before.reshape(picks.size, -1)))
        after = program.split(following.repeat(CANDIDATES + 1, axis=0))
        (logs,) = density(None, picks.size, *step, *previous, *after)
        logs = np.where(logs < np.inf, logs, -np.inf).reshape(picks.shape)
        # If no candidate has a density, as at a scale of zero, this keeps the true ancestor.
        best = np.arange(n_paths), np.argmax(logs + generator.gumbel(size=logs.shape), axis=1)
        return picks[best], coordinates[best]
