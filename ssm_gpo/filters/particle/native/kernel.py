"""A scheme's stages as loaded machine code, and the memory that they reach by address."""

import ctypes
from collections.abc import Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten
from ssm_gpo.compiler.ir.graph import as_float
from ssm_gpo.compiler.native import calling, stages
from ssm_gpo.compiler.native.lanes import WIDTH
from ssm_gpo.compiler.native.library import load_ir
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Inputs, Values
from ssm_gpo.compiler.scheme import Scheme
from ssm_gpo.filters.particle.native import loop
from ssm_gpo.filters.particle.native.tables import Table
from ssm_gpo.filters.particle.quasi import sobol_bits

_CACHE_LINE = 64
_STAGE = ctypes.CFUNCTYPE(
    ctypes.c_double, ctypes.c_void_p, ctypes.c_int64, ctypes.c_double, ctypes.c_double
)


class LoadedStages:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.code = scheme, stages.write_stages(scheme)
        program, code = scheme.program, self.code
        self._library = load_ir(code.text)
        addresses = [self._library.address(name) if name else 0 for name in code.names]
        self.addresses = np.array(addresses, dtype=np.uint64)
        self.constants = NumpyFunction([as_float(flatten(code.hoisted))], n_spread=0)
        self.tables = [Table(program, x, is_by_step=flag) for x, flag in code.tables.items()]
        self.is_reset = program.flags(program.accumulators).astype(np.int8)
        self.is_sorted = program.flags(program.sorted_states).astype(np.int8)
        self.n_uniforms = max(stage.uniforms.size for stage in code.draws)
        self.n_draws = max(sum(x.size for x in nodes) for nodes in code.draws.values())

    def frame(self, inputs: Inputs, n: int, seed: int) -> "Frame":
        columns = [inputs.values[node] for node in self.scheme.program.columns.values()]
        tables = [table.whole(inputs) for table in self.tables]
        return Frame(self, inputs.values, [*columns, *tables], n, seed)

    def schedule(self, inputs: Inputs) -> loop.Schedule:
        """Of all rows, from `initial`."""
        timeline = inputs.timeline
        return loop.Schedule(
            first=0,
            last=len(timeline),
            is_resumed=False,
            start=timeline.start,
            times=timeline.times,
            lengths=timeline.lengths,
            counts=timeline.counts,
            kinds=self.scheme.kinds_of(inputs),
        )

    def call(self, position: int, frame: "Frame", t: float, dt: float) -> float:
        """One stage, at the frame's first row. A filter calls them from its own machine code."""
        return _STAGE(int(self.addresses[position]))(calling.address_of(frame.words), 0, t, dt)


class Frame:
    """For `n` particles. `rows` has the columns and then the tables. It must outlive the call."""

    def __init__(
        self, loaded: LoadedStages, values: Values, rows: Sequence[Array], n: int, seed: int
    ) -> None:
        width, padded = len(loaded.is_reset), -(-n // WIDTH) * WIDTH
        self.cloud = loop.Cloud(
            n=n,
            width=width,
            particles=_aligned_zeros(width * padded),
            spare=_aligned_zeros(width * padded),
            log_weights=_aligned_zeros(padded),
            weights=_aligned_zeros(padded),
            is_reset=loaded.is_reset,
            is_sorted=loaded.is_sorted,
        )
        self.cloud.log_weights[n:] = -np.inf
        self.report = np.zeros(loop.REPORT_LENGTH)
        self.report[loop.MIN_ESS] = np.inf
        self.draws = _aligned_zeros(loaded.n_draws * WIDTH).reshape(-1, WIDTH)
        self._rows = [np.ascontiguousarray(column, float) for column in rows]
        self._arrays = {
            stages.PARTICLES: self.cloud.particles,
            stages.LOG_WEIGHTS: self.cloud.log_weights,
            stages.WEIGHTS: self.cloud.weights,
            stages.CONSTANTS: np.ascontiguousarray(loaded.constants(values, 1)[0], float),
            stages.COLUMNS: np.array(list(map(calling.address_of, self._rows)), dtype=np.uint64),
            stages.POINTS: sobol_bits(padded, loaded.n_uniforms),
            stages.TOTALS: self.report,
            stages.DRAWS: self.draws,
        }
        self.words = np.zeros(stages.FRAME_LENGTH, dtype=np.uint64)
        for slot, array in self._arrays.items():
            self.words[slot] = calling.address_of(array)
        self.words[stages.PADDED] = padded
        self.words[stages.RANDOM] = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]

    def particles(self) -> Array:
        """As they are now, one scalar to a row."""
        current = self.cloud.spare if self.report[loop.IS_SWAPPED] else self.cloud.particles
        return current.reshape(self.cloud.width, -1)[:, : self.cloud.n]


def _aligned_zeros(size: int) -> Array:
    memory = np.zeros(size + _CACHE_LINE // 8)
    skip = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[skip : skip + size]
