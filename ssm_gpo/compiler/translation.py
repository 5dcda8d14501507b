"""From a traced series to a program."""

from collections.abc import Mapping

import numpy as np

from ssm_gpo._types import Tensor
from ssm_gpo.compiler.algebra import all_of, where
from ssm_gpo.compiler.densities import (
    joint_density,
    log_density,
    observed_density,
    symbolise,
    total,
)
from ssm_gpo.compiler.graph import Level, Node, apply, as_float, constant, placeholder
from ssm_gpo.compiler.lowering import Lowering
from ssm_gpo.compiler.program import Program, Proposal, Sampler
from ssm_gpo.spec.series import Series
from ssm_gpo.spec.tracing import Traced


def translate(series: Series, outer: list[Node]) -> Program:
    """`outer` has the value of each model variable that the series uses."""

    def inputs(symbols: Mapping[str, Tensor], level: Level) -> dict[str, Node]:
        return {name: placeholder(symbol.type.shape, level) for name, symbol in symbols.items()}

    states, next_states = (
        inputs(series.states, Level.PARTICLE),
        inputs(series.states, Level.PARTICLE),
    )
    columns = inputs(series.columns, Level.ROW)
    t, dt = placeholder((), Level.ROW), placeholder((), Level.ROW)
    bindings = {
        series.t: t,
        series.dt: dt,
        **dict(zip(series.outer, outer, strict=True)),
        **{series.states[name]: node for name, node in states.items()},
        **{series.columns[name]: node for name, node in columns.items()},
    }
    present = {
        name: ~apply("isnan", columns[name])
        if np.isnan(values).any()
        else constant(np.ones(values.shape[1:], dtype=bool))
        for name, values in series.observed.items()
    }
    observed = series.observation.random
    return Program(
        name=series.name,
        timeline=series.timeline,
        accumulators=series.accumulators,
        states=states,
        next_states=next_states,
        columns=columns,
        t=t,
        dt=dt,
        initial=_sampler(series.initial, Lowering(bindings), states),
        transition=_sampler(series.transition, Lowering(bindings), states),
        observation=_sampler(series.observation, Lowering(bindings), columns),
        observation_density=_observation_density(observed, columns, present, Lowering(bindings)),
        present=present,
        has_normal_observations=all(map(_is_normal, observed.values())),
        proposal=_proposal(series, bindings, states),
        derive_transition_density=lambda: joint_density(
            series.transition.named, next_states, Lowering(bindings)
        ),
    )


def _is_normal(variable: Tensor) -> bool:
    kind = type(variable.owner.op)
    return kind.__name__ in ("NormalRV", "MvNormalRV") and kind.__module__.startswith("pytensor.")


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


def _observation_density(
    observed: dict[str, Tensor],
    columns: dict[str, Node],
    present: dict[str, Node],
    lowering: Lowering,
) -> Node:
    filled = {v: where(present[name], columns[name], 0.0) for name, v in observed.items()}
    symbols = symbolise(filled, lowering)
    try:
        return total(
            [observed_density(v, symbols, present[n], lowering) for n, v in observed.items()]
        )
    except NotImplementedError as error:
        raise ValueError(
            f"observation needs a density, but {error}. Give a pm.CustomDist its logp=, and move "
            "noise that is not observed into transition."
        ) from error


def _proposal(
    series: Series, bindings: dict[Tensor, Node], states: dict[str, Node]
) -> Proposal | None:
    if series.proposal is None:
        return None
    proposed, original = series.proposal.random, series.transition.random
    guide = Lowering(bindings)
    draws = {name: as_float(guide.value(variable)) for name, variable in proposed.items()}
    # Random variables that the proposal leaves out are drawn as in the transition.
    step = Lowering({**bindings, **{original[name]: draw for name, draw in draws.items()}})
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
