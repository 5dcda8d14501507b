"""The particle filter in NumPy: Algorithm 1 of Dahlin and Lindsten (2014), in log space.

The scheme decides whether it is a bootstrap, a guided or a quasi-Monte Carlo filter.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._seeds import generator as make_generator
from ssm_gpo._types import Array
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Graphs, Inputs, Values, join
from ssm_gpo.compiler.scheme import STEP, Scheme, Stage
from ssm_gpo.filters.base import (
    Resampling,
    Run,
    Settings,
    Smoothed,
    State,
    Traits,
    ZeroLikelihoodError,
)
from ssm_gpo.filters.particle.history import (
    History,
    ParticlePass,
    ParticleStates,
    as_state,
    with_count,
)
from ssm_gpo.filters.particle.quasi import particle_order, shifted_points, tail_strata
from ssm_gpo.filters.particle.resampling import METHODS, invert_cdf, stratified, systematic
from ssm_gpo.filters.particle.smoothing import Smoother


class Step(NamedTuple):
    """The particles after one row, before accumulators are reset."""

    states: list[Array]
    # They do not sum to one. If `loglik` is -inf they mean nothing, and this is the last step.
    weights: Array
    # Each particle's place in the step before, or None if it has not changed.
    ancestors: Array | None
    # log p(this row | earlier rows)
    loglik: float
    ess: float

    def state(self, program: Graphs) -> State:
        return as_state(self.weights, join(program.reset(self.states)).T)


class Cloud:
    """Weighted particles."""

    weights: Array
    ess: float
    _log_weights: Array
    _total: float

    def __init__(self, n: int, n_states: int) -> None:
        self.n = n
        self.states: list[Array] = [np.empty(0)] * n_states
        self.ancestors: Array | None = None
        self._ones, self._zeros = np.ones(n), np.zeros(n)
        self._equalise()

    def weigh(self, log_weights: Array) -> None:
        self._log_weights = self._log_weights + log_weights

    def normalise(self) -> float:
        """The log of the factor by which the total weight has changed since the last call."""
        log_weights = self._log_weights
        peak = log_weights.max()
        if not math.isfinite(peak):
            log_weights = np.where(log_weights < np.inf, log_weights, -np.inf)
            peak = log_weights.max()
            if peak == -np.inf:
                self.ess = 0.0
                return -np.inf
        self._log_weights = log_weights - peak
        self.weights = weights = np.exp(self._log_weights)
        previous, self._total = self._total, float(np.add.reduce(weights))
        self.ess = self._total**2 / float(weights.dot(weights))
        return float(peak) + math.log(self._total / previous)

    def resample(self, ancestors: Array) -> None:
        self.states = [state[ancestors] for state in self.states]
        self.ancestors = ancestors if self.ancestors is None else self.ancestors[ancestors]
        self._equalise()

    def _equalise(self) -> None:
        self._log_weights, self.weights = self._zeros, self._ones
        self._total = self.ess = float(self.n)


class SchemeFilter(ParticleStates):
    """What the two backends share."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.traits = Traits("sample", is_deterministic=False, is_quasi_random=scheme.is_quasi)

    @abstractmethod
    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> ParticlePass:
        """As `Filter.start`. The state may have another number of particles."""

    def smooth(
        self,
        inputs: Inputs,
        settings: Settings,
        n_paths: int,
        generator: np.random.Generator,
        smoother: Smoother | None = None,
    ) -> Smoothed:
        forwards = self.start(inputs, settings)
        history = forwards.history(len(inputs.timeline), None)
        own = smoother or self._smoother_for(inputs)
        return own.paths(history, inputs, n_paths, generator)._replace(ess=forwards.ess)

    def smoothing_floats(self, inputs: Inputs) -> int:
        # A weight and an ancestor beside the scalars.
        return len(inputs.timeline) * (self.scheme.program.width + 2)

    def _smoother_for(self, inputs: Inputs) -> Any:
        return self._smoother

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(self.scheme.program)


class StepsPass(ParticlePass):
    """A pass that takes its `n` particles from `steps`, and draws samples by `generator`."""

    def __init__(
        self,
        program: Graphs,
        steps: Iterator[Step],
        n_rows: int,
        n: int,
        generator: np.random.Generator,
    ) -> None:
        self._program, self._n, self._generator = program, n, generator
        self.steps, self.row = steps, 0
        self.logliks, self.ess = np.full(n_rows, -np.inf), np.full(n_rows, np.inf)

    def advance(self, stop: int) -> None:
        while self.row < stop:
            self._next()

    def history(self, stop: int, size: int | None) -> History:
        history = History.empty(stop - self.row, self._program.width, self._n, size)
        for place in range(stop - self.row):
            step = self._next()
            if size:
                picks = stratified(step.weights, self._generator, size)
                history.particles[place] = join(step.states)[picks].T
            else:
                history.particles[place] = join(step.states).T
                history.weights[place] = step.weights
                has_moved = step.ancestors is not None
                history.ancestors[place] = step.ancestors if has_moved else np.arange(self._n)
        return history

    def state(self) -> State:
        return self._last.state(self._program)

    def _next(self) -> Step:
        step = self._last = next(self.steps)
        self.logliks[self.row], self.ess[self.row] = step.loglik, step.ess
        if step.loglik == -np.inf:
            raise ZeroLikelihoodError(self.row, join(step.states).T)
        self.row += 1
        return step


class ParticleFilter(SchemeFilter):
    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        program = scheme.program
        self._functions = {
            stage: NumpyFunction(
                stage.outputs(), [stage.uniforms, *program.arguments], len(stage.states)
            )
            for stage in filter(None, scheme.stages())
        }
        self._is_sorted = [name in program.sorted_states for name in program.states]

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> ParticlePass:
        n, generator = settings.n_particles, make_generator(settings.seed)
        steps = self.steps(inputs, n, generator, settings.resampling, state)
        return StepsPass(self.scheme.program, steps, len(inputs.timeline), n, generator)

    def run(self, inputs: Inputs, settings: Settings) -> Run:
        logliks, worst = np.full(len(inputs.timeline), -np.inf), (np.inf, 0)
        n, seed, resampling = settings
        with np.errstate(all="ignore"):
            for row, step in enumerate(self.steps(inputs, n, make_generator(seed), resampling)):
                logliks[row], worst = step.loglik, min(worst, (step.ess, row))
        return Run(float(logliks.sum()), *worst, logliks)

    def steps(
        self,
        inputs: Inputs,
        n: int,
        generator: np.random.Generator,
        resampling: Resampling,
        state: State | None = None,
        first: int = 0,
    ) -> Iterator[Step]:
        """Consume this under `np.errstate(all="ignore")`: discarded particles may hold anything.

        With a `state`, it goes on from that at the row `first`.
        """
        scheme, kinds, (values, timeline) = self.scheme, self.scheme.kinds_of(inputs), inputs
        cloud = Cloud(n, len(self._is_sorted))
        initial, sub_step, lookahead, *endings = (
            self._bind(stage, values, cloud, generator) for stage in scheme.stages()
        )
        resample = self._resampler(cloud, generator, resampling)
        if state is None:
            loglik = initial(0, np.float64(timeline.start), timeline.lengths[0]) + cloud.normalise()
        else:
            state, loglik = with_count(state, n, generator), 0.0
            cloud.states = scheme.program.split(state[1:].T)
            cloud.weigh(np.log(state[0]))
            cloud.normalise()
        for row in range(first, len(timeline)):
            t, dt, count = timeline.times[row], timeline.lengths[row], timeline.counts[row]
            kind = kinds[row]
            looks_ahead, ess = scheme.lookahead is not None and kind == STEP, float(n)
            if count > 1 or not looks_ahead:
                resample()
            for remaining in range(count - 1, 0, -1):
                loglik += sub_step(row, t - remaining * dt, dt)
            if looks_ahead:
                loglik += lookahead(row, t, dt) + cloud.normalise()
                ess = cloud.ess
                resample()
            loglik += endings[kind](row, t, dt) + cloud.normalise()
            if not math.isfinite(loglik):
                yield Step(cloud.states, cloud.weights, cloud.ancestors, -np.inf, 0.0)
                return
            yield Step(cloud.states, cloud.weights, cloud.ancestors, loglik, min(ess, cloud.ess))
            loglik, cloud.ancestors = 0.0, None
            if scheme.program.accumulators:
                cloud.states = scheme.program.reset(cloud.states)

    def _bind(
        self, stage: Stage | None, values: Values, cloud: Cloud, generator: np.random.Generator
    ) -> Callable[..., float]:
        """A function that applies the stage to the cloud, and returns the shared log-weight."""
        if stage is None:
            return lambda *_: 0.0
        function, n, dimension = self._functions[stage].bind(values), cloud.n, stage.uniforms.size
        is_weighted = not stage.log_weight.equals(0)

        def advance(row: int, t: float, dt: float) -> float:
            uniforms = shifted_points(n, dimension, generator) if dimension else None
            *cloud.states, log_weights, shared = function(
                generator, n, row, uniforms, t, dt, *cloud.states
            )
            if is_weighted:
                cloud.weigh(log_weights)
            return float(shared)

        return advance

    def _resampler(
        self, cloud: Cloud, generator: np.random.Generator, resampling: Resampling
    ) -> Callable[[], None]:
        method, least = METHODS[resampling.method], resampling.threshold * cloud.n

        def when_degenerate() -> None:
            if cloud.ess < least:
                cloud.resample(method(cloud.weights, generator))

        def in_order() -> None:
            flagged = zip(cloud.states, self._is_sorted, strict=True)
            order = particle_order([state for state, is_sorted in flagged if is_sorted], cloud.n)
            weights = cloud.weights[order]
            if self.scheme.program.dimension != 1:
                cloud.resample(order[systematic(weights, generator)])
                return
            strata, (pairs, within) = tail_strata(cloud.n), np.divmod(np.arange(cloud.n), 2)
            targets = strata.edges[pairs] + (within + generator.random()) / strata.densities[pairs]
            cloud.resample(order[invert_cdf(weights, targets)])
            cloud.weigh(strata.log_weights)

        return in_order if self.scheme.is_quasi else when_degenerate
