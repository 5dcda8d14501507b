"""Trace the user's functions together, and check that they agree with each other."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ssm_gpo._errors import check_known, unknown_name, warn
from ssm_gpo._types import Tensor
from ssm_gpo.spec.functions.dynamics import (
    check_proposal,
    check_state_names,
    counted_states,
    trace_transition,
)
from ssm_gpo.spec.functions.lags import StateLags
from ssm_gpo.spec.functions.observations import match_observation
from ssm_gpo.spec.functions.symbols import Arguments, Symbols
from ssm_gpo.spec.functions.tracing import Traced, describe, trace
from ssm_gpo.spec.graphs.named_dims import unnamed
from ssm_gpo.spec.graphs.questions import as_tensors, is_data, origin
from ssm_gpo.spec.graphs.whole import flips_integers, looks_whole
from ssm_gpo.spec.names import lags_name


@dataclass(frozen=True)
class Functions:
    """`traced` is by role. `outer` has a placeholder for each variable of the model in use."""

    traced: dict[str, Traced]
    states: dict[str, Tensor]
    outer: dict[Tensor, Tensor]
    counts: frozenset[str]
    state_lags: StateLags
    # Which of `t` and `dt` the user wrote. Lags and covariates read them too.
    time_arguments: frozenset[str]

    def used(self, *roles: str) -> set[Tensor]:
        """All that these functions depend on; by default, all of them."""
        chosen = (x for role, x in self.traced.items() if role in (roles or self.traced))
        return set(ancestors(_outputs(chosen)))


def trace_functions(
    given: Mapping[str, Any],
    symbols: Symbols,
    model: pm.Model,
    *,
    lags: Mapping[str, int],
    accumulators: tuple[str, ...],
    has_sub_steps: bool,
) -> Functions:
    where = {role: describe(role, function) for role, function in given.items()}
    symbols.lags = {name: count for name, count in lags.items() if symbols.has_column(name)}
    initial: Callable[[], Traced] = partial(
        trace, "initial", given["initial"], Arguments(symbols, {}), model
    )
    start = initial()
    check_state_names(where["initial"], start, symbols.headings())
    for name in (name for name in accumulators if name not in start.named):
        raise unknown_name(f"The accumulator {name!r} is not a state", name, start.named)
    state_lags = StateLags({k: n for k, n in lags.items() if k in start.named}, accumulators)
    symbols.lags = {name: n for name, n in symbols.lags.items() if name not in start.named}
    _check_lags(lags, [*start.named, *symbols.lags], start, symbols)
    start = state_lags.started(start, initial, set(model.named_vars.values()))

    states, step = trace_transition(given["transition"], start, symbols, model, state_lags.carried)
    start = replace(start, named={name: start.named[name] for name in states})
    emission = trace("observation", given["observation"], Arguments(symbols, states), model)
    emission = match_observation(where["observation"], emission, symbols)
    _check_lags(lags, [*states, *emission.random], start, symbols)
    traced = {"initial": start, "transition": step, "observation": emission}
    _check_observed_names(traced, states, symbols)
    if given["proposal"] is not None:
        seen = {column: symbols.columns[column] for column in emission.random}
        arguments = Arguments(symbols, states | seen)
        traced["proposal"] = trace("proposal", given["proposal"], arguments, model)
        check_proposal(where["proposal"], traced["proposal"], step)

    counts = counted_states(start, step, states, symbols)
    counts |= {copy for copy, name in state_lags.copies.items() if name in counts}
    counts |= {k for k, value in emission.random.items() if looks_whole(value, symbols.whole)}
    outer = _outer_variables(traced.values(), model)
    traced = {
        role: function.with_outputs(as_tensors(function.replaced(outer).outputs()))
        for role, function in traced.items()
    }
    outer = {unnamed(variable): symbol for variable, symbol in outer.items()}
    used = set(ancestors(_outputs(traced.values())))
    time_arguments = frozenset(x.name for x in (symbols.t, symbols.dt) if x in used)
    traced = state_lags.settled(traced, states, symbols.is_first_step if has_sub_steps else None)
    _warn_of_flipped_integers(traced.values())
    return Functions(traced, states, outer, frozenset(counts), state_lags, time_arguments)


def _outputs(functions: Iterable[Traced]) -> list[Tensor]:
    return [v for traced in functions for v in (*traced.named.values(), *traced.random.values())]


def _outer_variables(functions: Iterable[Traced], model: pm.Model) -> dict[Tensor, Tensor]:
    """A placeholder for each parameter, Deterministic and Data that the functions use."""
    declared = set(model.named_vars.values())
    reached = ancestors(_outputs(functions), blockers=declared)
    return {
        v: pt.tensor(v.name, dtype=v.dtype, shape=v.type.shape)
        for v in reached
        if v in declared or is_data(v)
    }


def _check_lags(lags: Iterable[str], known: list[str], start: Traced, symbols: Symbols) -> None:
    remedy = "For the past of a covariate, add a column made with shift()."
    check_known("lags has", lags, "a state or an observed variable", known, remedy)
    taken = {
        *symbols.headings(),
        *(lags_name(k) for k in symbols.lags if lags_name(k) in start.named),
    }
    for name in taken & set(map(lags_name, lags)):
        raise ValueError(f"lags needs the name {name!r}. Rename that column or state.")


def _check_observed_names(
    functions: dict[str, Traced], states: dict[str, Tensor], symbols: Symbols
) -> None:
    for name in functions["observation"].random:
        if name in states:
            raise ValueError(f"{name!r} is both a state and an observed variable. Rename one.")
        for role, traced in functions.items():
            if symbols.columns[name] in set(ancestors(_outputs([traced]))):
                raise ValueError(
                    f"{role} takes {name!r} as an argument, but that is the observation being "
                    f"modelled. For its previous value, pass lags={{{name!r}: 1}} and take "
                    f"{lags_name(name)}[0]."
                )


def _warn_of_flipped_integers(functions: Iterable[Traced]) -> None:
    if node := flips_integers(_outputs(functions)):
        warn(
            f"`~` is applied to integers {origin(node)}".strip() + ". It flips their bits, so both "
            "~0 and ~1 are true. For a logical not, write pm.math.eq(x, 0)."
        )
