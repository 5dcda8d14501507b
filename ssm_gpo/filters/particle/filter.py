"""The particle filter in NumPy: Algorithm 1 of Dahlin and Lindsten (2014), in log space.

The scheme decides whether it is a bootstrap, a guided or a quasi-Monte Carlo filter.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._seeds import child_seed
from ssm_gpo._seeds import generator as make_generator
from ssm_gpo._types import Array
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Values, join
from ssm_gpo.compiler.scheme import STEP, Scheme, Stage
from ssm_gpo.filters.base import Resampling, Run
from ssm_gpo.filters.particle.history import History, Paths, ZeroWeightError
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


class SchemeFilter(ABC):
    """What the two backends share."""

    scheme: Scheme

    @abstractmethod
    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run: ...

    @abstractmethod
    def record(
        self, values: Values, n: int, seed: int, spans: Iterable[range], kept: int | None
    ) -> Iterator[History]:
        """As `Particles.record`. With `kept=None` it has all the particles."""

    @property
    def history_floats(self) -> int:
        return len(self.scheme.program.longest) * (self.scheme.program.width + 2)

    def paths(
        self, values: Values, n: int, seed: int, n_paths: int, smoother: Smoother | None = None
    ) -> Paths:
        rows = range(len(self.scheme.kinds_of(values)))
        (history,) = self.record(values, n, seed, [rows], None)
        generator = make_generator(child_seed(seed, 0))
        return (smoother or self._smoother).paths(history, values, n_paths, generator)

    def empty_history(
        self, n_rows: int, n: int, kept: int | None, logliks: Array, ess: Array
    ) -> History:
        particles = np.empty((n_rows, self.scheme.program.width, kept or n))
        weights = np.empty(0 if kept else (n_rows, n))
        return History(particles, weights, np.empty(kept or (n_rows, n), np.uint32), logliks, ess)

    @cached_property
    def _smoother(self) -> Any:
        return Smoother(self.scheme.program)


class ParticleFilter(SchemeFilter):
    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        program = scheme.program
        self._functions = {
            stage: NumpyFunction(
                stage.outputs(), [stage.uniforms, *program.arguments], len(stage.states)
            )
            for stage in filter(None, scheme.stages())
        }
        self._is_sorted = [name in program.sorted_states for name in program.states]

    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run:
        logliks, worst = np.full(len(self.scheme.kinds_of(values)), -np.inf), (np.inf, 0)
        with np.errstate(all="ignore"):
            steps = self.steps(values, n_particles, make_generator(seed), resampling)
            for row, step in enumerate(steps):
                logliks[row], worst = step.loglik, min(worst, (step.ess, row))
        return Run(float(logliks.sum()), *worst, logliks)

    def record(
        self, values: Values, n: int, seed: int, spans: Iterable[range], kept: int | None
    ) -> Iterator[History]:
        generator = make_generator(seed)
        steps = self.steps(values, n, generator, Resampling())
        return self.histories(steps, values, n, spans, kept, generator)

    def histories(
        self,
        steps: Iterable[Step],
        values: Values,
        n: int,
        spans: Iterable[range],
        kept: int | None,
        generator: np.random.Generator,
    ) -> Iterator[History]:
        logliks, ess = (np.full(len(self.scheme.kinds_of(values)), x) for x in (-np.inf, np.inf))
        numbered = enumerate(steps)
        for span in spans:
            history = self.empty_history(len(span), n, kept, logliks, ess)
            for row, step in numbered:
                logliks[row], ess[row], place = step.loglik, step.ess, row - span.start
                if step.loglik == -np.inf:
                    raise ZeroWeightError(row, join(step.states).T)
                if row in span and kept:
                    picks = stratified(step.weights, generator, kept)
                    history.particles[place] = join(step.states)[picks].T
                elif row in span:
                    history.particles[place] = join(step.states).T
                    history.weights[place] = step.weights
                    moved = step.ancestors is not None
                    history.ancestors[place] = step.ancestors if moved else np.arange(n)
                if row == span[-1]:
                    break
            yield history

    def steps(
        self,
        values: Values,
        n: int,
        generator: np.random.Generator,
        resampling: Resampling,
        after: tuple[int, list[Array]] | None = None,
    ) -> Iterator[Step]:
        """Consume this under `np.errstate(all="ignore")`: discarded particles may hold anything.

        `after` is a row and a sample of the states there, from which to go on.
        """
        scheme, kinds = self.scheme, self.scheme.kinds_of(values)
        timeline = scheme.program.timeline_of(values)
        cloud = Cloud(n, len(self._is_sorted))
        initial, sub_step, lookahead, *endings = (
            self._bind(stage, values, cloud, generator) for stage in scheme.stages()
        )
        resample = self._resampler(cloud, generator, resampling)
        if after:
            loglik, cloud.states = 0.0, scheme.program.reset(after[1])
        else:
            loglik = initial(0, np.float64(timeline.start), timeline.lengths[0]) + cloud.normalise()
        for row in range(after[0] + 1 if after else 0, len(timeline)):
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
