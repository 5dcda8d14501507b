"""`Smoother`'s backward sampling as machine code. Each lane is one candidate for one path."""

from typing import NamedTuple

import numpy as np

from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.native import draws, stages
from ssm_gpo.compiler.native.calling import (
    Floats,
    Indices,
    Integer,
    Integers,
    native_function,
    offset,
)
from ssm_gpo.compiler.program import Graphs, Inputs
from ssm_gpo.compiler.scheme import backward_scheme
from ssm_gpo.filters.base import Smoothed
from ssm_gpo.filters.particle.history import History
from ssm_gpo.filters.particle.native import loop, resampling
from ssm_gpo.filters.particle.native.check import check_stages
from ssm_gpo.filters.particle.native.kernel import LoadedStages
from ssm_gpo.filters.particle.native.loop import FIRST_ENDING, Cloud, Kernel, Record, Schedule
from ssm_gpo.filters.particle.native.resampling import running_total, systematic, uniform
from ssm_gpo.filters.particle.resampling import invert_cdf
from ssm_gpo.filters.particle.smoothing import CANDIDATES, count_distinct


class NativeSmoother:
    def __init__(self, program: Graphs, density: Node) -> None:
        self._loaded = LoadedStages(backward_scheme(program, density))
        self._loop = native_function(sample_backwards, loop, resampling, stages, draws)
        check_stages(self._loaded)

    def paths(
        self, history: History, inputs: Inputs, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        (n_rows, n), loaded = history.weights.shape, self._loaded
        frame = loaded.frame(inputs, n_paths * (CANDIDATES + 1), int(generator.integers(2**63)))
        chosen = np.zeros((n_rows, n_paths), dtype=np.uint32)
        chosen[-1] = invert_cdf(history.weights[-1], generator.random(n_paths))
        order, pool, candidates = (np.arange(k, dtype=np.uint32) for k in (n, n + 1, frame.cloud.n))
        step_ends, unused = inputs.timeline.step_ends, np.empty(0)
        self._loop(
            Kernel(loaded.addresses, frame.words, frame.report, unused, unused, False),
            frame.cloud,
            loaded.schedule(inputs),
            Record(n, False, history.particles, history.weights, history.ancestors),
            Choices(n_paths, chosen, step_ends, history.weights.sum(axis=1)),
            Scratch(order, np.empty(n), pool, candidates),
        )
        states = np.take_along_axis(history.particles, chosen[:, None], axis=2).transpose(2, 0, 1)
        return Smoothed(states, "backward sampling", distinct=count_distinct(chosen))


class Choices(NamedTuple):
    n_paths: Integer
    # Over rows and paths. The last row is given.
    chosen: Indices
    step_ends: Integers
    total_weights: Floats


class Scratch(NamedTuple):
    order: Indices
    places: Floats
    pool: Indices
    candidates: Indices


def sample_backwards(
    kernel: Kernel,
    cloud: Cloud,
    schedule: Schedule,
    record: Record,
    choices: Choices,
    scratch: Scratch,
) -> None:
    frame, n, n_paths, width = kernel.frame, record.size, choices.n_paths, cloud.width // 2
    padded, candidates = np.int64(frame[stages.PADDED]), scratch.candidates
    for row in range(schedule.last - 1, 0, -1):
        now, before = (
            offset(choices.chosen, row * n_paths),
            offset(choices.chosen, (row - 1) * n_paths),
        )
        weights = offset(record.weights, (row - 1) * n)
        running_total(weights, choices.total_weights[row - 1], scratch.order, n, scratch.places)
        systematic(scratch.places, scratch.order, n, uniform(frame), scratch.pool)
        for i in range(n_paths):
            candidates[i] = record.ancestors[row * n + now[i]]
        for i in range(n_paths, cloud.n):
            candidates[i] = scratch.pool[resampling.index(uniform(frame) * n, n - 1)]
        for k in range(width):
            earlier = offset(cloud.particles, k * padded)
            later = offset(cloud.particles, (width + k) * padded)
            source = offset(record.particles, ((row - 1) * width + k) * n)
            for i in range(cloud.n):
                earlier[i] = 0.0 if cloud.is_reset[k] else source[candidates[i]]
            loop.gather(offset(source, width * n), now, n_paths, later)
            for i in range(n_paths, cloud.n):
                later[i] = later[i - n_paths]
        for i in range(cloud.n):
            cloud.log_weights[i] = 0.0
        frame[stages.STEP_NUMBER] = choices.step_ends[row]
        t, dt = schedule.times[row], schedule.lengths[row]
        loop.call(kernel.stages[FIRST_ENDING], frame, row, t, dt)
        for path in range(n_paths):
            best, highest = path, -np.inf
            for i in range(path, cloud.n, n_paths):
                if highest < cloud.log_weights[i] < np.inf:
                    best, highest = i, cloud.log_weights[i]
            before[path] = candidates[best]
