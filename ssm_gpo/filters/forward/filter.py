"""The forward algorithm (Baum and others 1970; Hamilton 1989), over the moves that can happen."""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import where
from ssm_gpo.compiler.ir.scalarise import with_short_sums_written_out
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.compiler.program import Program
from ssm_gpo.compiler.structure.finite import FiniteChain, Moves
from ssm_gpo.filters import exact
from ssm_gpo.filters.exact import ExactFilter, Steps, Tables, strided
from ssm_gpo.filters.forward import loop


class ForwardFilter(ExactFilter):
    def __init__(self, program: Program, chain: FiniteChain, *, native: bool) -> None:
        density = with_short_sums_written_out(program.observation_density)
        start, step = (Tables(program, [x.mass], x.inputs) for x in (chain.start, chain.step))
        seen = Tables(program, [where(density < np.inf, density, -np.inf)], chain.values)
        super().__init__(program, start, [step, seen])
        self.chain, self.n_states = chain, len(next(iter(chain.values.values())))
        self._loop = native_function(loop.recurse, exact) if native else None

    def arrivals(self, moves: Moves, flows: Array) -> Array:
        """The probability that reaches each state, from that of each move, on the last axis."""
        reached, firsts = np.unique(moves.targets, return_index=True)
        total = np.zeros((*flows.shape[:-1], self.n_states))
        flows = np.broadcast_to(flows, (*flows.shape[:-1], len(moves.targets)))
        total[..., reached] = np.add.reduceat(flows, firsts, axis=-1)
        return total

    def _start(self, n_points: int, /, *tables: Array) -> Array:
        return self.arrivals(self.chain.start, tables[0][:, 0]) * np.ones((n_points, 1))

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
                state[:] = self.arrivals(moves, flows)
            if steps.observes[step]:
                state[:], steps.logliks[:, step] = weighed(
                    state, densities[:, step % densities.shape[1]]
                )


def weighed(probabilities: Array, log_densities: Array) -> tuple[Array, Array]:
    """Bayes' rule along the last axis, and the log of its divisor."""
    possible = np.where(probabilities > 0, log_densities, -np.inf)
    peak = possible.max(axis=-1, keepdims=True)
    joint = probabilities * np.exp(possible - peak)
    total = joint.sum(axis=-1, keepdims=True)
    return joint / total, (peak + np.log(total))[..., 0]
