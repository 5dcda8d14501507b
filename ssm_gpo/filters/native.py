"""The particle filter as machine code. It releases the GIL, so threads run it in parallel."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from ssm_gpo._types import Array
from ssm_gpo.compiler import scheme as schemes
from ssm_gpo.compiler.algebra import flatten
from ssm_gpo.compiler.graph import as_float
from ssm_gpo.compiler.native import draws, stages
from ssm_gpo.compiler.native.lanes import WIDTH
from ssm_gpo.compiler.native.library import load_ir, load_numba
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Values
from ssm_gpo.filters import native_loop as loop
from ssm_gpo.filters import native_resampling
from ssm_gpo.filters.base import RESAMPLERS, Resampling, Run
from ssm_gpo.filters.quasi import cell_bits, hilbert_ranks, sobol_bits, tail_strata

_CACHE_LINE = 64


def native_function(
    function: Callable[..., None], signature: Any, *helpers: Any
) -> Callable[..., None]:
    """Compile with Numba. The result takes contiguous arrays for the pointers."""
    scalars: dict[Any, Any] = {types.int64: ctypes.c_int64, types.float64: ctypes.c_double}
    prototype = ctypes.CFUNCTYPE(
        None, *(scalars.get(kind, ctypes.c_void_p) for kind in signature.args)
    )
    entry = prototype(load_numba(function, signature, *helpers).address("entry"))
    return lambda *xs: entry(*(x.ctypes.data if isinstance(x, np.ndarray) else x for x in xs))


class NativeFilter:
    def __init__(self, scheme: schemes.Scheme) -> None:
        self.scheme = scheme
        program, code = scheme.program, stages.write_stages(scheme)
        self._library = load_ir(code.text)
        addresses = [self._library.address(name) if name else 0 for name in code.names]
        self._stages = np.array(addresses, dtype=np.uint64)
        helpers = (native_resampling, stages, draws, schemes)
        self._loop = native_function(loop.run_filter, loop.SIGNATURE, *helpers)
        self._constants = NumpyFunction([as_float(flatten(code.hoisted))], n_spread=0)
        resets = [name in program.accumulators for name in program.states]
        self._is_reset = np.repeat(resets, [x.size for x in program.states.values()]).astype(
            np.int8
        )
        self._n_uniforms = max(stage.uniforms.size for stage in filter(None, scheme.stages()))

    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run:
        program, timeline = self.scheme.program, self.scheme.program.timeline
        n, width, padded = n_particles, len(self._is_reset), -(-n_particles // WIDTH) * WIDTH
        log_weights, weights = _aligned_zeros(2, padded)
        log_weights[n:] = -np.inf
        particles, spare = _aligned_zeros(2, width * padded)
        # Until a quasi filter sorts them, the particles are in their own order.
        ancestors, order, cells = np.tile(np.arange(n + 1, dtype=np.uint32), (3, 1))
        bits = cell_bits(n, program.dimension) if self.scheme.is_quasi else 0
        ranks = hilbert_ranks(program.dimension if bits else 1, bits)
        is_tilted = self.scheme.is_quasi and program.dimension == 1
        report = np.full(loop.REPORT_LENGTH, np.inf)
        columns = [np.ascontiguousarray(values[node], float) for node in program.columns.values()]
        arrays = {
            stages.PARTICLES: particles,
            stages.LOG_WEIGHTS: log_weights,
            stages.WEIGHTS: weights,
            stages.CONSTANTS: np.ascontiguousarray(self._constants(values, 1)[0], float),
            stages.COLUMNS: np.array([column.ctypes.data for column in columns], dtype=np.uint64),
            stages.POINTS: sobol_bits(padded, self._n_uniforms),
            stages.TOTALS: report,
        }
        frame = np.zeros(stages.FRAME_LENGTH, dtype=np.uint64)
        for slot, array in arrays.items():
            frame[slot] = array.ctypes.data
        frame[stages.PADDED] = padded
        frame[stages.RANDOM] = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
        self._loop(
            *(frame, self._stages, report, log_weights, weights, particles, spare),
            *(timeline.times, timeline.lengths, *tail_strata(n if is_tilted else 1)),
            *(ancestors, order, cells, ranks, np.empty_like(ranks)),
            *(self._is_reset, self.scheme.kinds, timeline.counts),
            *(len(timeline), n, width, RESAMPLERS.index(resampling.method), bits, len(ranks)),
            *(is_tilted, resampling.threshold * n, timeline.start),
        )
        return Run(
            float(report[loop.LOGLIK]), float(report[loop.MIN_ESS]), int(report[loop.WORST_ROW])
        )


def _aligned_zeros(rows: int, columns: int) -> Array:
    memory = np.zeros(rows * columns + _CACHE_LINE // 8)
    skip = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)
