"""A chain of counts that may have no upper bound, listed within a range.

The range is |x| <= `limit`, for every scalar of the states and for the number of every branch.

A step is split into stages, one for each draw. A stage leads from one set of cases to the next, and
a case holds only what the later stages read. This is variable elimination: survivors plus recruits
are two stages of limit^2 moves each, where all their combinations would be limit^3.

A move that leaves the range is marked, and leads to the range's edge. A filter drops such moves for
the likelihood, and follows them to see how much that has cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten, where
from ssm_gpo.compiler.ir.graph import Node, placeholder_like, substitute, toposort
from ssm_gpo.compiler.ir.grid import certain_values
from ssm_gpo.compiler.program import Fork, Graphs, Sampler
from ssm_gpo.compiler.structure.elimination import in_stages
from ssm_gpo.compiler.structure.finite import branches_of, by_state

# Above these, listing takes seconds, and a step costs more than a particle filter's.
MAX_STATES, MAX_BRANCHES = 4300, 1_200_000
# A count that still reaches new values after so many steps moves by small steps. It then gets all
# the values of the range at once, since finding them one by one is slow.
_PATIENT_STEPS = 4

# Some nodes, with their values over a list of cases.
Cases = dict[Node, Array]


@dataclass(frozen=True)
class Stage:
    """Moves from one list of cases to the next, in the order of `sources`."""

    n_sources: int
    n_targets: int
    sources: Array
    targets: Array
    # The probability of a move is the value of `mass` at one of the `entries` of `inputs`.
    mass: Node
    inputs: Cases
    entries: Array
    # Whether a move leaves the range. A source's last such move stands for all that are not listed.
    leaves: Array

    @cached_property
    def n_entries(self) -> int:
        return int(self.entries.max()) + 1

    @cached_property
    def by_target(self) -> Array:
        """The order of the moves by their targets."""
        return self.targets.argsort(kind="stable")

    @cached_property
    def edges(self) -> Array:
        """The last move that leaves the range, of each source that has one."""
        leaving = np.flatnonzero(self.leaves)
        return leaving[np.diff(self.sources[leaving], append=-1) != 0]


@dataclass(frozen=True)
class CountChain:
    limit: int
    # Over the joint states and their scalars.
    values: Array
    # The stages from a single case to the joint states, and from those to themselves.
    start: list[Stage]
    step: list[Stage]

    @cached_property
    def is_complete(self) -> bool:
        """Whether nothing can leave the range."""
        return not any(stage.leaves.any() for stage in (*self.start, *self.step))

    @property
    def n_moves(self) -> int:
        """In a step, over all its stages."""
        return sum(len(stage.sources) for stage in self.step)


def can_start_within(program: Graphs, limit: int) -> bool:
    """Whether each draw of `initial` has an outcome in the range. It spares listing the rest."""
    initial, origin = in_stages(branches_of(program)[0]), np.zeros((1, program.width))
    stages = _Listing("initial", initial, program, limit, origin, {}).stages()
    return not any(stage.leaves.all() for stage in stages)


def chain_within(program: Graphs, limit: int) -> CountChain:
    """All the joint states that can be reached within the range, and the moves between them."""
    initial, transition = map(in_stages, branches_of(program))
    numbers: dict[tuple[float, ...], int] = {}

    def listed(role: str, sampler: Sampler, states: Array) -> list[Stage]:
        return _Listing(role, sampler, program, limit, states, numbers).stages()

    start = listed("initial", initial, np.zeros((1, program.width)))
    n_listed = n_steps = 0
    while n_listed < len(numbers):
        values = np.array(list(numbers))
        # The first state is always among them, so that some outcome is valid.
        sources, n_listed = values[[0, *range(max(n_listed, 1), len(values))]], len(values)
        step, n_steps = listed("transition", transition, sources), n_steps + 1
        if n_steps >= _PATIENT_STEPS and program.width == 1 and np.all(values % 1 == 0):
            for count in range(-limit if values.min() < 0 else 0, limit + 1):
                numbers.setdefault((float(count),), len(numbers))
    if len(sources) < len(values):
        step = listed("transition", transition, values)
    for stages in (start, step):
        stages[-1] = replace(stages[-1], n_targets=len(values))
    return CountChain(limit, values, start, step)


class _Listing:
    """The stages of one sampler from some joint `states`. `numbers` gets those that are new."""

    def __init__(
        self,
        role: str,
        sampler: Sampler,
        program: Graphs,
        limit: int,
        states: Array,
        numbers: dict[tuple[float, ...], int],
    ) -> None:
        self._role, self._limit, self._numbers = role, limit, numbers
        self._state = flatten([sampler.values[name] for name in program.states])
        self._cases, self._n_cases = by_state(program, states), len(states)
        self._forks, self._n_branches = list(sampler.forks), 0

    def stages(self) -> list[Stage]:
        stages: list[Stage] = []
        while self._forks:
            fork = self._forks.pop(0)
            is_idle = fork.count.equals(1) and np.all(self._at(fork.mass, self._cases) == 1)
            if not is_idle or not self._forks:
                stages.append(self._stage(fork))
        return stages

    def _stage(self, fork: Fork) -> Stage:
        n_sources = self._n_cases
        sources, branches, leaves = self._branches(fork)
        if self._forks:
            later = [x for own in self._forks for x in (own.count, own.mass)]
            needed = _frontier([*later, self._state], branches)
            self._cases, targets = _distinct({x: self._at(x, branches) for x in needed}, sources)
            self._n_cases = int(targets.max()) + 1
        else:
            reached = self._at(self._state, branches)
            is_fixed = not np.isnan(reached).any()
            self._require(is_fixed, "gives states that depend on parameters or data")
            leaves = leaves | (np.abs(reached) > self._limit).any(axis=1)
            kept = _next_to_the_range(sources, leaves)
            sources, leaves, reached = sources[kept], leaves[kept], reached[kept]
            branches = {node: x[kept] for node, x in branches.items()}
            targets = self._numbered(reached.clip(-self._limit, self._limit))

        used = set(toposort([fork.mass], stop=branches.__contains__))
        inputs, entries = _distinct({x: own for x, own in branches.items() if x in used}, sources)
        symbols = {x: placeholder_like(x) for x in inputs}
        (mass,) = substitute([fork.mass], symbols)
        inputs = {symbols[x]: own != 0 if x.is_bool else own for x, own in inputs.items()}
        mass = where(mass > 0.0, mass, 0.0)
        return Stage(n_sources, self._n_cases, sources, targets, mass, inputs, entries, leaves)

    def _branches(self, fork: Fork) -> tuple[Array, Cases, Array]:
        """For each possible branch: its source, all that is known, and if it leaves the range."""
        # The count is NaN if it depends on parameters or data.
        counts = np.maximum(self._at(fork.count, self._cases), 1)
        counts = np.broadcast_to(np.fmin(counts, self._limit + 2), self._n_cases).astype(int)
        self._n_branches += counts.sum()
        self._require(self._n_branches <= MAX_BRANCHES, f"has over {MAX_BRANCHES:,} outcomes")
        sources = np.repeat(np.arange(self._n_cases), counts)
        k = np.arange(len(sources)) - (counts.cumsum() - counts)[sources] + 0.0
        branches = {node: x[sources] for node, x in self._cases.items()} | {fork.number: k}
        is_possible = self._at(fork.mass, branches) != 0
        self._require(is_possible.any(), "has no valid outcome")
        branches = {node: x[is_possible] for node, x in branches.items()}
        return sources[is_possible], branches, k[is_possible] > self._limit

    def _numbered(self, reached: Array) -> Array:
        distinct, places = _distinct({self._state: reached}, reached)
        numbers, states = self._numbers, distinct[self._state].tolist()
        own = np.array([numbers.setdefault(tuple(state), len(numbers)) for state in states])
        self._require(len(numbers) <= MAX_STATES, f"reaches over {MAX_STATES:,} states")
        return own[places]

    def _at(self, node: Node, cases: Cases) -> Array:
        return certain_values([node], cases, max(map(len, cases.values()), default=1))[0]

    def _require(self, holds: bool | np.bool_, obstacle: str) -> None:
        if not holds:
            raise NotApplicableError(f"{self._role} {obstacle}")


def _frontier(outputs: Sequence[Node], known: Cases) -> list[Node]:
    """The nodes that follow from the `known` alone, and through which the outputs read those."""
    nodes, decided = toposort(outputs, stop=known.__contains__), set(known)
    for node in nodes:
        if node.op not in ("input", "call") and decided.issuperset(node.inputs):
            decided.add(node)
    read = [*outputs, *(x for node in nodes if node not in decided for x in node.inputs)]
    return [node for node in dict.fromkeys(read) if node in decided and node.is_batched]


def _distinct(cases: Cases, items: Array) -> tuple[Cases, Array]:
    """Each case once, and for each of the `items` that `cases` describes its place among those."""
    firsts, places = np.zeros(1, int), np.zeros(len(items), int)
    for values in cases.values():
        for column in values.reshape(len(items), -1).T:
            if not np.array_equal(column[firsts][places], column, equal_nan=True):
                levels, codes = np.unique(column, return_inverse=True)
                pairs = places * len(levels) + codes
                _, firsts, places = np.unique(pairs, return_index=True, return_inverse=True)
    return {node: values[firsts] for node, values in cases.items()}, places


def _next_to_the_range(sources: Array, leaves: Array) -> Array:
    """The moves that stay in the range, their neighbours, and the first of each source."""
    is_first = np.diff(sources, prepend=-1) != 0
    follows = np.append(False, ~leaves[:-1])
    precedes = np.append(~leaves[1:] & ~is_first[1:], False)
    return ~leaves | is_first | follows | precedes
