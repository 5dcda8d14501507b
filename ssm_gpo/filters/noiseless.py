"""A panel whose states have no noise, such as drug levels: all points and units at once."""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import where
from ssm_gpo.compiler.ir.graph import Level, Node
from ssm_gpo.compiler.ir.grid import GridFunction
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.program import Graphs, Program, Sampler, Values
from ssm_gpo.filters.stacks import Stack, stacks_of

# Points and units.
_N_AXES = 2


class NoiselessPanel:
    def __init__(self, program: Graphs) -> None:
        def outputs(sampler: Sampler) -> list[Node]:
            states = (sampler.values[name] for name in program.states)
            return simplify([where(sampler.valid, 0.0, -np.inf), *states])

        self._graphs = [*map(outputs, (program.initial, program.transition))]
        self._graphs.append(simplify([program.observation_density]))

    def row_logliks(self, program: Program, data: Values, points: Values, n_points: int) -> Array:
        """As `Filter.row_logliks`."""
        assert program.panel is not None
        logliks = np.empty((n_points, len(program.timeline)))
        for stack in stacks_of(program.panel, len(program.panel.labels)):
            own = self._run(program, data, points, np.zeros((n_points, *stack.rows.shape)), stack)
            own = np.where(np.logical_and.accumulate(np.isfinite(own), axis=-1), own, -np.inf)
            logliks[:, stack.rows[stack.is_own]] = own[:, stack.is_own]
        return logliks

    def _run(
        self, program: Program, data: Values, points: Values, logliks: Array, stack: Stack
    ) -> Array:
        timeline = program.timeline
        assert program.unit is not None
        fixed = {node: x[None, None] for node, x in data.items() if node.level < Level.ROW}
        fixed |= {node: x[:, None] for node, x in points.items()} | {
            program.unit: stack.units[None]
        }
        initial, transition, density = (GridFunction(x, _N_AXES, fixed) for x in self._graphs)
        inputs: dict[Node, Array] = {}

        def step(function: GridFunction, times: Array, row: int) -> None:
            inputs[program.t] = times[None]
            term, *states = function(inputs)
            inputs.update(zip(program.states.values(), states, strict=False))
            with np.errstate(invalid="ignore"):
                logliks[..., row] += term

        for row, read in enumerate(stack.rows.T):
            times, lengths = timeline.times[read], timeline.lengths[read]
            inputs.update({node: data[node][read][None] for node in program.columns.values()})
            inputs[program.dt] = lengths[None]
            if row == 0:
                step(initial, stack.starts, row)
            for remaining in range(stack.pattern.counts[row] - 1, -1, -1):
                step(transition, times - remaining * lengths, row)
            step(density, times, row)
            for node in (program.states[name] for name in program.accumulators):
                inputs[node] = np.zeros((1, 1, *node.shape))
        return logliks
