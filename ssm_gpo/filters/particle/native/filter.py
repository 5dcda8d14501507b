"""The particle filter as machine code. It releases the GIL, so threads run it in parallel."""

import numpy as np

from ssm_gpo.compiler import scheme as schemes
from ssm_gpo.compiler.native import draws, stages
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.compiler.program import Values
from ssm_gpo.filters.base import RESAMPLERS, Resampling, Run
from ssm_gpo.filters.particle.native import loop
from ssm_gpo.filters.particle.native import resampling as native_resampling
from ssm_gpo.filters.particle.native.check import check_stages
from ssm_gpo.filters.particle.native.kernel import Frame, LoadedStages
from ssm_gpo.filters.particle.quasi import cell_bits, hilbert_ranks, tail_strata


class NativeFilter:
    def __init__(self, scheme: schemes.Scheme) -> None:
        self.scheme, self._loaded = scheme, LoadedStages(scheme)
        self._loop = native_function(loop.run_filter, native_resampling, stages, draws, schemes)
        check_stages(self._loaded)

    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run:
        scheme, timeline, n = self.scheme, self.scheme.program.timeline, n_particles
        columns = [values[node] for node in scheme.program.columns.values()]
        rows = [*columns, *(table.whole(values) for table in self._loaded.tables)]
        frame = Frame(self._loaded, values, rows, n, seed)
        # Until a quasi filter sorts them, the particles are in their own order.
        ancestors, order = (np.arange(size, dtype=np.uint32) for size in (n + 1, n))
        dimension = scheme.program.dimension
        bits = cell_bits(n, dimension) if scheme.is_quasi else 0
        ranks = hilbert_ranks(dimension if bits else 1, bits)
        is_tilted = scheme.is_quasi and dimension == 1
        logliks = np.full(len(timeline), -np.inf)
        self._loop(
            loop.Kernel(self._loaded.addresses, frame.words, frame.report, logliks),
            frame.cloud,
            loop.Schedule(
                n_rows=len(timeline),
                start=timeline.start,
                times=timeline.times,
                lengths=timeline.lengths,
                counts=timeline.counts,
                kinds=scheme.kinds,
            ),
            loop.Resampler(
                RESAMPLERS.index(resampling.method), resampling.threshold * n, ancestors, order
            ),
            loop.Grid(bits, len(ranks), ranks, np.empty_like(ranks), np.empty_like(order)),
            loop.Tails(is_tilted, *tail_strata(n if is_tilted else 1)),
        )
        min_ess, worst_row = frame.report[[loop.MIN_ESS, loop.WORST_ROW]]
        return Run(float(logliks.sum()), float(min_ess), int(worst_row), logliks)
