"""Prove that the states have finitely many values, by listing all that can be reached.

The list holds for every value of the parameters and covariates, since those are left unknown.
"""

from dataclasses import dataclass

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten, where
from ssm_gpo.compiler.ir.graph import Node, constant, noise_of, toposort
from ssm_gpo.compiler.ir.grid import certain_values
from ssm_gpo.compiler.program import Program, Sampler

# Above these, an exact step costs more than a particle filter that is precise enough.
MAX_STATES, MAX_MOVES = 1024, 16_384
# Floats for one value over the branches under trial, of which structural zeros may rule out most.
_MAX_TRIAL_FLOATS = 2**22


@dataclass(frozen=True)
class Moves:
    """Every way from one joint state to another, in the order of `targets`."""

    sources: Array
    targets: Array
    # The probability of a move, and for each move the states and branches to evaluate that at.
    mass: Node
    inputs: dict[Node, Array]


@dataclass(frozen=True)
class FiniteChain:
    # For each state, its value in each joint state.
    values: dict[Node, Array]
    start: Moves
    step: Moves


def finite_chain(program: Program) -> FiniteChain:
    for role, sampler in (("initial", program.initial), ("transition", program.transition)):
        draws = noise_of(sampler.values.values())
        if any(x.op == "call" or x.attribute.distribution == "normal" for x in draws):
            raise NotApplicableError(f"{role} has noise with infinitely many values")
    if program.accumulators:
        raise NotApplicableError("there is an accumulator")
    initial, transition = program.derive_branches()
    start, step = _Search("initial", initial, program), _Search("transition", transition, program)
    numbers: dict[tuple[float, ...], int] = {}
    start.extend(np.zeros((1, sum(x.size for x in program.states.values()))), 0, numbers)
    done = 0
    # What only more steps than the series has could reach is of no account.
    for _ in range(program.longest.n_steps):
        first, done = done, len(numbers)
        if first == done:
            break
        step.extend(np.array(list(numbers)[first:]), first, numbers)
    return FiniteChain(_by_state(program, np.array(list(numbers))), start.moves(), step.moves())


class _Search:
    """Gathers the moves that one sampler can make."""

    def __init__(self, role: str, sampler: Sampler, program: Program) -> None:
        self._role, self._forks, self._program = role, sampler.forks, program
        self._state = flatten([sampler.values[name] for name in program.states])
        mass = constant(1.0)
        for fork in sampler.forks:
            mass = mass * fork.mass
        self._mass = where(sampler.valid, mass, 0.0)
        if noise_of([self._state, self._mass]):
            raise NotApplicableError(f"{role} has noise with infinitely many values")
        self._widest = max(
            x.size for x in toposort([self._state, self._mass]) if x.inputs or x is self._state
        )
        self._found: list[tuple[Array, Array, dict[Node, Array]]] = []

    def extend(self, states: Array, first: int, numbers: dict[tuple[float, ...], int]) -> None:
        """From these joint states, numbered from `first`. `numbers` gets those that are new."""
        sources, known = first + np.arange(len(states)), _by_state(self._program, states)

        def at(node: Node) -> Array:
            return certain_values([node], known, len(sources))[0]

        def keep(picks: Array) -> None:
            nonlocal sources, known
            sources, known = sources[picks], {node: x[picks] for node, x in known.items()}
            self._require(len(sources) > 0, "has no valid outcome from some state")

        for fork in self._forks:
            counts = np.maximum(at(fork.count), 1)
            self._require(not np.isnan(counts).any(), "has draws whose range is not fixed")
            self._require(counts.sum() * self._widest <= _MAX_TRIAL_FLOATS, "has too many outcomes")
            picks = np.repeat(np.arange(len(sources)), counts.astype(int))
            keep(picks)
            known[fork.number] = np.arange(len(picks)) - picks.searchsorted(picks) + 0.0
            keep(at(fork.mass) != 0)
        is_possible, reached = at(self._mass) != 0, at(self._state)
        n_moves = is_possible.sum() + sum(len(found[0]) for found in self._found)
        self._require(0 < n_moves <= MAX_MOVES, f"does not have 1 to {MAX_MOVES:,} moves")
        reached = reached[is_possible]
        self._require(not np.isnan(reached).any(), "gives states that depend on parameters or data")
        targets = [numbers.setdefault(tuple(state), len(numbers)) for state in reached.tolist()]
        self._require(len(numbers) <= MAX_STATES, f"reaches over {MAX_STATES:,} states")
        inputs = {node: x[is_possible] for node, x in known.items()}
        self._found.append((sources[is_possible], np.array(targets, dtype=np.int64), inputs))

    def moves(self) -> Moves:
        sources, targets, inputs = zip(*self._found, strict=True)
        order = np.concatenate(targets).argsort(kind="stable")
        joined = {
            node: np.concatenate([part[node] for part in inputs])[order] for node in inputs[0]
        }
        mass = where(self._mass > 0.0, self._mass, 0.0)
        return Moves(np.concatenate(sources)[order], np.concatenate(targets)[order], mass, joined)

    def _require(self, holds: bool | np.bool_, obstacle: str) -> None:
        if not holds:
            raise NotApplicableError(f"{self._role} {obstacle}")


def _by_state(program: Program, joint: Array) -> dict[Node, Array]:
    return dict(zip(program.states.values(), program.split(joint), strict=True))
