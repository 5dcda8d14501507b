"""The recursions of `recursion.py` as plain loops, compiled by Numba."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.native.calling import (
    Flags,
    Floats,
    Integer,
    Integers,
    native_function,
    offset,
)
from ssm_gpo.compiler.native.library import compiled
from ssm_gpo.compiler.structure.counts import Stage
from ssm_gpo.filters.counts import recursion
from ssm_gpo.filters.counts.recursion import (
    LEAST_PROBABILITY,
    ROUNDING,
    Progress,
    Recursion,
    Stretch,
)


class Links(NamedTuple):
    """The moves of all stages, with the cases numbered as on a tape."""

    n_stages: Integer
    bounds: Integers
    # Where the moves of each source begin.
    firsts: Integers
    targets: Integers
    entries: Integers
    leaves: Flags


class Packed(NamedTuple):
    """A `Stretch`, with all its tables in one array and the densities last."""

    n_units: Integer
    n_steps: Integer
    moves: Flags
    observes: Flags
    tables: Floats
    # For each table: where it begins, and its strides by unit and by step.
    layout: Integers


class Vectors(NamedTuple):
    """A `Progress`."""

    kept: Floats
    left: Floats
    losses: Floats
    has_left: Floats


class NativeRecursion(Recursion):
    def __init__(self, stages: Sequence[Stage]) -> None:
        super().__init__(stages)
        self._forward = native_function(forward, recursion)
        sources = [x.sources + first for x, first in zip(stages, self.bounds, strict=False)]
        targets = [x.targets + first for x, first in zip(stages, self.bounds[1:], strict=False)]
        self._links = Links(
            len(stages),
            self.bounds,
            np.concatenate(sources).searchsorted(np.arange(self.n_cases)),
            np.concatenate(targets),
            np.concatenate([x.entries for x in stages]),
            np.concatenate([x.leaves for x in stages]),
        )

    def forward(self, stretch: Stretch, before: Progress, after: Progress) -> tuple[Array, Array]:
        logliks, tape = (
            np.zeros(stretch.moves.shape),
            np.zeros((*stretch.moves.shape, self.n_cases)),
        )
        spare = np.empty(self.n_cases)
        self._forward(self._links, _packed(stretch), before, after, logliks, tape, spare)
        return logliks, tape

    def backward(self, stretch: Stretch, tape: Array, after: Array, before: Array) -> list[Array]:
        steps, tables = _packed(stretch), [*stretch.masses, stretch.densities]
        slopes, spare = np.zeros(len(steps.tables)), np.empty(self.n_cases)
        native_function(backward, recursion)(self._links, steps, tape, after, before, slopes, spare)
        parts = np.split(slopes, steps.layout[1:, 0])
        return [part.reshape(table.shape) for part, table in zip(parts, tables, strict=True)]


def _packed(stretch: Stretch) -> Packed:
    tables, layout, first = [*stretch.masses, stretch.densities], [], 0
    for table in tables:
        n_units, n_steps, size = table.shape
        layout.append((first, size * n_steps * (n_units > 1), size * (n_steps > 1)))
        first += table.size
    moves, observes = map(np.ascontiguousarray, (stretch.moves, stretch.observes))
    joined = np.concatenate([table.ravel() for table in tables], dtype=float)
    return Packed(len(moves), moves.shape[1], moves, observes, joined, np.array(layout))


def forward(
    links: Links,
    steps: Packed,
    before: Vectors,
    after: Vectors,
    logliks: Floats,
    tape: Floats,
    left: Floats,
) -> None:
    n_sources, last = links.bounds[1], links.bounds[links.n_stages]
    n_cases = links.bounds[links.n_stages + 1]
    size = n_cases - last
    for unit in range(steps.n_units):
        for step in range(steps.n_steps):
            at = unit * steps.n_steps + step
            if steps.moves[at]:
                kept = offset(tape, at * n_cases)
                for k in range(n_sources):
                    kept[k] = before.kept[unit * n_sources + k]
                    left[k] = before.left[unit * n_sources + k]
                for k in range(n_sources, n_cases):
                    left[k] = 0.0
                for stage in range(links.n_stages):
                    masses = offset(steps.tables, _place(steps, stage, unit, step))
                    _move(links, stage, masses, kept, left)
                for k in range(last, n_cases):
                    if kept[k] < LEAST_PROBABILITY:
                        kept[k], left[k] = 0.0, left[k] + kept[k]
                    if left[k] > 0:
                        after.has_left[unit] = 1.0
                    after.kept[unit * size + k - last] = kept[k]
                    after.left[unit * size + k - last] = left[k]
            if steps.observes[at]:
                densities = offset(steps.tables, _place(steps, links.n_stages, unit, step))
                logliks[at] = _weigh(after, unit, size, densities)


@compiled
def _place(steps: Packed, table: int, unit: int, step: int) -> int:
    layout = offset(steps.layout, 3 * table)
    return layout[0] + unit * layout[1] + step * layout[2]


@compiled
def _move(links: Links, stage: int, masses: Floats, kept: Floats, left: Floats) -> None:
    for source in range(links.bounds[stage], links.bounds[stage + 1]):
        within, astray = kept[source], left[source]
        if within + astray == 0:
            continue
        listed, edge = 0.0, -1
        for move in range(links.firsts[source], links.firsts[source + 1]):
            mass, target = masses[links.entries[move]], links.targets[move]
            listed += mass
            if links.leaves[move]:
                left[target] += (within + astray) * mass
                edge = target
            else:
                kept[target] += within * mass
                left[target] += astray * mass
        if edge >= 0 and listed < 1 - ROUNDING:
            left[edge] += (within + astray) * (1 - listed)


@compiled
def _weigh(progress: Vectors, unit: int, size: int, densities: Floats) -> float:
    kept, left = offset(progress.kept, unit * size), offset(progress.left, unit * size)
    peak, total, astray = -math.inf, 0.0, 0.0
    for k in range(size):
        if kept[k] > 0:
            peak = max(peak, densities[k])
    if peak == -math.inf:
        for k in range(size):
            kept[k] = left[k] = 0.0
        if progress.has_left[unit]:
            progress.losses[unit] = math.inf
        return -math.inf
    for k in range(size):
        if kept[k] + left[k] > 0:
            factor = math.exp(densities[k] - peak)
            kept[k] = kept[k] * factor if kept[k] > 0 else 0.0
            left[k] = left[k] * factor if left[k] > 0 else 0.0
            total, astray = total + kept[k], astray + left[k]
    loss = astray / total
    progress.losses[unit] = max(progress.losses[unit], loss)
    for k in range(size):
        kept[k] /= total
        left[k] = left[k] / total if loss <= 1 else 0.0
    return peak + math.log(total)


def backward(
    links: Links,
    steps: Packed,
    tape: Floats,
    after: Floats,
    before: Floats,
    slopes: Floats,
    ratios: Floats,
) -> None:
    n_sources, last = links.bounds[1], links.bounds[links.n_stages]
    n_cases = links.bounds[links.n_stages + 1]
    size = n_cases - last
    for unit in range(steps.n_units):
        smoothed = offset(after, unit * size)
        for step in range(steps.n_steps - 1, -1, -1):
            at = unit * steps.n_steps + step
            if steps.observes[at]:
                place = _place(steps, links.n_stages, unit, step)
                for k in range(size):
                    slopes[place + k] += smoothed[k]
            if steps.moves[at]:
                kept = offset(tape, at * n_cases)
                for k in range(last, n_cases):
                    ratios[k] = smoothed[k - last] / kept[k] if kept[k] > 0 else 0.0
                for stage in range(links.n_stages - 1, -1, -1):
                    place = _place(steps, stage, unit, step)
                    masses = offset(steps.tables, place)
                    _move_back(links, stage, masses, kept, ratios, offset(slopes, place))
                for k in range(n_sources):
                    before[unit * n_sources + k] = kept[k] * ratios[k]


@compiled
def _move_back(
    links: Links, stage: int, masses: Floats, kept: Floats, ratios: Floats, slopes: Floats
) -> None:
    for source in range(links.bounds[stage], links.bounds[stage + 1]):
        ratio, within = 0.0, kept[source]
        if within > 0:
            for move in range(links.firsts[source], links.firsts[source + 1]):
                if not links.leaves[move]:
                    entry, onward = links.entries[move], ratios[links.targets[move]]
                    slopes[entry] += within * onward
                    ratio += masses[entry] * onward
        ratios[source] = ratio
