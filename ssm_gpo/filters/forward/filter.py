"""The forward algorithm (Baum and others 1970; Hamilton 1989), over the moves that can happen."""

from collections.abc import Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import where
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.ir.scalarise import with_short_sums_written_out
from ssm_gpo.compiler.program import Graphs, Inputs, Program, Values, join
from ssm_gpo.compiler.structure.finite import FiniteChain
from ssm_gpo.filters.base import Pass, RowGradient, Settings, Smoothed, State, Traits
from ssm_gpo.filters.exact import ExactFilter, Steps
from ssm_gpo.filters.exact_gradient import ExactGradient
from ssm_gpo.filters.forward.gradient import ReversibleForward
from ssm_gpo.filters.forward.recursion import ForwardPass, Recursion
from ssm_gpo.filters.reverse_tables import Derivation
from ssm_gpo.filters.tables import Tables


class ForwardFilter(ExactFilter):
    """Its state is one row, with the probability of each joint state."""

    traits = Traits("table", is_deterministic=True, is_batched=True)

    def __init__(self, program: Graphs, chain: FiniteChain, *, native: bool) -> None:
        density = with_short_sums_written_out(program.observation_density)
        start, step = (Tables(program, [x.mass], x.inputs) for x in (chain.start, chain.step))
        seen = Tables(program, [where(density < np.inf, density, -np.inf)], chain.values)
        super().__init__(start, [step, seen])
        self.chain, self._values = chain, join(list(chain.values.values()))
        self.n_states = len(self._values)
        self._recursion, self._is_native = Recursion(chain, self.n_states, native=native), native

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> Pass:
        return self._pass(inputs, state, keeps_steps=False)

    def smooth(
        self, inputs: Inputs, settings: Settings, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        return self._pass(inputs, None, keeps_steps=True).smoothed(n_paths, generator)

    def gradient(self, program: Program, data: Values, parameters: Sequence[Node]) -> RowGradient:
        derivation = self.derived(parameters, lambda: Derivation(program, self, parameters))
        recursion = ReversibleForward(self._recursion, native=self._is_native)
        return ExactGradient(derivation, recursion, program, data)

    def _pass(self, inputs: Inputs, state: State | None, *, keeps_steps: bool) -> ForwardPass:
        if state is None:
            state = self._start(1, *self.start_tables(inputs, {}))
        # The joint states that the earlier rows could not reach come last.
        chances = np.zeros(self.n_states)
        chances[: state.size] = state[0, : self.n_states]
        return ForwardPass(self, inputs, self.chain.step, self._values, chances, keeps_steps)

    def _start(self, n_points: int, /, *tables: Array) -> Array:
        return self._recursion.start(n_points, tables[0])

    def _advance(self, state: Array, steps: Steps, /, *tables: Array) -> None:
        self._recursion.advance(state, steps, tables)
