"""Find the states, and check that `transition` and `proposal` agree with them."""

from collections.abc import Callable, Iterable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add, Sub
from pytensor.tensor.random.basic import NormalRV

from ssm_gpo._errors import quoted, suggestion, warn
from ssm_gpo._types import Tensor
from ssm_gpo.spec.graphs import is_discrete, is_random, static_shape
from ssm_gpo.spec.symbols import Symbols, is_whole
from ssm_gpo.spec.tracing import Traced, describe, trace


def check_state_names(where: str, initial: Traced, columns: Iterable[Any]) -> None:
    if not initial.named:
        raise ValueError(
            f"{where} gives no state. Declare a random variable, or return a dict such as "
            "{'x': 0.0}."
        )
    for name in initial.named:
        if name in ("t", "dt"):
            raise ValueError(f"{where} names a state {name!r}, which means time. Rename it.")
        if name in columns:
            raise ValueError(
                f"{name!r} is both a state, in {where}, and a column of data. "
                "Rename one of them, or drop the column."
            )


def trace_transition(
    function: Callable[..., Any], initial: Traced, symbols: Symbols, model: pm.Model
) -> tuple[dict[str, Tensor], Traced]:
    """The state placeholders and the transition.

    A state is an integer if it starts whole and stays so: `{"x": 0}` may start a continuous state
    and `{"k": 0.0}` a discrete one. So trace again until the types settle.
    """
    where = describe("transition", function)
    shapes = {name: static_shape(value) for name, value in initial.named.items()}
    discrete = {name for name, value in initial.named.items() if _starts_whole(value)}
    while True:
        states = {
            name: pt.tensor(name, dtype="int64" if name in discrete else "float64", shape=shape)
            for name, shape in shapes.items()
        }
        transition = trace("transition", function, symbols.arguments(states), model)
        _check_states_given(where, transition, states)
        still_discrete = {name for name in discrete if is_discrete(transition.named[name])}
        if still_discrete == discrete:
            break
        discrete = still_discrete
    again = trace("transition", function, symbols.arguments(states), model)
    if _constants(again, model) != _constants(transition, model):
        raise ValueError(
            f"{where} gives other numbers each time it is called, as NumPy's random numbers would. "
            "It is traced, not run at each step, so draw its noise with PyMC: pm.Normal('noise')."
        )
    _warn_of_frozen_noise(where, transition, states, model)
    named = {name: transition.named[name] for name in states}
    return states, Traced(transition.random, named)


def check_proposal(where: str, proposal: Traced, transition: Traced) -> None:
    if not proposal.random or proposal.returned:
        raise ValueError(
            f"{where} must declare random variables named as those of transition "
            f"({quoted(transition.random)}), and return no dict."
        )
    for name, variable in proposal.random.items():
        original = transition.random.get(name)
        if original is None:
            raise ValueError(
                f"{where} declares {name!r}, which is not a random variable of transition "
                f"({quoted(transition.random)}).{suggestion(name, transition.random)}"
            )
        kinds = [(static_shape(v), is_discrete(v)) for v in (variable, original)]
        if kinds[0] != kinds[1]:
            raise ValueError(
                f"{where} must give {name!r} the shape that it has in transition, {kinds[1][0]}, "
                f"and a {'discrete' if kinds[1][1] else 'continuous'} distribution."
            )


def _constants(traced: Traced, model: pm.Model) -> list[bytes]:
    graph = ancestors(traced.named.values(), blockers=set(model.named_vars.values()))
    return sorted(v.data.tobytes() for v in graph if isinstance(v, pt.TensorConstant))


def _starts_whole(value: Tensor) -> bool:
    return is_discrete(value) or (isinstance(value, pt.TensorConstant) and is_whole(value.data))


def _check_states_given(where: str, transition: Traced, states: dict[str, Tensor]) -> None:
    others = [name for name in transition.named if name not in states]
    for name, state in states.items():
        if name not in transition.named:
            near = f" It gives {quoted(others)}, which initial does not." if others else ""
            raise ValueError(
                f"{where} does not give the state {name!r}.{near} Every name in initial is a "
                "state: declare it again, or return it unchanged in a dict. For noise that only "
                "initial needs, use a distribution's .dist()."
            )
        shape = static_shape(transition.named[name])
        if shape != state.type.shape:
            raise ValueError(
                f"{where} gives the state {name!r} the shape {shape}, but initial gives it "
                f"{state.type.shape}. A state keeps its shape; set shape= in both."
            )
    for name in transition.returned:
        if name not in states:
            raise ValueError(
                f"{where} returns {name!r}, which is not a state.{suggestion(name, states)} "
                "Give it a starting value in initial."
            )


def _warn_of_frozen_noise(
    where: str, transition: Traced, states: dict[str, Tensor], model: pm.Model
) -> None:
    """A parameter that looks like an innovation may be a drift, so this cannot be an error."""
    parameters = set(model.free_RVs)
    for name in states:
        value = transition.named[name]
        if value in parameters:
            raise ValueError(
                f"{where} sets the state {name!r} to {value.name!r}, which was made outside it: "
                "a parameter, the same at every step. For fresh noise, make it inside."
            )
    graph = list(ancestors(transition.named.values(), blockers=parameters))
    if any(is_random(v) and v not in parameters for v in graph):
        return
    for name in states:
        for term in _added_terms(transition.named[name]):
            sources = set(ancestors([term], blockers=parameters))
            centred = [v.name for v in sources & parameters if _is_centred_normal(v)]
            if centred and not sources & set(states.values()):
                warn(
                    f"{where} has no noise, and adds {quoted(sorted(centred))} to {name!r}. That "
                    "was made outside the function, so it is a parameter, the same at every step. "
                    "For fresh noise, make it inside."
                )


def _added_terms(value: Tensor) -> list[Tensor]:
    scalar_op = getattr(value.owner and value.owner.op, "scalar_op", None)
    if isinstance(scalar_op, Add | Sub):
        return [term for parent in value.owner.inputs for term in _added_terms(parent)]
    if scalar_op is not None and len(value.owner.inputs) == 1:
        return _added_terms(value.owner.inputs[0])
    return [value]


def _is_centred_normal(variable: Tensor) -> bool:
    if not isinstance(variable.owner.op, NormalRV):
        return False
    mean = variable.owner.op.dist_params(variable.owner)[0]
    return isinstance(mean, pt.TensorConstant) and not mean.data.any()
