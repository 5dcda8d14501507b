"""Particles for what is not linear Gaussian, and a Kalman filter in each for what is."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.compiler.scheme import Scheme, marginal_scheme, quasi_obstacle
from ssm_gpo.compiler.structure.conditional import LinearPart
from ssm_gpo.compiler.structure.marginal import Marginal
from ssm_gpo.filters.base import Resampling, Run
from ssm_gpo.filters.particle.filter import ParticleFilter, SchemeFilter
from ssm_gpo.filters.particle.history import History, Paths
from ssm_gpo.filters.particle.smoothing import Smoother


class RaoBlackwellFilter:
    def __init__(
        self, program: Program, part: LinearPart, backend: Callable[[Scheme], SchemeFilter]
    ) -> None:
        self._program, self._part, self._backend = program, part, backend
        self._marginal = Marginal(program, part)
        self._filter = backend(_scheme(self._marginal))

    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run:
        return self._filter.run(values, n_particles, seed, resampling)

    def record(
        self, values: Values, n: int, seed: int, spans: Iterable[range], kept: int
    ) -> Iterator[History]:
        rng, size = generator(child_seed(seed, 0)), self._marginal.size
        for history in self._filter.record(values, n, seed, spans, kept):
            coordinates = rng.standard_normal((len(history.particles), kept, size))
            states = self._marginal.states(history.particles.swapaxes(1, 2), coordinates)
            yield history._replace(particles=states.swapaxes(1, 2))

    @property
    def history_floats(self) -> int:
        return self._linked[0].history_floats

    def paths(self, values: Values, n: int, seed: int, n_paths: int) -> Paths:
        linked, smoother = self._linked
        return linked.paths(values, n, seed, n_paths, smoother)

    @cached_property
    def _linked(self) -> tuple[SchemeFilter, Smoother]:
        marginal = Marginal(self._program, self._part, is_linked=True)
        scheme, smoother = _scheme(marginal), _MarginalSmoother(self._program, marginal)
        try:
            return self._backend(scheme), smoother
        except NotApplicableError:
            # The link doubles the rows, which may be more than the kernel takes.
            return ParticleFilter(scheme), smoother


def _scheme(marginal: Marginal) -> Scheme:
    program = marginal.program
    return marginal_scheme(marginal, quasi=program.dimension > 0 and not quasi_obstacle(program))


class _MarginalSmoother(Smoother):
    def __init__(self, program: Program, marginal: Marginal) -> None:
        super().__init__(program)
        self._marginal, self.n_coordinates = marginal, marginal.size

    def states(self, particles: Array, coordinates: Array) -> Array:
        return self._marginal.states(particles, coordinates)

    def earlier(
        self, particles: Array, coordinates: Array, generator: np.random.Generator
    ) -> Array:
        fresh = generator.standard_normal(coordinates.shape)
        return self._marginal.earlier(particles, coordinates, fresh)
