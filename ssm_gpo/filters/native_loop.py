"""The time loop of the native filter: `particle.ParticleFilter.steps`, compiled by Numba.

It reaches the model through the addresses of the stages, so one compiled loop serves all models.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm_gpo.compiler.native.library import Pointer, compiled
from ssm_gpo.compiler.native.stages import PADDED, PARTICLES
from ssm_gpo.compiler.scheme import STEP
from ssm_gpo.filters.native_resampling import (
    SYSTEMATIC,
    add_axis,
    running_total,
    scattered,
    sort_by_cell,
    stretch_tails,
    systematic,
    uniform,
)

# As in `StageCode.names`.
INITIAL, SUB_STEP, LOOKAHEAD, FIRST_ENDING, NORMALISE = 0, 1, 2, 3, 6
# The report. The first two are the frame's TOTALS.
TOTAL, TOTAL_SQUARE, LOGLIK, MIN_ESS, WORST_ROW, REPORT_LENGTH = range(6)

_POINTERS = [
    *[types.uint64] * 2,
    *[types.float64] * 10,
    *[types.uint32] * 5,
    *[types.int8] * 2,
    types.int64,
]
SIGNATURE = types.void(*map(types.CPointer, _POINTERS), *[types.int64] * 7, *[types.float64] * 2)


@intrinsic
def _call(_context: Any, address: Any, frame: Any, row: Any, t: Any, dt: Any) -> Any:
    def write(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        target, *rest = arguments
        kind = ir.FunctionType(ir.DoubleType(), [argument.type for argument in rest])
        return builder.call(builder.inttoptr(target, kind.as_pointer()), rest)

    return types.float64(types.uint64, frame, types.int64, types.float64, types.float64), write


@intrinsic
def _offset(_context: Any, pointer: Any, distance: Any) -> Any:
    def write(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], arguments[1:])

    return pointer(pointer, types.int64), write


@intrinsic
def _address(_context: Any, pointer: Any) -> Any:
    def write(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], ir.IntType(64))

    return types.uint64(pointer), write


@compiled
def _gather(source: Pointer, ancestors: Pointer, n: int, target: Pointer) -> None:
    for i in range(n):
        target[i] = source[ancestors[i]]


def run_filter(
    frame: Pointer,
    stages: Pointer,
    report: Pointer,
    log_weights: Pointer,
    weights: Pointer,
    particles: Pointer,
    spare: Pointer,
    times: Pointer,
    lengths: Pointer,
    edges: Pointer,
    densities: Pointer,
    fresh_log_weights: Pointer,
    ancestors: Pointer,
    order: Pointer,
    cells: Pointer,
    ranks: Pointer,
    starts: Pointer,
    is_reset: Pointer,
    kinds: Pointer,
    counts: Pointer,
    n_rows: int,
    n: int,
    width: int,
    method: int,
    bits: int,
    n_cells: int,
    is_tilted: int,
    least_ess: float,
    start: float,
) -> None:
    """`width` is the number of scalars in a particle. `bits` is 0 unless the filter is quasi."""
    padded = np.int64(frame[PADDED])
    loglik = _call(stages[INITIAL], frame, 0, start, lengths[0])
    loglik += _call(stages[NORMALISE], frame, 0, start, 0.0) - np.log(n)
    ess = report[TOTAL] ** 2 / report[TOTAL_SQUARE]
    for row in range(n_rows):
        t, dt = times[row], lengths[row]
        # With a lookahead a row has two rounds of resampling and weighting, and otherwise one.
        looks_ahead = stages[LOOKAHEAD] != 0 and kinds[row] == STEP
        for turn in range(1 + looks_ahead):
            is_early = looks_ahead and turn == 0
            total = report[TOTAL]
            if total > 0 and (bits > 0 or ess < least_ess) and (counts[row] > 1 or not is_early):
                if bits > 0:
                    for i in range(n):
                        cells[i] = 0
                    for k in range(width):
                        if not is_reset[k]:
                            add_axis(_offset(particles, k * padded), n, bits, cells)
                    sort_by_cell(cells, n, n_cells, ranks, starts, order)
                if bits > 0 or method == SYSTEMATIC:
                    # The log-weights are about to be reset, so they serve as scratch space.
                    running_total(weights, total, order, n, log_weights)
                    if is_tilted:
                        stretch_tails(log_weights, n, edges, densities, cells)
                    systematic(log_weights, order, n, uniform(frame), ancestors)
                else:
                    scattered(method, weights, total, n, frame, ancestors)
                for k in range(width):
                    _gather(
                        _offset(particles, k * padded), ancestors, n, _offset(spare, k * padded)
                    )
                for i in range(n):
                    log_weights[i] = fresh_log_weights[i] if is_tilted else 0.0
                particles, spare, total = spare, particles, float(n)
                frame[PARTICLES] = _address(particles)
            if turn == 0:
                for remaining in range(counts[row] - 1, 0, -1):
                    loglik += _call(stages[SUB_STEP], frame, row, t - remaining * dt, dt)
            stage = stages[LOOKAHEAD if is_early else FIRST_ENDING + kinds[row]]
            loglik += _call(stage, frame, row, t, dt)
            loglik += _call(stages[NORMALISE], frame, row, t, dt) - np.log(total)
            ess = report[TOTAL] ** 2 / report[TOTAL_SQUARE]
            if not abs(loglik) < np.inf:
                report[LOGLIK], report[MIN_ESS], report[WORST_ROW] = -np.inf, 0.0, row
                return
            if ess < report[MIN_ESS]:
                report[MIN_ESS], report[WORST_ROW] = ess, row
        for k in range(width):
            if is_reset[k]:
                for i in range(n):
                    particles[k * padded + i] = 0.0
    report[LOGLIK] = loglik
