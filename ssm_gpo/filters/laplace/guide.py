"""The tables that guide the particles, for given parameters."""

from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten, reduce
from ssm_gpo.compiler.program import Graphs, Inputs
from ssm_gpo.compiler.structure.twisted import Twisted
from ssm_gpo.filters.exact import Steps
from ssm_gpo.filters.kalman.factor import HALF_LOG_TAU
from ssm_gpo.filters.kalman.recursion import Recursion
from ssm_gpo.filters.laplace.mode import Approximation, Climb, StandIn, times
from ssm_gpo.filters.laplace.posterior import Chain
from ssm_gpo.filters.laws import Normals
from ssm_gpo.filters.tables import Tables

# In nats. Two routes give the approximation's likelihood; if they differ, rounding has spoilt it.
_AGREEMENT = 1e-3


class _Model(NamedTuple):
    """The linear Gaussian part, and for each step the signals' offsets and whether it has data."""

    start: Chain
    later: Chain
    offset: Array
    is_seen: Array


class Guidance(NamedTuple):
    # What the twisted program takes.
    inputs: Inputs
    # For each step, log p(pseudo-observation | earlier ones), which the particles correct.
    logliks: Array
    fell_back: bool


class Guides:
    def __init__(self, program: Graphs, twisted: Twisted, *, native: bool) -> None:
        self._program, self._twisted, self._is_native = program, twisted, native
        has_data = reduce("or", flatten(list(program.present.values())))
        self._first = Tables(program, twisted.start[:3])
        self._later = Tables(program, [*twisted.move[:3], twisted.matrix, twisted.offset, has_data])
        self._density = Tables(program, [twisted.density])
        self._kept = 1.0 - program.flags(program.accumulators)

    def whole(self, inputs: Inputs, n_rows: int) -> Guidance:
        """By the first `n_rows` rows. The twisted program must not be run beyond them."""
        twisted, (rows, _, ends_row) = self._twisted, inputs.timeline.all_steps
        model = self._model(inputs, n_rows)
        (stand_in, first, later), logliks, fell_back = self._approximation(inputs, model)
        tables = (*later[:3], stand_in.centre + model.offset, stand_in.slope, stand_in.root)
        padded = [_padded(x, len(rows)) for x in (*tables, model.is_seen * (1.0 - fell_back))]
        flags = ends_row * 1.0, np.append(0.0, ends_row[:-1])
        columns = {x: inputs.values[x][rows] for x in self._program.columns.values()}
        values = {**inputs.values, **columns}
        values |= dict(zip(twisted.guide, (*padded, *flags), strict=True))
        first_mean = model.start.offset + times(model.start.loading, first.noise)
        values[twisted.first_mean], values[twisted.first_loading] = first_mean[0], first.loading[0]
        timeline = inputs.timeline.by_step() if inputs.timeline.has_sub_steps else inputs.timeline
        return Guidance(Inputs(values, timeline), _padded(logliks, len(rows)), fell_back)

    def by_row(self, inputs: Inputs, sample: Array | None = None) -> Inputs:
        """What `Twisted.filtering` takes: each row's noise, given that row's stand-in alone.

        A `sample` of the states before the first row takes the place of `initial`.
        """
        timeline = inputs.timeline
        model = self._model(inputs, len(timeline))
        if sample is not None:
            # The triangle of a QR factorisation is a root of the covariance, singular or not.
            mean = sample.mean(axis=0)
            loading = np.transpose(np.linalg.qr(sample - mean, mode="r")) / np.sqrt(len(sample))
            model = model._replace(
                start=model.start._replace(offset=mean[None], loading=loading[None])
            )
        centre, slope, root, _ = self._approximation(inputs, model)[0].stand_in
        reach = model.later.design @ model.later.loading
        scaled = (root @ reach).swapaxes(1, 2)
        # The triangle of a QR factorisation is the root of I + scaled @ scaled', and cannot fail.
        identities = np.tile(np.eye(scaled.shape[1]), (len(scaled), 1, 1))
        spread = np.linalg.inv(np.linalg.qr(np.hstack([identities, root @ reach]), mode="r"))
        covariance = spread @ spread.swapaxes(1, 2)
        pull = times(reach.swapaxes(1, 2), slope) + times(scaled @ root, centre)
        tables = times(covariance, pull), covariance @ scaled @ root @ model.later.design, spread
        own = (x[timeline.step_ends - 1] for x in tables)
        guide = dict(zip(self._twisted.row_guide, own, strict=True))
        return Inputs({**inputs.values, **guide}, timeline)

    def _approximation(self, inputs: Inputs, model: _Model) -> tuple[Approximation, Array, bool]:
        """With its steps' log-likelihoods, and whether it is the prior for want of a mode."""
        rows, clock, _ = (x[: len(model.offset)] for x in inputs.timeline.all_steps)
        density = self._density.bind(inputs, rows, clock, self._twisted.signals)

        def logs(signals: Array) -> Array:
            return np.where(model.is_seen[:, None], density(signals + model.offset[:, None]), 0.0)

        climb = Climb(model.start, model.later, logs, len(rows), self._is_native)
        if found := climb.approximation(-model.offset):
            logliks = self._step_logliks(inputs, model, found.stand_in)
            if abs(logliks.sum() - found.loglik) < _AGREEMENT:
                return found, logliks, False
        return climb.unguided(), np.zeros(len(rows)), True

    def _model(self, inputs: Inputs, n_rows: int) -> _Model:
        timeline, size = inputs.timeline, self._program.width
        rows, clock, ends_row = (x[: timeline.step_ends[n_rows - 1]] for x in timeline.all_steps)
        first = self._first.at(inputs, {}, rows[:1], np.array([timeline.start]))
        mean, _, spread = (x[0, :, 0] for x in first)
        tables = (x[0, :, 0] for x in self._later.at(inputs, {}, rows, clock))
        shift, matrix, loading, design, offset, has_data = tables
        is_seen = ends_row & has_data
        if self._program.accumulators:
            begins_row = np.append(False, ends_row[:-1])
            matrix = matrix * np.where(begins_row[:, None, None], self._kept, 1.0)
        if timeline.counts[0] == 0:
            moves = (np.arange(len(rows)) > 0)[:, None, None]
            shift, loading = np.where(moves[:, 0], shift, 0.0), np.where(moves, loading, 0.0)
            matrix = np.where(moves, matrix, np.eye(size))
        if len(design) > 1:
            design = np.where(is_seen[:, None, None], design, 0.0)
        start = Chain(mean, np.zeros((1, size, size)), spread, np.zeros((1, *design.shape[1:])))
        later = Chain(shift, matrix, loading, design)
        return _Model(start, later, np.where(is_seen[:, None], offset, 0.0), is_seen)

    def _step_logliks(self, inputs: Inputs, model: _Model, stand_in: StandIn) -> Array:
        """The Kalman filter's, on the pseudo-observations, less what makes those a density."""
        (centre, _, root, observed), timeline = stand_in, inputs.timeline
        (n, k), start = centre.shape, model.start
        rows, _, ends_row = (x[:n] for x in timeline.all_steps)
        steps = Steps(1, n, timeline.counts[rows] > 0, ends_row, np.zeros((1, n)))
        seen = -times(root, centre), root @ model.later.design, np.ones((1, k))
        move, seen_law = ([x[None] for x in law] for law in (model.later[:3], seen))
        first = Normals(start.offset, start.loading[..., :0], start.loading)
        shapes = model.later.loading.shape[2], k, 0
        kalman = Recursion(first, 1, self._kept, shapes, native=self._is_native)
        kalman.add_logliks(steps, move, seen_law, observed[None])
        return steps.logliks[0] + (np.square(observed).sum(1) / 2 + k * HALF_LOG_TAU) * ends_row


def _padded(table: Array, length: int) -> Array:
    missing = length - len(table)
    return np.concatenate([table, np.zeros((missing, *table.shape[1:]))]) if missing else table
