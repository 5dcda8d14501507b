"""A compiled series: its samplers and densities, as graphs over one particle, and its rows."""

import threading
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node, constant, noise_of, substitute
from ssm_gpo.spec.data.columns import with_lags_of
from ssm_gpo.spec.names import lags_name
from ssm_gpo.spec.panel import Panel
from ssm_gpo.spec.time.timeline import Timeline

# The value of every input that is not a state: parameters, `pm.Data` and columns.
Values = Mapping[Node, Array]

# More draws of counts in one step have too many outcomes to list, and are slow even to translate.
MAX_FORKS = 64

T = TypeVar("T")
_LOCK = threading.RLock()


class Inputs(NamedTuple):
    """What a filter runs on: one series, or one unit of a panel, at one value of the parameters."""

    values: Values
    timeline: Timeline


class RowKinds(NamedTuple):
    """The kinds of row that graphs and kernels provide for. Leaving a kind out saves work."""

    # The observed variables that may have missing values.
    gaps: frozenset[str]
    # The length of every step, or None if steps may differ.
    step_length: float | None
    # Whether a row may follow several transitions, and whether it may follow none, as at t0.
    sub_steps: bool
    no_step: bool

    @classmethod
    def of(cls, observed: Mapping[str, Array], timeline: Timeline) -> "RowKinds":
        """Those that rows with these observed values and these steps need."""
        lengths, counts = timeline.lengths, timeline.counts
        return cls(
            gaps=frozenset(name for name, x in observed.items() if np.isnan(x).any()),
            step_length=float(lengths[0]) if np.all(lengths == lengths[0]) else None,
            sub_steps=timeline.has_sub_steps,
            no_step=bool(np.any(counts == 0)),
        )

    def union(self, other: "RowKinds") -> "RowKinds":
        return RowKinds(
            gaps=self.gaps | other.gaps,
            step_length=self.step_length if self.step_length == other.step_length else None,
            sub_steps=self.sub_steps or other.sub_steps,
            no_step=self.no_step or other.no_step,
        )


@dataclass(frozen=True)
class Fork:
    """A draw as a choice of one of `count` branches: an input that numbers it, and its chance.

    The count may be infinite.
    """

    number: Node
    count: Node
    mass: Node


@dataclass(frozen=True)
class Sampler:
    """Named draws, and whether the arguments that they were drawn with were valid."""

    values: dict[str, Node]
    valid: Node
    # Only in what `Program.derive_branches` gives. Each may depend on those before it.
    forks: tuple[Fork, ...] = ()

    def substituted(self, replacements: Mapping[Node, Node]) -> "Sampler":
        valid, *values = substitute([self.valid, *self.values.values()], replacements)
        return Sampler(dict(zip(self.values, values, strict=True)), valid)


@dataclass(frozen=True)
class Proposal:
    """The user's proposal: new states, and log f - log q at the draws."""

    sampler: Sampler
    log_ratio: Node


@dataclass(frozen=True)
class Probe:
    """Parameters, a row and a few particles, at which compiled code is checked."""

    N_PARTICLES: ClassVar[int] = 2
    # With `t` and `dt` for each row, like the columns.
    values: Values
    row: int
    states: dict[Node, Array]

    def inputs(self, program: "Graphs") -> dict[Node, Array]:
        by_row = [program.t, program.dt, *program.columns.values()]
        shared = {node: x for node, x in self.values.items() if node.level < Level.ROW}
        return shared | {x: np.asarray(self.values[x][self.row]) for x in by_row} | self.states


@dataclass(frozen=True, eq=False, kw_only=True)
class Graphs:
    """The part of a program that does not depend on its rows, beyond their kinds.

    Proofs, kernels and filters see only this part, so they serve any rows of those kinds.
    """

    name: str
    row_kinds: RowKinds
    accumulators: tuple[str, ...]
    # The inputs of the graphs. `next_states` occurs in the transition density alone.
    states: dict[str, Node]
    next_states: dict[str, Node]
    columns: dict[str, Node]
    t: Node
    dt: Node

    initial: Sampler
    transition: Sampler
    observation: Sampler
    # The same draws, each element NaN if its own arguments are invalid.
    observation_by_element: Sampler
    # Of the whole row, with missing values left out. It is -inf where an argument is invalid.
    observation_density: Node
    # Its terms for each observed variable: one for each element, or for each vector of a
    # multivariate distribution. A term is 0 where its value is missing.
    observation_terms: dict[str, Node]
    # For each observed variable, which elements of the row are there.
    present: dict[str, Node]
    # If every observed variable is a Normal, an MvNormal or exact: draws of them that are right,
    # and must be valid, only for the elements that are present.
    normal_observation: Sampler | None
    proposal: Proposal | None
    derive_transition_density: Callable[["Graphs"], Node | None]
    # `initial` and `transition` again, with forks for the discrete draws.
    derive_branches: Callable[[], tuple[Sampler, Sampler]]
    # In a panel, the input that has the position of the unit.
    unit: Node | None = None
    # The inputs that hold a table of covariates. They are large, and no run changes them.
    tables: dict[str, Node] = field(default_factory=dict)
    # The observed variables whose lags are among the columns.
    lagged: tuple[str, ...] = ()
    # In a program that is derived from the user's: states by which a quasi filter does not sort.
    passengers: tuple[str, ...] = ()
    # Empty if another series of the model has the same functions, and is checked in its place.
    probes: list[Probe] = field(default_factory=list)
    # What `once` has made. The programs for other rows of the same model share it.
    built: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, make: Callable[[], T], *, given: Hashable = None) -> T:
        """The result of `make`, or its `NotApplicableError`, which is kept under `key`.

        `given` is the part of `row_kinds` that the result depends on; by default all of it.
        """
        key = key, self.row_kinds if given is None else given
        with _LOCK:
            if key not in self.built:
                try:
                    self.built[key] = make(), None
                except NotApplicableError as error:
                    self.built[key] = None, str(error)
            result, obstacle = self.built[key]
        if obstacle is not None:
            raise NotApplicableError(obstacle)
        return result

    @property
    def transition_density(self) -> Node | None:
        """Of `next_states` given `states`, for one (sub-)step. None if there is no density."""
        return self.once("density", lambda: self.derive_transition_density(self), given=())

    def graphs(self) -> list[Node]:
        """All that the likelihood depends on."""
        samplers = self.initial, self.transition
        return [
            self.observation_density,
            *(x for s in samplers for x in (s.valid, *s.values.values())),
        ]

    @property
    def arguments(self) -> list[Node]:
        """What changes from one step to the next, in the order that filters pass it."""
        return [self.t, self.dt, *self.states.values()]

    @property
    def width(self) -> int:
        """The number of scalars in the states."""
        return sum(x.size for x in self.states.values())

    @property
    def sorted_states(self) -> list[str]:
        return [name for name in self.states if name not in self.accumulators + self.passengers]

    @property
    def dimension(self) -> int:
        """The number of scalars that a particle carries from one row to the next."""
        return sum(self.states[name].size for name in self.sorted_states)

    def flags(self, names: Collection[str]) -> Array:
        """For each scalar of the states, whether it belongs to one of these."""
        sizes = [x.size for x in self.states.values()]
        return np.repeat([name in names for name in self.states], sizes)

    def fixed_length(self) -> dict[Node, Node]:
        """The substitution that makes `dt` a constant, if all steps are as long."""
        length = self.row_kinds.step_length
        return {} if length is None else {self.dt: constant(length)}

    def derived(self, **changes: Any) -> "Graphs":
        """Another program, for a filter's own use. It has no transition density."""
        return replace(self, **changes, derive_transition_density=lambda _: None, built={})

    @cached_property
    def is_noiseless(self) -> bool:
        """Whether the parameters and the covariates alone decide the states."""
        samplers = self.initial, self.transition
        return not noise_of(node for x in samplers for node in (*x.values.values(), x.valid))

    @cached_property
    def flat_draws(self) -> list[Node]:
        """Where `initial` has `pm.Flat`, from which nothing can be drawn."""
        draws = noise_of(self.initial.values.values())
        return [node for node in draws if node.op == "call" and node.attribute.is_flat]

    def split(self, joint: Array) -> list[Array]:
        """Each state, from an array whose last axis has all their scalars."""
        return split(joint, list(self.states.values()))

    def after(self, states: Mapping[str, Node]) -> dict[Node, Node]:
        """The substitution that evaluates a graph at other states."""
        return {node: states[name] for name, node in self.states.items()}

    def reset(self, states: list[Array]) -> list[Array]:
        """The states as they enter the next row: accumulators are zero."""
        pairs = zip(self.states, states, strict=True)
        return [np.zeros(x.shape) if name in self.accumulators else x for name, x in pairs]


@dataclass(frozen=True, eq=False, kw_only=True)
class Program(Graphs):
    """The graphs of a series with the times of its rows. The columns are among the `Values`."""

    # Of a panel, it has the rows of all units.
    timeline: Timeline
    panel: Panel | None = None
    # If the rows follow others that a filter has been through: the most steps that any unit took.
    steps_before: int = 0

    def inputs(self, values: Values, position: int | None = None) -> Inputs:
        """Of the whole series, or of the unit at this position."""
        if position is None:
            return Inputs(values, self.timeline)
        assert self.panel is not None and self.unit is not None
        rows = self.panel.rows[position]
        own = {node: values[node][rows] for node in self.columns.values()}
        own[self.unit] = np.asarray(float(position))
        return Inputs({**values, **own}, self.panel.timelines[position])

    def pieces(self, values: Values) -> Iterator[tuple["Program", Values]]:
        """Each unit as a series by itself, with its values."""
        if self.panel is None:
            yield self, values
            return
        for position in self.panel.timelines:
            own, name = self.inputs(values, position), self.panel.name(self.name, position)
            yield replace(self, name=name, timeline=own.timeline, panel=None), own.values

    def with_observed(self, values: Values, drawn: Mapping[str, Array]) -> dict[Node, Array]:
        """The columns for other observations. They have the gaps of those in `values`."""
        columns = {self.columns[name]: x for name, x in drawn.items()}
        columns = {node: np.where(np.isnan(values[node]), np.nan, x) for node, x in columns.items()}
        units = self.panel.rows.values() if self.panel else [slice(None)]
        is_shown = self.timeline.shown_rows
        for name in self.lagged:
            node = self.columns[lags_name(name)]
            pairs = ((drawn[name][x][is_shown[x]], values[node][x][is_shown[x]]) for x in units)
            parts = [with_lags_of(*pair) for pair in pairs]
            columns[node] = np.concatenate(parts)[self.timeline.next_shown]
        return columns

    @cached_property
    def longest(self) -> Timeline:
        own = self.panel.timelines.values() if self.panel else [self.timeline]
        return max(own, key=lambda timeline: timeline.n_steps)


def join(states: list[Array]) -> Array:
    """All the scalars on the last axis, from states that have one leading axis."""
    return np.hstack([x.reshape(len(x), -1) for x in states])


def split(joint: Array, nodes: list[Node]) -> list[Array]:
    parts = np.split(joint, np.cumsum([node.size for node in nodes])[:-1], axis=-1)
    return [x.reshape(joint.shape[:-1] + node.shape) for x, node in zip(parts, nodes, strict=True)]
