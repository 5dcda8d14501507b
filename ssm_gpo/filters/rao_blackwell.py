"""Particles for what is not linear Gaussian, and a Kalman filter in each for what is."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._seeds import child_seed
from ssm_gpo._seeds import generator as make_generator
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import noise_of
from ssm_gpo.compiler.program import Graphs, Inputs, Program, Values
from ssm_gpo.compiler.scheme import Scheme, marginal_scheme, quasi_obstacle
from ssm_gpo.compiler.structure.conditional import LinearPart, linear_part
from ssm_gpo.compiler.structure.gaussian import is_normal
from ssm_gpo.compiler.structure.marginal import Marginal
from ssm_gpo.filters.base import Filter, Pass, Run, Settings, Smoothed, State, Traits
from ssm_gpo.filters.particle.filter import ParticleFilter, SchemeFilter
from ssm_gpo.filters.particle.history import ParticleStates
from ssm_gpo.filters.particle.smoothing import Smoother
from ssm_gpo.filters.particle.variants import backend_of, is_quasi_scalar


def reason(program: Program, _data: Values) -> str:
    if program.proposal:
        raise NotApplicableError("a proposal is given")
    noise = noise_of(program.transition.values.values())
    if is_quasi_scalar(program) and all(map(is_normal, noise)):
        raise NotApplicableError("quasi-random points do as well for a scalar state")
    return "some states are linear Gaussian given the others"


def build(program: Program, native: bool) -> Filter:
    part = program.once("linear part", lambda: linear_part(program), given=program.row_kinds.gaps)
    marginal = program.once("marginal", lambda: Marginal(program, part))
    obstacle = quasi_obstacle(marginal.program, has_sub_steps=program.timeline.has_sub_steps)
    quasi = marginal.program.dimension > 0 and not obstacle
    return program.once(
        ("rao-blackwell", quasi, native),
        lambda: RaoBlackwellFilter(program, part, marginal, backend_of(native), quasi=quasi),
    )


class RaoBlackwellFilter(ParticleStates):
    """Its state is that of the particle filter on the marginal program."""

    def __init__(
        self,
        program: Graphs,
        part: LinearPart,
        marginal: Marginal,
        backend: Callable[[Scheme], SchemeFilter],
        *,
        quasi: bool,
    ) -> None:
        self.traits = Traits("sample", is_deterministic=False, is_quasi_random=quasi)
        self._program, self._part, self._backend = program, part, backend
        self._marginal, self._filter = marginal, backend(marginal_scheme(marginal, quasi=quasi))

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> Pass:
        generator = make_generator(child_seed(settings.seed, 0))
        return _MarginalPass(self._filter.start(inputs, settings, state), self._marginal, generator)

    def run(self, inputs: Inputs, settings: Settings) -> Run:
        return self._filter.run(inputs, settings)

    def draw(self, state: State, size: int, generator: np.random.Generator) -> Array:
        coordinates = generator.standard_normal((size, self._marginal.size))
        return self._marginal.states(self._filter.draw(state, size, generator), coordinates)

    def smooth(
        self, inputs: Inputs, settings: Settings, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        linked, smoother = self._linked
        return linked.smooth(inputs, settings, n_paths, generator, smoother)

    def smoothing_floats(self, inputs: Inputs) -> int:
        return self._linked[0].smoothing_floats(inputs)

    @cached_property
    def _linked(self) -> tuple[SchemeFilter, Smoother]:
        marginal = Marginal(self._program, self._part, is_linked=True)
        scheme = marginal_scheme(marginal, quasi=self.traits.is_quasi_random)
        smoother = _MarginalSmoother(self._program, marginal)
        try:
            return self._backend(scheme), smoother
        except NotApplicableError:
            # The link doubles the rows, which may be more than the kernel takes.
            return ParticleFilter(scheme), smoother


class _MarginalPass(Pass):
    """Each particle is a normal law, and a sample has one draw from it."""

    def __init__(self, inner: Pass, marginal: Marginal, generator: np.random.Generator) -> None:
        self._inner, self._marginal, self._generator = inner, marginal, generator
        self.logliks, self.ess = inner.logliks, inner.ess

    def advance(self, stop: int) -> None:
        self._inner.advance(stop)

    def record(self, stop: int, size: int) -> Array:
        particles = self._inner.record(stop, size).swapaxes(1, 2)
        coordinates = self._generator.standard_normal((len(particles), size, self._marginal.size))
        return self._marginal.states(particles, coordinates).swapaxes(1, 2)

    def state(self) -> State:
        return self._inner.state()


class _MarginalSmoother(Smoother):
    def __init__(self, program: Graphs, marginal: Marginal) -> None:
        super().__init__(program)
        self._marginal, self.n_coordinates = marginal, marginal.size

    def states(self, particles: Array, coordinates: Array) -> Array:
        return self._marginal.states(particles, coordinates)

    def earlier(
        self, particles: Array, coordinates: Array, generator: np.random.Generator
    ) -> Array:
        fresh = generator.standard_normal(coordinates.shape)
        return self._marginal.earlier(particles, coordinates, fresh)
