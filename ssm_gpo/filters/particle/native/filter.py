"""The particle filter as machine code. It releases the GIL, so threads run it in parallel."""

import contextlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler import scheme as schemes
from ssm_gpo.compiler.native import draws, stages
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.compiler.program import Values
from ssm_gpo.filters.base import RESAMPLERS, Resampling, Run
from ssm_gpo.filters.particle.filter import SchemeFilter
from ssm_gpo.filters.particle.history import History, ZeroWeightError
from ssm_gpo.filters.particle.native import loop
from ssm_gpo.filters.particle.native import resampling as native_resampling
from ssm_gpo.filters.particle.native.check import check_stages
from ssm_gpo.filters.particle.native.kernel import LoadedStages
from ssm_gpo.filters.particle.native.smoothing import NativeSmoother
from ssm_gpo.filters.particle.quasi import cell_bits, hilbert_ranks, tail_strata
from ssm_gpo.filters.particle.smoothing import Smoother, backward_density


class NativeFilter(SchemeFilter):
    def __init__(self, scheme: schemes.Scheme) -> None:
        self.scheme, self._loaded = scheme, LoadedStages(scheme)
        self._loop = native_function(loop.run_filter, native_resampling, stages, draws, schemes)
        check_stages(self._loaded)

    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run:
        run = _Pass(self._loaded, self._loop, values, n_particles, seed, resampling)
        run.advance(len(run.logliks))
        min_ess = float(run.frame.report[loop.MIN_ESS])
        return Run(float(run.logliks.sum()), min_ess, run.worst_row, run.logliks)

    def record(
        self, values: Values, n: int, seed: int, spans: Iterable[range], kept: int | None
    ) -> Iterator[History]:
        run = _Pass(self._loaded, self._loop, values, n, seed, Resampling())
        run.ess = np.full(len(run.logliks), np.inf)
        for span in spans:
            history = self.empty_history(len(span), n, kept, run.logliks, run.ess)
            record = loop.Record(kept or n, kept is not None, *history[:3])
            if not (run.advance(span.start) and run.advance(span.stop, record)):
                raise ZeroWeightError(run.worst_row, run.frame.particles())
            yield history

    @cached_property
    def _smoother(self) -> Any:
        program = self.scheme.program
        if density := backward_density(program):
            with contextlib.suppress(NotApplicableError):
                return NativeSmoother(program, density)
        return Smoother(program)


_NOTHING = loop.Record(0, False, np.empty(0), np.empty(0), np.empty(0, dtype=np.uint32))


class _Pass:
    """One run, which can stop at any row and go on."""

    def __init__(
        self,
        loaded: LoadedStages,
        run_filter: Any,
        values: Values,
        n: int,
        seed: int,
        resampling: Resampling,
    ) -> None:
        self._loaded, self._run_filter, self._values, self._row = loaded, run_filter, values, 0
        self.frame, scheme = loaded.frame(values, n, seed), loaded.scheme
        self.logliks, self.ess = np.full(len(scheme.kinds_of(values)), -np.inf), np.empty(0)
        # Until a quasi filter sorts them, the particles are in their own order.
        ancestors, order = (np.arange(size, dtype=np.uint32) for size in (n + 1, n))
        dimension = scheme.program.dimension
        bits = cell_bits(n, dimension) if scheme.is_quasi else 0
        ranks = hilbert_ranks(dimension if bits else 1, bits)
        is_tilted = scheme.is_quasi and dimension == 1
        method = RESAMPLERS.index(resampling.method)
        self._resampling = (
            loop.Resampler(method, resampling.threshold * n, ancestors, order),
            loop.Grid(bits, len(ranks), ranks, np.empty_like(ranks), np.empty_like(order)),
            loop.Tails(is_tilted, *tail_strata(n if is_tilted else 1)),
        )

    @property
    def worst_row(self) -> int:
        return int(self.frame.report[loop.WORST_ROW])

    def advance(self, stop: int, record: loop.Record = _NOTHING) -> bool:
        """Up to the row `stop`. It returns whether any weight is left."""
        loaded, frame, rows = self._loaded, self.frame, range(self._row, stop)
        if rows:
            kernel = loop.Kernel(
                loaded.addresses, frame.words, frame.report, self.logliks, self.ess, self.ess.size
            )
            schedule = loaded.schedule(self._values, rows)
            self._run_filter(kernel, frame.cloud, schedule, record, *self._resampling)
            self._row = stop
        return not rows or self.logliks[stop - 1] > -np.inf
