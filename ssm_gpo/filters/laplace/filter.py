"""The twisted particle filter, with its guide for given parameters.

Whatever the guide is, the estimate is unbiased. With no guide it is the bootstrap filter's.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._seeds import child_seed
from ssm_gpo._seeds import generator as make_generator
from ssm_gpo.compiler.program import Graphs, Inputs, Program, Values, join
from ssm_gpo.compiler.scheme import build_scheme
from ssm_gpo.compiler.structure.twisted import Twisted
from ssm_gpo.filters.base import (
    Filter,
    Pass,
    Run,
    Settings,
    Smoothed,
    State,
    Traits,
    ZeroLikelihoodError,
)
from ssm_gpo.filters.laplace.advice import Advice
from ssm_gpo.filters.laplace.guide import Guides
from ssm_gpo.filters.particle.filter import ParticleFilter, Step, StepsPass
from ssm_gpo.filters.particle.history import History, ParticleStates, sample_of
from ssm_gpo.filters.particle.variants import backend_of, is_quasi_scalar
from ssm_gpo.filters.tables import Tables

# Filtering starts afresh when the particles descend in effect from less than this share of them.
_LEAST_FOUNDERS = 0.1


def reason(program: Program, data: Values) -> str:
    twisted = _twisted(program)
    density = program.once("signal density", lambda: Tables(program, [twisted.density]))
    advice = Advice(density, twisted.signals, program.inputs(data))
    if not advice.has_one_peak():
        raise NotApplicableError("the observation density has several peaks")
    if is_quasi_scalar(program) and not advice.is_sharp():
        raise NotApplicableError("quasi-random points do as well for a scalar state")
    return "a linear Gaussian state is seen through another density"


def build(program: Program, native: bool) -> Filter:
    twisted = _twisted(program)
    return program.once(("laplace", native), lambda: LaplaceFilter(program, twisted, native))


def _twisted(program: Graphs) -> Twisted:
    return program.once("twisted", lambda: Twisted(program))


class LaplaceFilter(ParticleStates):
    traits = Traits("sample", is_deterministic=False)

    def __init__(self, program: Graphs, twisted: Twisted, native: bool) -> None:
        self._program, self._twisted = program, twisted
        self._filter = backend_of(native)(build_scheme(twisted.program, guided=False, quasi=False))
        self._guides = Guides(program, twisted, native=native)

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> Pass:
        generator, n_rows = make_generator(settings.seed), len(inputs.timeline)
        if state is None:
            steps = partial(self._filtering, inputs, settings)
            return _LatePass(self._program, steps, n_rows, settings.n_particles, generator)
        # The earlier rows are not at hand for a new cut, so all rows are guided one at a time.
        n = settings.n_particles
        by_row = self._guides.by_row(inputs, sample_of(state, n, generator))
        onward = self._onward.steps(by_row, n, generator, settings.resampling, state)
        return StepsPass(self._program, onward, n_rows, n, generator)

    def run(self, inputs: Inputs, settings: Settings) -> Run:
        with np.errstate(all="ignore"):
            guided = self._guides.whole(inputs, len(inputs.timeline))
            run = self._filter.run(guided.inputs, settings)
        rows = inputs.timeline.all_steps[0]
        logliks = np.bincount(rows, run.rows + guided.logliks)
        return Run(
            float(logliks.sum()), run.min_ess, rows[run.worst_row], logliks, guided.fell_back
        )

    def smooth(
        self, inputs: Inputs, settings: Settings, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        timeline = inputs.timeline
        guided = self._guides.whole(inputs, len(timeline))
        try:
            own = self._filter.smooth(guided.inputs, settings, n_paths, generator)
        except ZeroLikelihoodError as error:
            raise ZeroLikelihoodError(timeline.all_steps[0][error.row], error.particles) from None
        ends = timeline.step_ends - 1
        return own._replace(
            paths=own.paths[:, ends], distinct=own.distinct[ends], ess=own.ess[ends]
        )

    def smoothing_floats(self, inputs: Inputs) -> int:
        return inputs.timeline.n_steps * (self._program.width + 2)

    def _filtering(self, inputs: Inputs, settings: Settings, first: int) -> Iterator[Step]:
        """Guided particles have seen later data, so they are a filter's only at their last row.

        So the series is cut at the row `first` and run whole. A filter that is guided by one row at
        a time goes on from there, and when it has lost its diversity the series is cut again.
        """
        (n, seed, resampling), timeline = settings, inputs.timeline
        generator, total = make_generator(child_seed(seed, 0)), 0.0
        row, by_row = first, self._guides.by_row(inputs)
        while row < len(timeline):
            guided, end = self._guides.whole(inputs, row + 1), int(timeline.step_ends[row])
            cut = self._filter.start(
                guided.inputs, settings._replace(seed=child_seed(seed, 1, row))
            )
            try:
                cut.advance(end - 1)
                states = self._program.split(cut.record(end, n)[0].T)
            except ZeroLikelihoodError as error:
                raise ZeroLikelihoodError(row, error.particles) from None
            loglik = (cut.logliks + guided.logliks)[:end].sum()
            yield Step(states, np.ones(n), None, loglik - total, cut.ess.min())
            total, row, founders = loglik, row + 1, np.arange(n)
            state = np.vstack([np.ones(n), join(self._program.reset(states)).T])
            for step in self._onward.steps(by_row, n, generator, resampling, state, row):
                founders = founders if step.ancestors is None else founders[step.ancestors]
                shares = np.bincount(founders, step.weights) / step.weights.sum()
                if not (step.ess and shares @ shares * n * _LEAST_FOUNDERS < 1):
                    break
                yield step
                total, row = total + step.loglik, row + 1

    @cached_property
    def _onward(self) -> ParticleFilter:
        program = self._twisted.filtering()
        return ParticleFilter(
            build_scheme(program, guided=True, quasi=False, proposal_takes_gaps=True)
        )


class _LatePass(StepsPass):
    """It runs nothing until a row is recorded. `steps_from` gives the steps from that row on."""

    def __init__(
        self,
        program: Graphs,
        steps_from: Callable[[int], Iterator[Step]],
        n_rows: int,
        n: int,
        generator: np.random.Generator,
    ) -> None:
        super().__init__(program, iter(()), n_rows, n, generator)
        self._steps_from, self._has_begun = steps_from, False

    def advance(self, stop: int) -> None:
        if self._has_begun:
            super().advance(stop)
        else:
            self.row = stop

    def history(self, stop: int, size: int | None) -> History:
        if not self._has_begun:
            self.steps, self._has_begun = self._steps_from(self.row), True
        return super().history(stop, size)
