"""The twisted particle filter, with its guide for given parameters.

Whatever the guide is, the estimate is unbiased. With no guide it is the bootstrap filter's.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten, reduce
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.compiler.scheme import Scheme, build_scheme
from ssm_gpo.compiler.structure.twisted import Twisted
from ssm_gpo.filters.base import Resampling, Run
from ssm_gpo.filters.exact import Steps, Tables
from ssm_gpo.filters.kalman.factor import HALF_LOG_TAU
from ssm_gpo.filters.kalman.recursion import Recursion
from ssm_gpo.filters.laplace.mode import Approximation, Chain, Climb, Density
from ssm_gpo.filters.particle.filter import ParticleFilter, SchemeFilter, Step
from ssm_gpo.filters.particle.history import History, Paths, ZeroWeightError

# In nats. Two routes give the approximation's likelihood; if they differ, rounding has spoilt it.
_AGREEMENT = 1e-3
# Filtering starts afresh when the particles descend in effect from less than this share of them.
_LEAST_FOUNDERS = 0.1


class _Guided(NamedTuple):
    # What the twisted program takes.
    values: Values
    # For each step, log p(pseudo-observation | earlier ones), which the particles correct.
    logliks: Array
    fell_back: bool


class LaplaceFilter:
    def __init__(
        self, program: Program, twisted: Twisted, backend: Callable[[Scheme], SchemeFilter]
    ) -> None:
        self._program, self._twisted = program, twisted
        self._filter = backend(_plain_scheme(twisted.program))
        self._is_native = not isinstance(self._filter, ParticleFilter)
        has_data = reduce("or", flatten(list(program.present.values())))
        self._first = Tables(program, twisted.start[:3])
        self._later = Tables(program, [*twisted.move[:3], twisted.matrix, twisted.offset, has_data])
        self._density = Tables(program, [twisted.density])
        self._kept = 1.0 - program.flags(program.accumulators)
        k, noises = (
            twisted.signals.size,
            [x.loading.shape[1] for x in (twisted.start, twisted.move)],
        )
        self._kalman = Recursion(self._kept, k, [*noises, k], self._is_native)

    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run:
        with np.errstate(all="ignore"):
            guided = self._guided(values, len(self._program.timeline))
            run = self._filter.run(guided.values, n_particles, seed, resampling)
        rows = self._program.timeline.all_steps[0]
        logliks = np.bincount(rows, run.rows + guided.logliks)
        return Run(
            float(logliks.sum()), run.min_ess, rows[run.worst_row], logliks, guided.fell_back
        )

    @property
    def history_floats(self) -> int:
        return self._filter.history_floats

    def paths(self, values: Values, n: int, seed: int, n_paths: int) -> Paths:
        timeline = self._program.timeline
        try:
            paths = self._filter.paths(self._guided(values, len(timeline)).values, n, seed, n_paths)
        except ZeroWeightError as error:
            raise ZeroWeightError(timeline.all_steps[0][error.args[0]], error.args[1]) from None
        ends = timeline.step_ends - 1
        return Paths(paths.states[:, ends], paths.distinct[ends], paths.ess[ends], paths.method)

    def record(
        self, values: Values, n: int, seed: int, spans: Iterable[range], kept: int
    ) -> Iterator[History]:
        spans, rng = list(spans), generator(seed)
        steps = self._filtering(values, n, seed, spans[0].start)
        return self._bootstrap.histories(steps, n, spans, kept, rng)

    def _filtering(self, values: Values, n: int, seed: int, first: int) -> Iterator[Step]:
        """Guided particles have seen later data, so they are a filter's only at their last row.

        So the series is cut at a row and run whole. A bootstrap filter goes on from there, and when
        it has lost its diversity the series is cut again. Rows before `first` are left empty.
        """
        program, rng, total = self._program, generator(child_seed(seed, 0)), 0.0
        yield from [Step([], np.empty(0), None, 0.0, np.inf)] * first
        row = first
        while row < len(program.timeline):
            guided, end = self._guided(values, row + 1), int(program.timeline.step_ends[row])
            try:
                (cut,) = self._filter.record(
                    guided.values, n, child_seed(seed, 1, row), [range(end - 1, end)], n
                )
            except ZeroWeightError as error:
                raise ZeroWeightError(row, error.args[1]) from None
            states, loglik = program.split(cut.particles[0].T), (cut.logliks + guided.logliks)[:end]
            yield Step(states, np.ones(n), None, loglik.sum() - total, cut.ess.min())
            total, row, founders = loglik.sum(), row + 1, np.arange(n)
            for step in self._bootstrap.steps(values, n, rng, Resampling(), (row - 1, states)):
                founders = founders if step.ancestors is None else founders[step.ancestors]
                shares = np.bincount(founders, step.weights) / step.weights.sum()
                if not (step.ess and shares @ shares * n * _LEAST_FOUNDERS < 1):
                    break
                yield step
                total, row = total + step.loglik, row + 1

    @cached_property
    def _bootstrap(self) -> ParticleFilter:
        return ParticleFilter(_plain_scheme(self._program))

    def _guided(self, values: Values, n_rows: int) -> _Guided:
        """By the first `n_rows` rows. The program must not be run beyond them."""
        program, twisted, timeline = self._program, self._twisted, self._program.timeline
        all_rows, _, all_ends = timeline.all_steps
        rows, _, ends_row = (x[: timeline.step_ends[n_rows - 1]] for x in timeline.all_steps)
        start, later, offset, is_seen = self._chains(values, len(rows))
        climb = Climb(start, later, self._density_at(values, offset), is_seen, self._is_native)
        found = climb.approximation(-offset)
        logliks = found and self._row_logliks(start, later, found, rows, ends_row)
        fell_back = not (
            found and logliks is not None and abs(logliks.sum() - found.loglik) < _AGREEMENT
        )
        if fell_back or found is None or logliks is None:
            found, logliks = climb.unguided(), np.zeros(len(rows))
        stand_in, first = found.stand_in, found.start
        tables = (*found.later[:3], stand_in.centre + offset, stand_in.slope, stand_in.root)
        tables += (is_seen * (1.0 - fell_back), logliks)
        *padded, logliks = (_padded(x, len(all_rows)) for x in tables)
        flags = all_ends * 1.0, np.append(0.0, all_ends[:-1])
        inputs = {**values, **{x: values[x][all_rows] for x in program.columns.values()}}
        inputs |= dict(zip(twisted.guide, (*padded, *flags), strict=True))
        inputs[twisted.first_mean] = start.offset[0] + start.loading[0] @ first.noise[0]
        inputs[twisted.first_loading] = first.loading[0]
        return _Guided(inputs, logliks, fell_back)

    def _chains(self, values: Values, n_steps: int) -> tuple[Chain, Chain, Array, Array]:
        """The start and the steps; the signals' offsets; and which steps have data."""
        timeline, size = self._program.timeline, self._program.width
        rows, times, ends_row = (x[:n_steps] for x in timeline.all_steps)
        first = self._first.at(values, {}, rows[:1], np.array([timeline.start]))
        mean, _, spread = (x[0, :, 0] for x in first)
        tables = (x[0, :, 0] for x in self._later.at(values, {}, rows, times))
        shift, matrix, loading, design, offset, has_data = tables
        is_seen = ends_row & has_data
        if self._program.accumulators:
            matrix = (
                matrix * np.where(np.append(False, ends_row[:-1])[:, None], self._kept, 1)[:, None]
            )
        if timeline.counts[0] == 0:
            moves = (np.arange(n_steps) > 0)[:, None, None]
            shift, loading = np.where(moves[:, 0], shift, 0.0), np.where(moves, loading, 0.0)
            matrix = np.where(moves, matrix, np.eye(size))
        if len(design) > 1:
            design = np.where(is_seen[:, None, None], design, 0.0)
        start = Chain(mean, np.zeros((1, size, size)), spread, np.zeros((1, *design.shape[1:])))
        offset = np.where(is_seen[:, None], offset, 0.0)
        return start, Chain(shift, matrix, loading, design), offset, is_seen

    def _density_at(self, values: Values, offset: Array) -> Density:
        rows, times, _ = (x[: len(offset)] for x in self._program.timeline.all_steps)
        function = self._density.bind(values, rows, times, self._twisted.signals)
        return lambda signals: function(signals + offset[:, None])

    def _row_logliks(
        self, start: Chain, later: Chain, found: Approximation, rows: Array, ends_row: Array
    ) -> Array:
        """The Kalman filter's, on the pseudo-observations, less what makes those a density."""
        centre, _, root, observed = found.stand_in
        k, moves = centre.shape[1], self._program.timeline.counts[rows] > 0
        steps = Steps(1, len(rows), moves, ends_row, np.zeros((1, len(rows))))
        seen = -np.einsum("nij,nj->ni", root, centre), root @ later.design, np.eye(k)[None]
        state = self._kalman.start(1, start.offset, start.loading[..., :0], start.loading)
        laws = ([x[None] for x in law] for law in (later[:3], seen))
        self._kalman.advance(state, steps, *laws, observed[None])
        return (
            steps.logliks[0] + (np.square(observed).sum(axis=1) / 2 + k * HALF_LOG_TAU) * ends_row
        )

    def check_one_peak(self, data: Values) -> None:
        """One Gaussian cannot guide to two modes, as when only a state's square is seen.

        This looks along each signal at ordinary parameters. It advises "auto" and proves nothing.
        """
        timeline, signals = self._program.timeline, self._twisted.signals
        rows = np.unique(np.linspace(0, len(timeline) - 1, _PEAK_ROWS).astype(int))
        ordinary = {x: np.full(x.shape, 0.5) for x in self._density.inputs if x not in data}
        density = self._density.bind({**data, **ordinary}, rows, timeline.times[rows], signals)
        for axis in np.eye(signals.size):
            with np.errstate(all="ignore"):
                logs = density((np.where(axis, 0.0, 0.5) + _PEAK_GRID[:, None] * axis)[None])
                logs = np.where(logs < np.inf, logs, -np.inf)
                left = np.maximum.accumulate(logs, axis=1)
                right = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1]
                if np.any(np.minimum(left, right) - logs > _LEAST_VALLEY):
                    raise NotApplicableError("the observation density has several peaks")


# Rows to look at; signals from -1e4 to 1e4, closest near zero; and a dip that counts, in nats.
_PEAK_ROWS, _PEAK_GRID, _LEAST_VALLEY = 50, 0.01 * np.sinh(np.linspace(-14.5, 14.5, 200)), 0.01


def _plain_scheme(program: Program) -> Scheme:
    return build_scheme(program, np.ones(len(program.timeline), bool), guided=False, quasi=False)


def _padded(table: Array, length: int) -> Array:
    missing = length - len(table)
    return np.concatenate([table, np.zeros((missing, *table.shape[1:]))]) if missing else table
