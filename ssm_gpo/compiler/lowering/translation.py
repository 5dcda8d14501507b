"""From a traced series to a program."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssm_gpo._types import Tensor
from ssm_gpo.compiler.ir.algebra import all_of, where
from ssm_gpo.compiler.ir.evaluation import sampled
from ssm_gpo.compiler.ir.graph import Level, Node, apply, as_float, constant, placeholder, toposort
from ssm_gpo.compiler.ir.primitives import spread
from ssm_gpo.compiler.lowering.audit import Point, audited
from ssm_gpo.compiler.lowering.conditions import chosen
from ssm_gpo.compiler.lowering.densities import (
    joint_density,
    log_density,
    observed_density,
    symbolise,
    total,
    without_missing,
)
from ssm_gpo.compiler.lowering.gaps import check_gaps
from ssm_gpo.compiler.lowering.route import Route
from ssm_gpo.compiler.lowering.walk import Lowering
from ssm_gpo.compiler.program import Fork, Graphs, Probe, Program, Proposal, RowKinds, Sampler
from ssm_gpo.spec.functions.tracing import Traced
from ssm_gpo.spec.graphs.questions import is_discrete, library_name
from ssm_gpo.spec.series import Series


def translate(series: Series, outer: list[Node], route: Route, row_kinds: RowKinds) -> Program:
    """`outer` has the value of each model variable that the series uses.

    `row_kinds` must include those that the rows of the series need.
    """

    def inputs(symbols: Mapping[str, Tensor], level: Level) -> dict[str, Node]:
        return {name: placeholder(symbol.type.shape, level) for name, symbol in symbols.items()}

    states, next_states = (
        inputs(series.states, Level.PARTICLE),
        inputs(series.states, Level.PARTICLE),
    )
    columns = inputs(series.columns, Level.ROW)
    t, dt = placeholder((), Level.ROW), placeholder((), Level.ROW)
    tables = inputs(series.tables, Level.PARAMETER)
    bindings = _bindings(series, outer, states, columns, tables, t, dt)
    unit = None
    if series.unit is not None:
        unit = bindings[series.unit] = placeholder((), Level.PARAMETER)
    lowering = partial(Lowering, bindings, route)

    def branches(traced: Traced) -> Sampler:
        forking = Lowering(bindings, route.unrecorded())
        forking.forks = []
        sampler = _sampler(traced, forking, states)
        return Sampler(sampler.values, sampler.valid, _used(forking.forks, sampler))

    emission = lowering()
    observation = _sampler(series.observation, emission, columns)
    by_element = {
        name: where(emission.validity(series.observation.random[name]), draw, np.nan)
        for name, draw in observation.values.items()
    }
    program = Program(
        name=series.name,
        row_kinds=row_kinds,
        timeline=series.timeline,
        accumulators=series.accumulators,
        states=states,
        next_states=next_states,
        columns=columns,
        t=t,
        dt=dt,
        panel=series.panel,
        unit=unit,
        tables=tables,
        lagged=series.lagged,
        initial=_sampler(series.initial, lowering(), states),
        transition=_sampler(series.transition, lowering(), states),
        observation=observation,
        observation_by_element=Sampler(by_element, constant(True)),
        **_given_data(series, columns, row_kinds.gaps, lowering),
        proposal=_proposal(series, lowering, states),
        derive_branches=lambda: (branches(series.initial), branches(series.transition)),
        derive_transition_density=partial(
            _transition_density, series, bindings, route.unrecorded()
        ),
    )
    check_gaps(program, series)
    return program


def _used(forks: list[Fork], sampler: Sampler) -> tuple[Fork, ...]:
    """Without those that nothing reads, such as a count that is only drawn to be censored."""
    needed, used = set(toposort([*sampler.values.values(), sampler.valid])), []
    for fork in reversed(forks):
        if fork.number in needed:
            used.append(fork)
            needed.update(toposort([fork.count, fork.mass], stop=needed.__contains__))
    return tuple(reversed(used))


def with_gaps(
    program: Program, series: Series, outer: list[Node], route: Route, gaps: frozenset[str]
) -> Program:
    """The program with its observation's density translated again, to allow for these gaps."""
    bindings = _bindings(
        series, outer, program.states, program.columns, program.tables, program.t, program.dt
    )
    if series.unit is not None and program.unit is not None:
        bindings[series.unit] = program.unit
    graphs = _given_data(series, program.columns, gaps, partial(Lowering, bindings, route))
    return replace(program, row_kinds=program.row_kinds._replace(gaps=gaps), **graphs)


def _bindings(
    series: Series,
    outer: list[Node],
    states: dict[str, Node],
    columns: dict[str, Node],
    tables: dict[str, Node],
    t: Node,
    dt: Node,
) -> dict[Tensor, Node]:
    return {
        series.t: t,
        series.dt: dt,
        **dict(zip(series.outer, outer, strict=True)),
        **{series.states[name]: node for name, node in states.items()},
        **{series.columns[name]: node for name, node in columns.items()},
        **{series.tables[name]: node for name, node in tables.items()},
    }


def _given_data(
    series: Series,
    columns: dict[str, Node],
    gaps: Collection[str],
    lowering: Callable[[], Lowering],
) -> dict[str, Any]:
    """The fields of a program that depend on which observed variables have `gaps`."""
    observed = series.observation.random
    present = {
        name: ~apply("isnan", columns[name])
        if name in gaps
        else constant(np.ones(columns[name].shape, dtype=bool))
        for name in series.observed
    }
    terms = _observation_terms(observed, columns, present, lowering())
    return {
        "present": present,
        "observation_terms": terms,
        "observation_density": total(list(terms.values())),
        "normal_observation": _normal_observation(observed, present, lowering()),
    }


def _normal_observation(
    observed: dict[str, Tensor], present: dict[str, Node], lowering: Lowering
) -> Sampler | None:
    kinds = ("NormalRV", "MvNormalRV", "DiracDeltaRV")
    if any(library_name(v.owner.op) not in kinds or is_discrete(v) for v in observed.values()):
        return None
    draws: dict[str, Node] = {}
    conditions: list[Node] = []
    for name, variable in observed.items():
        known = without_missing(variable, present[name], lowering)
        draws[name] = lowering.value(known)
        conditions += chosen(present[name], tuple(lowering.conditions([known])), ())
        lowering.bind(variable, draws[name])
    return Sampler(draws, all_of(conditions))


def _transition_density(
    series: Series, bindings: dict[Tensor, Node], route: Route, program: Graphs
) -> Node | None:
    def points(_density: Node | None) -> Iterator[Point]:
        n, moved = Probe.N_PARTICLES, program.transition.values
        for probe in program.probes:
            known = probe.inputs(program)
            drawn = sampled(moved.values(), known, n)
            if drawn.keys() >= set(moved.values()):
                after = program.next_states.items()
                yield known | {x: spread(n, drawn[moved[name]], x.shape) for name, x in after}, n

    def build(route: Route) -> Node | None:
        return joint_density(
            series.transition.named, program.next_states, Lowering(bindings, route)
        )

    return audited(build, points, route)[0]


def _sampler(traced: Traced, lowering: Lowering, expected: Mapping[str, Node]) -> Sampler:
    values = {name: as_float(lowering.value(value)) for name, value in traced.named.items()}
    for name, node in values.items():
        if node.shape != expected[name].shape:
            raise ValueError(
                f"{name!r} had the shape {expected[name].shape} when the StateSpace was made, and "
                f"now has {node.shape}. After resizing a pm.Data that it uses, build the model "
                "again."
            )
    return Sampler(values, all_of(lowering.conditions(traced.named.values())))


def _observation_terms(
    observed: dict[str, Tensor],
    columns: dict[str, Node],
    present: dict[str, Node],
    lowering: Lowering,
) -> dict[str, Node]:
    filled = {v: where(present[name], columns[name], 0.0) for name, v in observed.items()}
    symbols = symbolise(filled, lowering)
    try:
        return {n: observed_density(v, symbols, present[n], lowering) for n, v in observed.items()}
    except NotImplementedError as error:
        raise ValueError(
            f"observation needs a density, but {error}. Give a pm.CustomDist its logp=, and move "
            "noise that is not observed into transition."
        ) from error


def _proposal(
    series: Series, lowering: Callable[[], Lowering], states: dict[str, Node]
) -> Proposal | None:
    if series.proposal is None:
        return None
    proposed, original = series.proposal.random, series.transition.random
    guide, step = lowering(), lowering()
    draws = {name: as_float(guide.value(variable)) for name, variable in proposed.items()}
    # Random variables that the proposal leaves out are drawn as in the transition.
    for name, draw in draws.items():
        step.bind(original[name], draw)
    moved = _sampler(series.transition, step, states)
    at_proposed = symbolise({proposed[name]: draw for name, draw in draws.items()}, guide)
    at_original = symbolise({v: as_float(step.value(v)) for v in original.values()}, step)
    try:
        target = total([log_density(original[name], at_original, step) for name in draws])
        source = total([log_density(variable, at_proposed, guide) for variable in at_proposed])
    except NotImplementedError as error:
        raise ValueError(
            f"A proposal needs a density for each variable that it replaces, but {error}."
        ) from error
    valid = all_of([moved.valid, *guide.conditions(proposed.values())])
    return Proposal(Sampler(moved.values, valid), target - source)
