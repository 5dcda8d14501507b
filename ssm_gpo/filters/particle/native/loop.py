"""The time loop of the native filter: `ParticleFilter.steps`, compiled by Numba.

It reaches the model through the addresses of the stages, so one compiled loop serves all models.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm_gpo.compiler.native.calling import (
    Flags,
    Float,
    Floats,
    Indices,
    Integer,
    Integers,
    Words,
    offset,
)
from ssm_gpo.compiler.native.library import Pointer, compiled
from ssm_gpo.compiler.native.stages import PADDED, PARTICLES, STEP_NUMBER
from ssm_gpo.compiler.scheme import STEP
from ssm_gpo.filters.particle.native.resampling import (
    SYSTEMATIC,
    add_axis,
    running_total,
    scattered,
    sort_by_cell,
    stratified_sample,
    stretch_tails,
    systematic,
    uniform,
)

# As in `StageCode.names`.
INITIAL, SUB_STEP, LOOKAHEAD, FIRST_ENDING, NORMALISE = 0, 1, 2, 3, 6
# The report. The first two are the frame's TOTALS; the last is 1 while `spare` has the particles.
TOTAL, TOTAL_SQUARE, MIN_ESS, WORST_ROW, IS_SWAPPED, REPORT_LENGTH = range(6)


class Kernel(NamedTuple):
    """The addresses of the stages, the frame that they read, and where the results go."""

    stages: Words
    frame: Words
    report: Floats
    row_logliks: Floats
    # Written only if `keeps_ess`, since a likelihood alone should take little memory.
    row_ess: Floats
    keeps_ess: Integer


class Cloud(NamedTuple):
    """`n` particles of `width` scalars, one scalar to a row. Resampling fills `spare`."""

    n: Integer
    width: Integer
    particles: Floats
    spare: Floats
    log_weights: Floats
    weights: Floats
    is_reset: Flags
    is_sorted: Flags


class Schedule(NamedTuple):
    """The rows from `first` to before `last`, the `Timeline`, and `Scheme.kinds_of`."""

    first: Integer
    last: Integer
    # Whether the cloud holds the particles of earlier rows, so that `initial` is not drawn.
    is_resumed: Integer
    start: Float
    times: Floats
    lengths: Floats
    counts: Integers
    kinds: Flags


class Record(NamedTuple):
    """A `History` of `size` particles for the rows of the schedule. At 0 nothing is kept."""

    size: Integer
    is_sample: Integer
    particles: Floats
    weights: Floats
    # A sample uses one row of this as scratch space.
    ancestors: Indices


class Resampler(NamedTuple):
    method: Integer
    least_ess: Float
    # With one spare place at the end.
    ancestors: Indices
    order: Indices


class Grid(NamedTuple):
    """The cells by which a quasi filter sorts. `bits` is 0 in any other filter."""

    bits: Integer
    n_cells: Integer
    ranks: Indices
    starts: Indices
    cells: Indices


class Tails(NamedTuple):
    """`quasi.tail_strata`, if they are in use."""

    is_tilted: Integer
    edges: Floats
    densities: Floats
    log_weights: Floats


@intrinsic
def call(_context: Any, address: Any, frame: Any, row: Any, t: Any, dt: Any) -> Any:
    def write(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        target, *rest = arguments
        kind = ir.FunctionType(ir.DoubleType(), [argument.type for argument in rest])
        return builder.call(builder.inttoptr(target, kind.as_pointer()), rest)

    return types.float64(types.uint64, frame, types.int64, types.float64, types.float64), write


@intrinsic
def _address(_context: Any, pointer: Any) -> Any:
    def write(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], ir.IntType(64))

    return types.uint64(pointer), write


@compiled
def gather(source: Pointer, ancestors: Pointer, n: int, target: Pointer) -> None:
    for i in range(n):
        target[i] = source[ancestors[i]]


@compiled
def _copy(source: Pointer, n: int, target: Pointer) -> None:
    for i in range(n):
        target[i] = source[i]


@compiled
def _choose_ancestors(
    kernel: Kernel, cloud: Cloud, particles: Pointer, resampler: Resampler, grid: Grid, tails: Tails
) -> None:
    frame, n, total = kernel.frame, cloud.n, kernel.report[TOTAL]
    if grid.bits == 0 and resampler.method != SYSTEMATIC:
        scattered(resampler.method, cloud.weights, total, n, frame, resampler.ancestors)
        return
    if grid.bits > 0:
        for i in range(n):
            grid.cells[i] = 0
        for k in range(cloud.width):
            if cloud.is_sorted[k]:
                add_axis(offset(particles, k * np.int64(frame[PADDED])), n, grid.bits, grid.cells)
        sort_by_cell(grid.cells, n, grid.n_cells, grid.ranks, grid.starts, resampler.order)
    # The log-weights are about to be reset, so they serve as scratch space.
    places = cloud.log_weights
    running_total(cloud.weights, total, resampler.order, n, places)
    if tails.is_tilted:
        stretch_tails(places, n, tails.edges, tails.densities, grid.cells)
    systematic(places, resampler.order, n, uniform(frame), resampler.ancestors)


@compiled
def _keep(kernel: Kernel, cloud: Cloud, particles: Pointer, record: Record, place: int) -> None:
    size, padded = record.size, np.int64(kernel.frame[PADDED])
    if record.is_sample:
        total = kernel.report[TOTAL]
        stratified_sample(cloud.weights, total, cloud.n, kernel.frame, size, record.ancestors)
    else:
        _copy(cloud.weights, size, offset(record.weights, place * size))
    for k in range(cloud.width):
        source = offset(particles, k * padded)
        target = offset(record.particles, (place * cloud.width + k) * size)
        if record.is_sample:
            gather(source, record.ancestors, size, target)
        else:
            _copy(source, size, target)


def run_filter(
    kernel: Kernel,
    cloud: Cloud,
    schedule: Schedule,
    record: Record,
    resampler: Resampler,
    grid: Grid,
    tails: Tails,
) -> None:
    stages, frame, report, row_logliks, row_ess, keeps_ess = kernel
    n, particles, spare, padded = cloud.n, cloud.particles, cloud.spare, np.int64(frame[PADDED])
    if report[IS_SWAPPED]:
        particles, spare = spare, particles
    loglik, keeps_ancestors = 0.0, record.size > 0 and not record.is_sample
    if schedule.first == 0 and schedule.is_resumed:
        call(stages[NORMALISE], frame, 0, schedule.start, 0.0)
    elif schedule.first == 0:
        loglik = call(stages[INITIAL], frame, 0, schedule.start, schedule.lengths[0])
        loglik += call(stages[NORMALISE], frame, 0, schedule.start, 0.0) - np.log(n)
    ess = report[TOTAL] ** 2 / report[TOTAL_SQUARE]
    for row in range(schedule.first, schedule.last):
        t, dt, count = schedule.times[row], schedule.lengths[row], schedule.counts[row]
        lineage = offset(record.ancestors, (row - schedule.first) * n)
        for i in range(n if keeps_ancestors else 0):
            lineage[i] = i
        # With a lookahead a row has two rounds of resampling and weighting, and otherwise one.
        looks_ahead = stages[LOOKAHEAD] != 0 and schedule.kinds[row] == STEP
        for turn in range(1 + looks_ahead):
            is_early, total = looks_ahead and turn == 0, report[TOTAL]
            is_due = grid.bits > 0 or ess < resampler.least_ess
            if total > 0 and is_due and (count > 1 or not is_early):
                _choose_ancestors(kernel, cloud, particles, resampler, grid, tails)
                for k in range(cloud.width):
                    source, target = offset(particles, k * padded), offset(spare, k * padded)
                    gather(source, resampler.ancestors, n, target)
                for i in range(n):
                    cloud.log_weights[i] = tails.log_weights[i] if tails.is_tilted else 0.0
                if keeps_ancestors:
                    gather(lineage, resampler.ancestors, n, resampler.ancestors)
                    _copy(resampler.ancestors, n, lineage)
                particles, spare, total = spare, particles, float(n)
                frame[PARTICLES], report[IS_SWAPPED] = _address(particles), 1 - report[IS_SWAPPED]
            if turn == 0:
                for remaining in range(count - 1, 0, -1):
                    frame[STEP_NUMBER] += np.uint64(1)
                    loglik += call(stages[SUB_STEP], frame, row, t - remaining * dt, dt)
                frame[STEP_NUMBER] += np.uint64(1)
            stage = stages[LOOKAHEAD if is_early else FIRST_ENDING + schedule.kinds[row]]
            loglik += call(stage, frame, row, t, dt)
            loglik += call(stages[NORMALISE], frame, row, t, dt) - np.log(total)
            ess = report[TOTAL] ** 2 / report[TOTAL_SQUARE]
            if not abs(loglik) < np.inf:
                report[MIN_ESS], report[WORST_ROW] = 0.0, row
                return
            if ess < report[MIN_ESS]:
                report[MIN_ESS], report[WORST_ROW] = ess, row
            if keeps_ess:
                row_ess[row] = min(row_ess[row], ess)
        row_logliks[row], loglik = loglik, 0.0
        if record.size > 0:
            _keep(kernel, cloud, particles, record, row - schedule.first)
        for k in range(cloud.width):
            if cloud.is_reset[k]:
                for i in range(n):
                    particles[k * padded + i] = 0.0
