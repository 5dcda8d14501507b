"""Prove that the states have finitely many values, by listing all that can be reached.

The list holds for every value of the parameters and covariates, since those are left unknown.
"""

import threading
from dataclasses import dataclass

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten, where
from ssm_gpo.compiler.ir.graph import Node, constant, noise_of, toposort
from ssm_gpo.compiler.ir.grid import certain_values
from ssm_gpo.compiler.program import Graphs, Sampler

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


def branches_of(program: Graphs) -> tuple[Sampler, Sampler]:
    """`initial` and `transition` with forks for all their noise, if all of it is discrete."""

    def derive() -> tuple[Sampler, Sampler]:
        roles = "initial", "transition"
        # Most models end here, which spares them a second translation.
        for role, sampler in zip(roles, (program.initial, program.transition), strict=True):
            draws = noise_of(sampler.values.values())
            if any(x.op == "draw" and x.attribute.distribution == "normal" for x in draws):
                raise NotApplicableError(f"{role} has noise with infinitely many values")
        if program.accumulators:
            raise NotApplicableError("there is an accumulator")
        samplers = program.derive_branches()
        for role, sampler in zip(roles, samplers, strict=True):
            masses = [fork.mass for fork in sampler.forks]
            if noise_of([*sampler.values.values(), sampler.valid, *masses]):
                raise NotApplicableError(f"{role} has noise with infinitely many values")
        return samplers

    return program.once("branches", derive, given=())


class Reachable:
    """The joint states that can be reached, listed as far as any series has needed.

    They are numbered in the order of the first step that reaches them, so a longer list begins
    with a shorter one.
    """

    def __init__(self, program: Graphs) -> None:
        initial, transition = branches_of(program)
        self._program, self._lock = program, threading.Lock()
        self._start = _Search("initial", initial, program)
        self._step = _Search("transition", transition, program)
        self._numbers: dict[tuple[float, ...], int] = {}
        self._start.extend(np.zeros((1, program.width)), 0, self._numbers)
        # How many states there are before the start, at it, and after each step that is listed.
        self._counts = [0, len(self._numbers)]
        # What stopped the listing of the next step.
        self._obstacle: str | None = None

    def is_complete(self, n_steps: int) -> bool:
        """Whether so many steps reach all that any number could."""
        counts = self._counts_within(n_steps)
        return counts[-1] == counts[-2]

    def chain(self, n_steps: int) -> FiniteChain:
        """For a series of so many steps. What only more steps could reach is of no account."""
        counts = self._counts_within(n_steps)
        values = by_state(self._program, np.array(list(self._numbers)[: counts[-1]]))
        return FiniteChain(values, self._start.moves(1), self._step.moves(len(counts) - 2))

    def _counts_within(self, n_steps: int) -> list[int]:
        counts, numbers = self._counts, self._numbers
        with self._lock:
            while len(counts) - 2 < n_steps and counts[-1] > counts[-2]:
                if self._obstacle is not None:
                    raise NotApplicableError(self._obstacle)
                try:
                    self._step.extend(np.array(list(numbers)[counts[-2] :]), counts[-2], numbers)
                    counts.append(len(numbers))
                except NotApplicableError as obstacle:
                    self._obstacle = str(obstacle)
        return counts[: n_steps + 2]


class _Search:
    """Gathers the moves that one sampler can make."""

    def __init__(self, role: str, sampler: Sampler, program: Graphs) -> None:
        self._role, self._forks, self._program = role, sampler.forks, program
        self._state = flatten([sampler.values[name] for name in program.states])
        mass = constant(1.0)
        for fork in sampler.forks:
            mass = mass * fork.mass
        self._mass = where(sampler.valid, mass, 0.0)
        self._widest = max(
            x.size for x in toposort([self._state, self._mass]) if x.inputs or x is self._state
        )
        self._found: list[tuple[Array, Array, dict[Node, Array]]] = []

    def extend(self, states: Array, first: int, numbers: dict[tuple[float, ...], int]) -> None:
        """From these joint states, numbered from `first`. `numbers` gets those that are new."""
        sources, known = first + np.arange(len(states)), by_state(self._program, states)

        def at(node: Node) -> Array:
            return certain_values([node], known, len(sources))[0]

        def keep(picks: Array) -> None:
            nonlocal sources, known
            sources, known = sources[picks], {node: x[picks] for node, x in known.items()}
            self._require(len(sources) > 0, "has no valid outcome from some state")

        for fork in self._forks:
            counts = np.maximum(at(fork.count), 1)
            self._require(not np.isinf(counts).any(), "has noise with infinitely many values")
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

    def moves(self, n_rounds: int) -> Moves:
        """Those that the first `n_rounds` calls of `extend` found."""
        sources, targets, inputs = zip(*self._found[:n_rounds], strict=True)
        order = np.concatenate(targets).argsort(kind="stable")
        joined = {
            node: np.concatenate([part[node] for part in inputs])[order] for node in inputs[0]
        }
        mass = where(self._mass >= 0.0, self._mass, 0.0)
        return Moves(np.concatenate(sources)[order], np.concatenate(targets)[order], mass, joined)

    def _require(self, holds: bool | np.bool_, obstacle: str) -> None:
        if not holds:
            raise NotApplicableError(f"{self._role} {obstacle}")


def by_state(program: Graphs, joint: Array) -> dict[Node, Array]:
    """The value of each state, from joint states that have their scalars on the last axis."""
    return dict(zip(program.states.values(), program.split(joint), strict=True))
