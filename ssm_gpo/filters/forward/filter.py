"""The forward algorithm (Baum and others 1970; Hamilton 1989), over the moves that can happen."""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import where
from ssm_gpo.compiler.ir.scalarise import with_short_sums_written_out
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.compiler.program import Graphs, Inputs, join
from ssm_gpo.compiler.structure.finite import FiniteChain
from ssm_gpo.filters import exact
from ssm_gpo.filters.base import Pass, Settings, Smoothed, State, Traits
from ssm_gpo.filters.exact import ExactFilter, Steps, Tables, strided
from ssm_gpo.filters.forward import loop
from ssm_gpo.filters.forward.recursion import ForwardPass, arrivals, weighed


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
        self._loop = native_function(loop.recurse, exact) if native else None

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> Pass:
        return self._pass(inputs, state, keeps_steps=False)

    def smooth(
        self, inputs: Inputs, settings: Settings, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        return self._pass(inputs, None, keeps_steps=True).smoothed(n_paths, generator)

    def _pass(self, inputs: Inputs, state: State | None, *, keeps_steps: bool) -> ForwardPass:
        if state is None:
            state = self._start(1, *self.start_tables(inputs, {}))
        # The joint states that the earlier rows could not reach come last.
        chances = np.zeros(self.n_states)
        chances[: state.size] = state[0, : self.n_states]
        return ForwardPass(self, inputs, self.chain.step, self._values, chances, keeps_steps)

    def _start(self, n_points: int, /, *tables: Array) -> Array:
        return arrivals(self.chain.start, tables[0][:, 0], self.n_states) * np.ones((n_points, 1))

    def _advance(self, state: Array, steps: Steps, /, *tables: Array) -> None:
        moves = self.chain.step
        masses, densities = (
            np.broadcast_to(x, (*x.shape[:2], size))
            for x, size in zip(tables, (len(moves.targets), self.n_states), strict=True)
        )
        if self._loop:
            links = loop.Links(self.n_states, len(moves.targets), moves.sources, moves.targets)
            spare = np.empty(self.n_states)
            self._loop(steps, links, strided(masses), strided(densities), state, spare)
            return
        for step in range(steps.n_steps):
            if steps.moves[step]:
                flows = state[:, moves.sources] * masses[:, step % masses.shape[1]]
                state[:] = arrivals(moves, flows, self.n_states)
            if steps.observes[step]:
                state[:], steps.logliks[:, step] = weighed(
                    state, densities[:, step % densities.shape[1]]
                )
