"""One traced series with its data, and how it is attached to a PyMC model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.variable import TensorVariable

from ssm_gpo._errors import warn
from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.functions.tracing import Traced
from ssm_gpo.spec.graphs.questions import depends_on, is_discrete, moved_from
from ssm_gpo.spec.names import lags_name
from ssm_gpo.spec.panel import Panel, timelines_of
from ssm_gpo.spec.rows.covariates import Covariates
from ssm_gpo.spec.rows.lookup import Lookup
from ssm_gpo.spec.rows.source import Source
from ssm_gpo.spec.time.clocks import Clock, clock_of
from ssm_gpo.spec.time.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Series:
    """The graphs depend on the placeholders below and on nothing else."""

    name: str
    initial: Traced
    transition: Traced
    observation: Traced
    proposal: Traced | None
    # Placeholders. `columns` has the covariates and the observed values.
    states: dict[str, Tensor]
    columns: dict[str, Tensor]
    t: Tensor
    dt: Tensor
    # One for each variable of the enclosing model that the functions use.
    outer: tuple[Tensor, ...]

    observed: dict[str, Array]
    covariates: dict[str, Array]
    timeline: Timeline
    accumulators: tuple[str, ...]
    # For a vector state or column, its named dimensions after time, where the user gave any.
    axes: dict[str, dict[str, pd.Index]]
    # States and observed variables that are whole numbers, even if their graphs are of floats.
    counts: frozenset[str] = frozenset()
    # With `by=`: the units, whose rows are stacked in the columns; and the position's placeholder.
    panel: Panel | None = None
    unit: Tensor | None = None
    # The observed variables whose lags are among the covariates.
    lagged: tuple[str, ...] = ()
    # What `covariates=` gave, with the placeholders through which the graphs read it.
    interpolated: Covariates | None = None
    # What the rows were made from. A series that an earlier release pickled has none.
    source: Source | None = None
    # For rows from `with_data`: why they cannot start from x_0, and what is doubtful if they do.
    # Neither matters to a filter that goes on from earlier rows.
    start_error: str | None = None
    start_warnings: tuple[str, ...] = ()

    @property
    def timelines(self) -> dict[Any, Timeline]:
        return timelines_of(self.timeline, self.panel)

    @property
    def lookup(self) -> Lookup | None:
        return self.interpolated.lookup if self.interpolated else None

    @property
    def tables(self) -> dict[str, Tensor]:
        """The placeholders of the table of covariates, whose values are `lookup.values`."""
        return self.lookup.inputs if self.lookup else {}

    @property
    def functions(self) -> list[Traced]:
        return [x for x in (self.initial, self.transition, self.observation, self.proposal) if x]

    @cached_property
    def reads_unit(self) -> bool:
        """Whether the user's functions take the unit's position."""
        functions = self.source.needs.traced.values() if self.source else self.functions
        return depends_on([x for traced in functions for x in traced.outputs()], self.unit)

    @cached_property
    def clock(self) -> Clock:
        """Without a `source`, it has the right unit, but perhaps not the right origin."""
        if self.source is not None:
            return self.source.data.units.axis.clock
        index = self.timeline.index
        return clock_of(index, self.panel.positions if self.panel else np.zeros(len(index), int))

    @cached_property
    def element_labels(self) -> dict[str, pd.Index]:
        """What a parameter may run along without saying so: the units, and a column's elements."""
        found = {self.panel.by: self.panel.labels} if self.panel and self.reads_unit else {}
        if self.source is not None:
            needs = self.source.needs
            inputs = needs.columns | needs.covariates | needs.events
            for name, axes in (needs.observed | {k: x.axes for k, x in inputs.items()}).items():
                labelled = (axis.labels for axis in axes if axis.labels is not None)
                found |= {name + "'" * i: labels for i, labels in enumerate(labelled)}
        return found

    def drawn_rows(self, name: str) -> Array:
        """Where a state or an observed variable has a value: not where its covariate is missing."""
        is_drawn = self.timeline.shown_rows.copy()
        for column, own in self.source.needs.columns.items() if self.source else ():
            if name in own.observed:
                is_drawn &= ~np.isnan(self.covariates[column]).reshape(len(is_drawn), -1).any(
                    axis=1
                )
        return is_drawn

    def next_lags(self, name: str, row: int) -> Array:
        """Of an observed variable, for the row after this one."""
        earlier = self.covariates[lags_name(name)][row]
        return np.concatenate([self.observed[name][row][None], earlier[:-1]])

    @cached_property
    def copies(self) -> set[str]:
        """The states that only hold earlier values of others, whether by `lags=` or by hand."""
        step, states = self.transition.named, self.states

        def is_copy(name: str) -> bool:
            if any(step[name] is step[other] for other in list(states)[: list(states).index(name)]):
                return True
            sources = moved_from(step[name], set(states.values()))
            return sources <= set(states.values()) and bool(sources - {states[name]})

        copies = set(filter(is_copy, states))
        return copies if len(copies) < len(states) else set()

    def with_timelines(self, timelines: list[Timeline]) -> "Series":
        """For labelling results at other times: one timeline, or one for each unit."""
        if self.panel is None:
            return replace(self, timeline=timelines[0])
        own = dict(zip(self.panel.timelines, timelines, strict=True))
        panel = replace(self.panel, timelines=own)
        return replace(self, timeline=panel.stacked, panel=panel)

    @cached_property
    def shown(self) -> "Series":
        """For labelling results: without the rows that only end a step at an event."""
        if self.timeline.is_shown is None:
            return self
        return self.with_timelines([x.shown() for x in self.timelines.values()])

    def of_unit(self, position: int) -> "Series":
        assert self.panel is not None
        rows = self.panel.rows[position]
        return replace(
            self,
            name=self.panel.name(self.name, position),
            observed={name: x[rows] for name, x in self.observed.items()},
            covariates={name: x[rows] for name, x in self.covariates.items()},
            timeline=self.panel.timelines[position],
            panel=None,
        )

    def is_count(self, name: str) -> bool:
        return name in self.counts or is_discrete((self.states | self.observation.random)[name])


class _Scalar(TensorVariable):
    """Its shape can be had without its value, which is all that drawing the model asks for."""

    @property
    def shape(self) -> Tensor:
        return pt.constant(np.zeros(0, dtype=np.int64))


class UseSsmSample(Op):
    """Stands in the model for a series' log-likelihood.

    As a Potential on the variables that the series uses, it survives `model.copy()`, `pm.do` and
    pickling. Where PyMC asks for the model's log density, `mcmc/exact/` takes its place. It refuses
    to run itself, so no sampler can return the prior in silence. Users' pickles have its name.
    """

    def __init__(self, series: Series) -> None:
        self.series = series

    def make_node(self, *outer: Tensor) -> Apply:
        return Apply(self, list(outer), [_Scalar(pt.dscalar, None)])

    def do_constant_folding(self, *_: Any) -> bool:
        return False

    def _refuse(self, *_: Any) -> NoReturn:
        raise refusal(self.series, "Its Potential has a value only as a term of pm.Model.logp().")

    perform = connection_pattern = _refuse


def refusal(series: Series, why: str) -> RuntimeError:
    return RuntimeError(
        f"PyMC cannot compute the likelihood of the StateSpace {series.name!r}. {why} Use "
        "ssm.sample() for MCMC, ssm.fit() for maximum likelihood, or ssm.to_pymc() for an "
        "ordinary model with the latent path in it."
    )


def attach(series: Series, outer: list[Tensor], model: pm.Model) -> None:
    pm.Potential(series.name, UseSsmSample(series)(*outer), model=model)


def attached(potential: Tensor) -> tuple[Series, list[Tensor]] | None:
    """The series behind a Potential, with the model variables that its `outer` stands for."""
    node = potential.owner
    if node is not None and isinstance(node.op, UseSsmSample):
        return node.op.series, list(node.inputs)
    return None


def find_series(model: pm.Model) -> list[tuple[Series, list[Tensor]]]:
    found = [entry for potential in model.potentials if (entry := attached(potential))]
    if not found:
        raise ValueError("The model has no StateSpace. Call ssm.StateSpace(...) inside it first.")
    return found


def check_starts(all_series: Iterable[Series]) -> None:
    """Before a filter or a simulation starts from x_0."""
    for series in all_series:
        if series.start_error is not None:
            raise ValueError(
                f"{series.start_error} As they are, these rows can only go on from earlier ones, "
                "with filter_states(after=)."
            )
        for doubt in series.start_warnings:
            warn(doubt)


def resolve_model(model: pm.Model | None) -> pm.Model:
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if not isinstance(model, pm.Model):
        raise TypeError("No PyMC model here. Call this inside `with pm.Model():`, or pass model=.")
    return model
