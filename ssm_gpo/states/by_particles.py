"""States from a particle filter."""

from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from ssm_gpo._errors import warn
from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.filters.base import Resampling
from ssm_gpo.filters.particle.filter import ParticleFilter, Step
from ssm_gpo.filters.particle.resampling import invert_cdf
from ssm_gpo.filters.particle.smoothing import Smoother
from ssm_gpo.filters.simulation import Simulator
from ssm_gpo.likelihood.failure import describe_failure, has_collapsed
from ssm_gpo.states.engine import Estimates, Tick, pit, weighted_moments
from ssm_gpo.states.ensemble import Ensemble

# Fewer distinct particles than this at some time cannot describe a distribution.
_ENOUGH_PARTICLES = 40


class ByParticles:
    """Use it under `np.errstate(all="ignore")`."""

    def __init__(self, ensemble: Ensemble, engine: ParticleFilter, n: int) -> None:
        self._ensemble, self._filter, self._n = ensemble, engine, n
        self._program = engine.scheme.program
        self.method = ""

    def filtered(self, draws: int, levels: Array, tick: Tick) -> Estimates:
        ensemble, program, total = self._ensemble, self._program, self._n * self._ensemble.size
        rng, parameters = ensemble.generator, ensemble.repeated(self._n)
        simulator = Simulator(program, ensemble.data, parameters, total, rng)
        states, weights = simulator.initial(), np.full(total, 1 / total)
        kept, pits, diagnostics = defaultdict(list), defaultdict(list), []
        for row, steps in enumerate(zip(*map(self._steps, range(ensemble.size)), strict=True)):
            for name, x in simulator.observe_if_possible(simulator.advance(states, row), row):
                pits[name].append(pit(ensemble.data[program.columns[name]][row], x, weights, rng))
            diagnostics.append(np.mean([(step.loglik, step.ess) for step in steps], axis=0))
            weights = np.concatenate([x.weights / x.weights.sum() for x in steps]) / len(steps)
            states = [np.concatenate(x) for x in zip(*(step.states for step in steps), strict=True)]
            # Independent picks: evenly spaced ones would fall in step with the Sobol' points.
            picks = invert_cdf(weights, rng.random(draws))
            for name, state in zip(program.states, states, strict=True):
                kept[name].append((state[picks], *weighted_moments(state, weights, levels)))
            states = program.reset(states)
            tick()
        result = Estimates(pit={name: np.stack(rows) for name, rows in pits.items()})
        result.diagnostics["loglik"], result.diagnostics["ess"] = np.transpose(diagnostics)
        for name, rows in kept.items():
            picked, result.mean[name], result.sd[name], ends = map(
                np.stack, zip(*rows, strict=True)
            )
            result.draws[name], result.quantile[name] = picked.swapaxes(0, 1), ends.swapaxes(0, 1)
        return result

    def smoothed(self, draws: int, tick: Tick) -> Estimates:
        ensemble, smoother, results = self._ensemble, Smoother(self._program), []
        self.method = smoother.method
        for member, share in enumerate(ensemble.shares(draws)):
            steps, values = list(self._steps(member)), ensemble.values(member)
            results.append(smoother.paths(steps, values, share, ensemble.generator))
            tick()
        states, distinct = zip(*results, strict=True)
        self._warn_of_few_paths(np.sum(distinct, axis=0), draws)
        joined = map(np.concatenate, zip(*states, strict=True))
        paths = dict(zip(self._program.states, joined, strict=True))
        means = {name: x.mean(axis=0) for name, x in paths.items()}
        return Estimates(paths, means, {name: x.std(axis=0) for name, x in paths.items()})

    def last_states(self, member: int, draws: int) -> list[Array]:
        (last,) = deque(self._steps(member), maxlen=1)
        picks = invert_cdf(last.weights, self._ensemble.generator.random(draws))
        return [state[picks] for state in last.states]

    def _steps(self, member: int) -> Iterator[Step]:
        ensemble, program = self._ensemble, self._program
        values, series = ensemble.values(member), ensemble.compiled.programs.index(program)
        stream = generator(child_seed(ensemble.seed, 1, series, member))
        for row, step in enumerate(self._filter.steps(values, self._n, stream, Resampling())):
            if step.loglik == -np.inf:
                raise ValueError(
                    f"The filter failed: {describe_failure(program, values, row, step.states)} "
                    "Check the parameters and that observation, or raise n_particles."
                )
            if has_collapsed(step.ess, self._n):
                ensemble.collapses.setdefault(program, row)
            yield step

    def _warn_of_few_paths(self, distinct: Array, draws: int) -> None:
        too_few = np.flatnonzero(distinct < min(_ENOUGH_PARTICLES, draws / 4))
        if too_few.size and not self._program.is_noiseless:
            index = self._program.timeline.index
            warn(
                f"The paths of {self._program.name!r}, drawn by {self.method}, have collapsed "
                f"between {index[too_few[0]]} and {index[too_few[-1]]}: all {draws:,} pass through "
                f"as few as {distinct.min()} particles, so bands there are not reliable. Raise "
                "n_particles."
            )
