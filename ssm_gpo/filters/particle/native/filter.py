"""The particle filter as machine code. It releases the GIL, so threads run it in parallel."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._seeds import generator
from ssm_gpo.compiler import scheme as schemes
from ssm_gpo.compiler.native import draws, stages
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.compiler.program import Inputs
from ssm_gpo.filters.base import RESAMPLERS, Run, Settings, State, ZeroLikelihoodError
from ssm_gpo.filters.particle.filter import SchemeFilter
from ssm_gpo.filters.particle.history import History, ParticlePass, as_state, with_count
from ssm_gpo.filters.particle.native import loop
from ssm_gpo.filters.particle.native import resampling as native_resampling
from ssm_gpo.filters.particle.native.check import check_stages
from ssm_gpo.filters.particle.native.kernel import LoadedStages
from ssm_gpo.filters.particle.native.smoothing import NativeSmoother
from ssm_gpo.filters.particle.quasi import cell_bits, hilbert_ranks, tail_strata
from ssm_gpo.filters.particle.smoothing import has_single_steps


class NativeFilter(SchemeFilter):
    def __init__(self, scheme: schemes.Scheme) -> None:
        super().__init__(scheme)
        self._loaded = LoadedStages(scheme)
        self._loop = native_function(loop.run_filter, native_resampling, stages, draws, schemes)
        check_stages(self._loaded)

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> ParticlePass:
        forwards = _NativePass(self._loaded, self._loop, inputs, settings, state)
        forwards.ess = np.full(len(inputs.timeline), np.inf)
        return forwards

    def run(self, inputs: Inputs, settings: Settings) -> Run:
        run = _NativePass(self._loaded, self._loop, inputs, settings, None)
        with contextlib.suppress(ZeroLikelihoodError):
            run.advance(len(run.logliks))
        min_ess = float(run.frame.report[loop.MIN_ESS])
        return Run(float(run.logliks.sum()), min_ess, run.worst_row, run.logliks)

    def _smoother_for(self, inputs: Inputs) -> Any:
        return (has_single_steps(inputs.timeline) and self._native_smoother) or self._smoother

    @cached_property
    def _native_smoother(self) -> NativeSmoother | None:
        program = self.scheme.program
        if density := program.transition_density:
            with contextlib.suppress(NotApplicableError):
                return NativeSmoother(program, density)
        return None


_NOTHING = loop.Record(0, False, np.empty(0), np.empty(0), np.empty(0, dtype=np.uint32))


class _NativePass(ParticlePass):
    def __init__(
        self,
        loaded: LoadedStages,
        run_filter: Any,
        inputs: Inputs,
        settings: Settings,
        state: State | None,
    ) -> None:
        (n, seed, resampling), scheme = settings, loaded.scheme
        self._loaded, self._run_filter, self._row = loaded, run_filter, 0
        self._schedule = loaded.schedule(inputs)._replace(is_resumed=state is not None)
        self.frame = loaded.frame(inputs, n, seed)
        if state is not None:
            state = with_count(state, n, generator(seed))
            self.frame.cloud.log_weights[:n], self.frame.particles()[:] = (
                np.log(state[0]),
                state[1:],
            )
        # The kernel keeps no effective sample sizes while there is no room for them.
        self.logliks, self.ess = np.full(len(inputs.timeline), -np.inf), np.empty(0)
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

    def advance(self, stop: int) -> None:
        self._run(stop, _NOTHING)

    def history(self, stop: int, size: int | None) -> History:
        cloud = self.frame.cloud
        history = History.empty(stop - self._row, cloud.width, cloud.n, size)
        self._run(stop, loop.Record(size or cloud.n, size is not None, *history))
        return history

    def state(self) -> State:
        cloud = self.frame.cloud
        return as_state(cloud.weights[: cloud.n], self.frame.particles())

    def _run(self, stop: int, record: loop.Record) -> None:
        if stop <= self._row:
            return
        frame, addresses = self.frame, self._loaded.addresses
        kernel = loop.Kernel(
            addresses, frame.words, frame.report, self.logliks, self.ess, self.ess.size
        )
        schedule = self._schedule._replace(first=self._row, last=stop)
        self._run_filter(kernel, frame.cloud, schedule, record, *self._resampling)
        self._row = stop
        if self.logliks[stop - 1] == -np.inf:
            raise ZeroLikelihoodError(self.worst_row, frame.particles())
