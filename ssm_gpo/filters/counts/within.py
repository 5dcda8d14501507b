"""The forward filter within one range of the counts, at one value of the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import where
from ssm_gpo.compiler.ir.scalarise import with_short_sums_written_out
from ssm_gpo.compiler.program import Graphs, Inputs
from ssm_gpo.compiler.structure.counts import CountChain
from ssm_gpo.compiler.structure.finite import by_state
from ssm_gpo.filters.counts.loop import NativeRecursion
from ssm_gpo.filters.counts.recursion import Progress, Recursion, Stretch
from ssm_gpo.filters.exact import CHUNK_FLOATS, Chunk, add_by_row
from ssm_gpo.filters.stacks import Stack
from ssm_gpo.filters.tables import Tables

# A table that all units and steps share is made again for each chunk. Chunks are so many times as
# large as it is, to keep that a small part of the work.
_SHARED_MULTIPLE = 8

# The one table of a `Tables`, from the inputs and from the rows and times of units and steps.
Evaluate = Callable[[Tables, Inputs, Array, Array], Array]


def _evaluated(tables: Tables, inputs: Inputs, rows: Array, times: Array) -> Array:
    return tables.at(inputs, {}, rows, times)[0]


class Units(NamedTuple):
    """Some units of a panel side by side, or a single series."""

    inputs: Inputs
    stack: Stack

    @classmethod
    def one(cls, program: Graphs, inputs: Inputs) -> "Units":
        """A series, or the unit of a panel that `inputs` is cut to."""
        unit = np.reshape(inputs.values[program.unit] if program.unit else 0.0, 1)
        starts, rows = np.array([inputs.timeline.start]), np.arange(len(inputs.timeline))[None]
        return cls(inputs, Stack(inputs.timeline, unit, starts, rows, rows >= 0))

    def part(self, chosen: Array) -> "Units":
        pattern, *by_unit = self.stack
        return Units(self.inputs, Stack(pattern, *(x[chosen] for x in by_unit)))


class Range:
    """The tables and the recursions of one chain: of its `start`, and of each `step`."""

    def __init__(self, program: Graphs, chain: CountChain, *, native: bool) -> None:
        self.chain, self._program = chain, program
        kind = NativeRecursion if native else Recursion
        self.start, self.step = kind(chain.start), kind(chain.step)
        density = with_short_sums_written_out(program.observation_density)
        density = where(density < np.inf, density, -np.inf)
        self._first = [Tables(program, [x.mass], x.inputs) for x in chain.start]
        self._later = [Tables(program, [x.mass], x.inputs) for x in chain.step]
        self._later.append(Tables(program, [density], by_state(program, chain.values)))
        self.tables = [*self._first, *self._later]

        # The floats of each array, for one step of one unit.
        sizes = [x.point_floats if program.unit in x.inputs else x.step_floats for x in self.tables]
        sizes += [self.start.n_cases, self.step.n_cases]
        n_floats = max(CHUNK_FLOATS, _SHARED_MULTIPLE * max(x.point_floats for x in self.tables))
        self._chunk_steps = max(1, n_floats // max(sizes))
        # NumPy also has an array over the units and all the moves of a stage.
        n_moves = max(len(x.sources) for x in (*chain.start, *chain.step))
        self._most_units = self._chunk_steps if native else max(1, n_floats // n_moves)

    def blocks(self, positions: Array, n_steps: int) -> list[Array]:
        """These positions of units, in groups that are small enough to run side by side."""
        size = min(max(1, self._chunk_steps // n_steps), self._most_units)
        return [positions[first : first + size] for first in range(0, len(positions), size)]

    def chunks(self, units: Units) -> list[range]:
        """The numbers of the steps that are taken at once."""
        steps, size = range(units.stack.pattern.n_steps), self._chunk_steps
        return [steps[first : first + size] for first in steps[::size]]

    def started(
        self, units: Units, evaluate: Evaluate = _evaluated
    ) -> tuple[Progress, Stretch, Array]:
        """The units after `initial`; that as a step with no observation; and its tape."""
        stack, n_units = units.stack, len(units.stack.units)
        place = self._inputs(units), stack.rows[:, :1], stack.starts[:, None]
        masses = self.start.in_full([evaluate(tables, *place) for tables in self._first])
        moves = np.ones((n_units, 1), bool)
        stretch = Stretch(moves, ~moves, masses, np.zeros((1, 1, 1)))
        before = Progress.of(np.ones((n_units, 1)))
        after = Progress.of(np.zeros((n_units, len(self.chain.values))))
        return after, stretch, self.start.forward(stretch, before, after)[1]

    def stretch(
        self, units: Units, steps: range, evaluate: Evaluate = _evaluated
    ) -> tuple[Array, Stretch]:
        """For each of these steps the row that it leads to; and their tables."""
        chunk = Chunk.of(units.inputs.timeline, units.stack, steps.start, steps.stop)
        place = self._inputs(units), chunk.read, chunk.times
        *masses, densities = (evaluate(tables, *place) for tables in self._later)
        densities = np.broadcast_to(densities, (*densities.shape[:2], len(self.chain.values)))
        is_own = units.stack.is_own[:, chunk.rows]
        flags = is_own & chunk.moves, is_own & chunk.observes
        return chunk.rows, Stretch(*flags, self.step.in_full(masses), densities)

    def run(self, units: Units) -> tuple[Array, Array]:
        """The terms over units and rows, and each unit's loss.

        From a row that is impossible within the range, the terms are -inf.
        """
        progress, logliks = self.started(units)[0], np.zeros(units.stack.rows.shape)
        for steps in self.chunks(units):
            if not progress.kept.any():
                logliks[:, units.stack.pattern.places(np.array(steps.start))[0] :] = -np.inf
                return logliks, np.where(progress.has_left, np.inf, 0.0)
            rows, stretch = self.stretch(units, steps)
            add_by_row(logliks, rows, self.step.forward(stretch, progress, progress)[0])
        return logliks, progress.losses

    def _inputs(self, units: Units) -> Inputs:
        unit = {self._program.unit: units.stack.units} if self._program.unit else {}
        return Inputs({**units.inputs.values, **unit}, units.inputs.timeline)
