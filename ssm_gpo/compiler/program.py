"""A compiled series: its samplers and densities, as graphs over one particle."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node, constant, noise_of, placeholder, substitute
from ssm_gpo.spec.data.columns import with_lags_of
from ssm_gpo.spec.names import lags_name
from ssm_gpo.spec.panel import Panel
from ssm_gpo.spec.timeline import Timeline

# The value of every input that is not a state: parameters, `pm.Data` and columns.
Values = Mapping[Node, Array]
# Among values whose columns have been cut to the rows of one unit of a panel: its position.
CUT_TO = placeholder((), Level.PARAMETER)


@dataclass(frozen=True)
class Fork:
    """A draw as a choice of one of `count` branches: an input that numbers it, and its chance."""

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
    values: Values
    row: int
    states: dict[Node, Array]

    def inputs(self, program: "Program") -> dict[Node, Array]:
        timeline = program.timeline
        by_row = {program.t: timeline.times, program.dt: timeline.lengths}
        by_row |= {node: self.values[node] for node in program.columns.values()}
        shared = {node: x for node, x in self.values.items() if node.level < Level.ROW}
        return shared | {node: np.asarray(x[self.row]) for node, x in by_row.items()} | self.states


@dataclass(frozen=True, eq=False)
class Program:
    name: str
    timeline: Timeline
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
    # For each observed variable, which elements of the row are there.
    present: dict[str, Node]
    # If every observed variable is a Normal, an MvNormal or exact: draws of them that are right,
    # and must be valid, only for the elements that are present.
    normal_observation: Sampler | None
    proposal: Proposal | None
    derive_transition_density: Callable[["Program"], Node | None]
    # `initial` and `transition` again, with forks for the draws that have finitely many values.
    derive_branches: Callable[[], tuple[Sampler, Sampler]]
    # Of a panel, `timeline` has the rows of all units, and a filter is run on one `of_unit`.
    panel: Panel | None = None
    unit: Node | None = None
    # The observed variables whose lags are among the columns.
    lagged: tuple[str, ...] = ()
    # In a program that is derived from the user's: states by which a quasi filter does not sort.
    passengers: tuple[str, ...] = ()
    # Empty if another series of the model has the same functions, and is checked in its place.
    probes: list[Probe] = field(default_factory=list)
    # What has been made from this program, such as filters. It is freed with the program.
    built: dict[Hashable, Any] = field(default_factory=dict)

    @cached_property
    def transition_density(self) -> Node | None:
        """Of `next_states` given `states`, for one (sub-)step. None if there is no density."""
        return self.derive_transition_density(self)

    def timeline_of(self, values: Values) -> Timeline:
        if self.panel is None or CUT_TO not in values:
            return self.timeline
        return self.panel.timelines[int(values[CUT_TO])]

    def rows_of(self, values: Values) -> slice:
        if self.panel is None or CUT_TO not in values:
            return slice(None)
        return self.panel.rows[int(values[CUT_TO])]

    def of_unit(self, values: Values, position: int) -> dict[Node, Array]:
        assert self.panel is not None and self.unit is not None
        rows, number = self.panel.rows[position], np.asarray(float(position))
        columns = {node: values[node][rows] for node in self.columns.values()}
        return {**values, **columns, self.unit: number, CUT_TO: number}

    def pieces(self, values: Values) -> Iterator[tuple["Program", Values]]:
        """Each unit as a series by itself, to be simulated or described, with its values."""
        if self.panel is None:
            yield self, values
            return
        for position, timeline in self.panel.timelines.items():
            own = replace(self, name=self.panel.name(self.name, position), timeline=timeline)
            yield replace(own, panel=None), self.of_unit(values, position)

    def with_observed(self, values: Values, drawn: Mapping[str, Array]) -> dict[Node, Array]:
        """The columns for other observations. They have the gaps of those in `values`."""
        columns = {self.columns[name]: x for name, x in drawn.items()}
        columns = {node: np.where(np.isnan(values[node]), np.nan, x) for node, x in columns.items()}
        units = self.panel.rows.values() if self.panel else [slice(None)]
        for name in self.lagged:
            node = self.columns[lags_name(name)]
            parts = [with_lags_of(drawn[name][rows], values[node][rows]) for rows in units]
            columns[node] = np.concatenate(parts)
        return columns

    def graphs(self) -> list[Node]:
        """All that the likelihood depends on."""
        samplers = self.initial, self.transition
        return [
            self.observation_density,
            *(x for s in samplers for x in (s.valid, *s.values.values())),
        ]

    @cached_property
    def longest(self) -> Timeline:
        own = self.panel.timelines.values() if self.panel else [self.timeline]
        return max(own, key=lambda timeline: timeline.n_steps)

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
        lengths = self.timeline.lengths
        return {self.dt: constant(lengths[0])} if np.all(lengths == lengths[0]) else {}

    def derived(self, **changes: Any) -> "Program":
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


def join(states: list[Array]) -> Array:
    """All the scalars on the last axis, from states that have one leading axis."""
    return np.hstack([x.reshape(len(x), -1) for x in states])


def split(joint: Array, nodes: list[Node]) -> list[Array]:
    parts = np.split(joint, np.cumsum([node.size for node in nodes])[:-1], axis=-1)
    return [x.reshape(joint.shape[:-1] + node.shape) for x, node in zip(parts, nodes, strict=True)]
