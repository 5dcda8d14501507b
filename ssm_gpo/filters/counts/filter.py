"""The forward algorithm for counts, in a range that is as wide as each unit needs.

A run within a range also measures how much of the likelihood that range loses, given the data (see
`recursion.py`). A unit that loses too much runs again in the next range. Every point starts from
the narrowest, so its value does not depend on what was evaluated before.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.program import Graphs, Inputs, Program, Values
from ssm_gpo.filters.base import Filter, Pass, RowGradient, Run, Settings, Smoothed, State, Traits
from ssm_gpo.filters.counts import ladder
from ssm_gpo.filters.counts.gradient import RangeGradient
from ssm_gpo.filters.counts.states import CountPass
from ssm_gpo.filters.counts.within import Range, Units
from ssm_gpo.filters.stacks import stacks_of


class _Settled(NamedTuple):
    """Some units with the range that they end in, and their terms and losses there."""

    within: Range
    units: Units
    logliks: Array
    losses: Array

    def fill(self, rows: Array) -> None:
        """Put the terms among the `rows` of the whole series."""
        stack = self.units.stack
        rows[stack.rows[stack.is_own]] = self.logliks[stack.is_own]


class CountFilter(Filter):
    """Its state has a column for each joint state: the scalars, and then `kept` and `left`."""

    traits = Traits("table", is_deterministic=True, is_batched=True, can_fall_short=True)

    def __init__(self, program: Graphs, *, native: bool) -> None:
        self._program, self._is_native = program, native
        # If there is an obstacle, it shows here.
        ladder.range_of(program, ladder.LIMITS[0], native=native)

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> Pass:
        return CountPass(self._program, inputs, state)

    def smooth(
        self, inputs: Inputs, settings: Settings, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        return CountPass(self._program, inputs, None, keeps_steps=True).smoothed(n_paths, generator)

    def run(self, inputs: Inputs, settings: Settings) -> Run:
        return self._run([Units.one(self._program, inputs)])

    def run_series(self, program: Program, values: Values, settings: Settings) -> Run:
        return self._run(_all_units(program, values))

    def row_logliks(self, program: Program, data: Values, points: Values, n_points: int) -> Array:
        logliks = np.empty((n_points, len(program.timeline)))
        for i in range(n_points):
            logliks[i] = self._run(_all_units(program, _at(data, points, i))).rows
        return logliks

    def gradient(self, program: Program, data: Values, parameters: Sequence[Node]) -> RowGradient:
        def at_points(points: Values, weights: Array) -> tuple[Array, dict[Node, Array]]:
            logliks = np.empty(weights.shape)
            gradients = {node: np.zeros((len(weights), *node.shape)) for node in parameters}
            with np.errstate(all="ignore"):
                for i in range(len(weights)):
                    for settled in self._settled(_all_units(program, _at(data, points, i))):
                        settled.fill(logliks[i])
                        for node, term in self._gradient_of(settled, weights[i], parameters):
                            gradients[node][i] += term
            return logliks, gradients

        return at_points

    def _gradient_of(
        self, settled: _Settled, weights: Array, parameters: Sequence[Node]
    ) -> Iterator[tuple[Node, Array]]:
        """`weights` is over the rows of the whole series."""
        within, units = settled.within, settled.units
        weights = weights[units.stack.rows[:, 0]]
        counts = (weights != 0) & np.all(np.isfinite(settled.logliks) | ~units.stack.is_own, axis=1)
        if counts.any():
            key = "gradient", within, *parameters
            own = self._program.once(key, lambda: RangeGradient(self._program, within, parameters))
            yield from zip(parameters, own(units.part(counts), weights[counts]), strict=True)

    def _run(self, groups: list[Units]) -> Run:
        rows, shortfall = np.empty(len(groups[0].inputs.timeline)), ""
        with np.errstate(all="ignore"):
            for settled in self._settled(groups):
                settled.fill(rows)
                if np.any(settled.losses > ladder.NOTABLE_LOSS):
                    shortfall = ladder.shortfall(self._program, settled.within.chain.limit)
        if np.isfinite(rows).all():
            return Run(float(rows.sum()), np.inf, 0, rows, shortfall=shortfall)
        return Run(-np.inf, 0.0, int(np.isfinite(rows).argmin()), rows, shortfall=shortfall)

    def _settled(self, groups: list[Units]) -> Iterator[_Settled]:
        """Each unit once, in the narrowest range that will do, or else in the widest."""
        for group in groups:
            waiting = np.arange(len(group.stack.units))
            for within in ladder.ranges(self._program, native=self._is_native):
                unsettled = []
                for block in within.blocks(waiting, group.stack.pattern.n_steps):
                    logliks, losses = within.run(units := group.part(block))
                    ends = losses <= ladder.TOLERANCE
                    if not ends.all() and ladder.is_widest(self._program, within.chain.limit):
                        ends[:] = True
                    yield _Settled(within, units.part(ends), logliks[ends], losses[ends])
                    unsettled.append(block[~ends])
                if not len(waiting := np.concatenate(unsettled)):
                    break


def _all_units(program: Program, values: Values) -> list[Units]:
    inputs = program.inputs(values)
    if program.panel is None or program.unit is None:
        return [Units.one(program, inputs)]
    return [Units(inputs, stack) for stack in stacks_of(program.panel, len(program.panel.labels))]


def _at(data: Values, points: Values, i: int) -> Values:
    return {**data, **{node: x[i] for node, x in points.items()}}
