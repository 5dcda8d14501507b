"""The twisted particle filter, with its guide for given parameters.

Whatever the guide is, the estimate is unbiased. With no guide it is the bootstrap filter's.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ssm_gpo._seeds import child_seed, generator
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.compiler.scheme import Scheme, build_scheme
from ssm_gpo.compiler.structure.twisted import Twisted
from ssm_gpo.filters.base import Resampling, Run
from ssm_gpo.filters.laplace.guide import Guides
from ssm_gpo.filters.particle.filter import ParticleFilter, SchemeFilter, Step
from ssm_gpo.filters.particle.history import History, Paths, ZeroWeightError

# Filtering starts afresh when the particles descend in effect from less than this share of them.
_LEAST_FOUNDERS = 0.1


class LaplaceFilter:
    def __init__(
        self, program: Program, twisted: Twisted, backend: Callable[[Scheme], SchemeFilter]
    ) -> None:
        self._program, self._twisted = program, twisted
        self._filter = backend(_scheme(twisted.program))
        self._guides = Guides(program, twisted, native=not isinstance(self._filter, ParticleFilter))

    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run:
        timeline = self._program.timeline_of(values)
        with np.errstate(all="ignore"):
            guided = self._guides.whole(values, len(timeline))
            run = self._filter.run(guided.values, n_particles, seed, resampling)
        rows = timeline.all_steps[0]
        logliks = np.bincount(rows, run.rows + guided.logliks)
        return Run(
            float(logliks.sum()), run.min_ess, rows[run.worst_row], logliks, guided.fell_back
        )

    @property
    def history_floats(self) -> int:
        return self._filter.history_floats

    def paths(self, values: Values, n: int, seed: int, n_paths: int) -> Paths:
        timeline = self._program.timeline_of(values)
        try:
            paths = self._filter.paths(
                self._guides.whole(values, len(timeline)).values, n, seed, n_paths
            )
        except ZeroWeightError as error:
            raise ZeroWeightError(timeline.all_steps[0][error.args[0]], error.args[1]) from None
        ends = timeline.step_ends - 1
        return Paths(paths.states[:, ends], paths.distinct[ends], paths.ess[ends], paths.method)

    def record(
        self, values: Values, n: int, seed: int, spans: Iterable[range], kept: int
    ) -> Iterator[History]:
        spans, rng = list(spans), generator(seed)
        steps = self._filtering(values, n, seed, spans[0].start)
        return self._onward.histories(steps, values, n, spans, kept, rng)

    def _filtering(self, values: Values, n: int, seed: int, first: int) -> Iterator[Step]:
        """Guided particles have seen later data, so they are a filter's only at their last row.

        So the series is cut at a row and run whole. A filter that is guided by one row at a time
        goes on from there, and when it has lost its diversity the series is cut again. Rows before
        `first` are left empty.
        """
        program, rng, total = self._program, generator(child_seed(seed, 0)), 0.0
        yield from [Step([], np.empty(0), None, 0.0, np.inf)] * first
        row, by_row, timeline = first, self._guides.by_row(values), program.timeline_of(values)
        while row < len(timeline):
            guided, end = self._guides.whole(values, row + 1), int(timeline.step_ends[row])
            try:
                (cut,) = self._filter.record(
                    guided.values, n, child_seed(seed, 1, row), [range(end - 1, end)], n
                )
            except ZeroWeightError as error:
                raise ZeroWeightError(row, error.args[1]) from None
            states, loglik = program.split(cut.particles[0].T), (cut.logliks + guided.logliks)[:end]
            yield Step(states, np.ones(n), None, loglik.sum() - total, cut.ess.min())
            total, row, founders = loglik.sum(), row + 1, np.arange(n)
            for step in self._onward.steps(by_row, n, rng, Resampling(), (row - 1, states)):
                founders = founders if step.ancestors is None else founders[step.ancestors]
                shares = np.bincount(founders, step.weights) / step.weights.sum()
                if not (step.ess and shares @ shares * n * _LEAST_FOUNDERS < 1):
                    break
                yield step
                total, row = total + step.loglik, row + 1

    @cached_property
    def _onward(self) -> ParticleFilter:
        return ParticleFilter(_scheme(self._twisted.filtering()))


def _scheme(program: Program) -> Scheme:
    is_complete = np.ones(len(program.timeline), bool)
    return build_scheme(program, is_complete, guided=program.proposal is not None, quasi=False)
