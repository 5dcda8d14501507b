"""Find the states, and check that `transition` and `proposal` agree with them."""

import contextlib
from collections.abc import Callable, Collection, Iterable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from ssm_gpo._errors import check_known, quoted, warn
from ssm_gpo._types import Tensor
from ssm_gpo.spec.functions.symbols import Arguments, Symbols
from ssm_gpo.spec.functions.tracing import Traced, describe, trace
from ssm_gpo.spec.graphs.questions import depends_on, is_discrete, is_random, library_name
from ssm_gpo.spec.graphs.shapes import static_shape
from ssm_gpo.spec.graphs.whole import looks_whole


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
                f"{name!r} is both a state, in {where}, and a column of the data. "
                "Rename one of them, or drop the column."
            )


def trace_transition(
    function: Callable[..., Any],
    initial: Traced,
    symbols: Symbols,
    model: pm.Model,
    completed: Callable[[Traced, dict[str, Tensor]], Traced],
) -> tuple[dict[str, Tensor], Traced]:
    """The state placeholders and the transition, which is `completed` with the states' lags.

    A state is boolean or an integer if it starts as one and stays so: `{"x": 0}` may start a
    continuous state. Any other is a float, though `{"k": 0.0}` may start a whole one, which can
    index. So trace again until the types settle.

    What PyMC declares by the way in `initial` is a state only if the transition gives it too.
    """
    where, start = describe("transition", function), initial.named
    shapes = {name: static_shape(value) for name, value in start.items()}

    def traced_on(states: dict[str, Tensor]) -> Traced:
        return completed(trace("transition", function, Arguments(symbols, states), model), states)

    def traced_as(dtypes: dict[str, str], whole: set[str]) -> tuple[dict[str, Tensor], Traced]:
        states = {k: pt.tensor(k, dtype=dtypes.get(k, "float64"), shape=shapes[k]) for k in shapes}
        symbols.whole.update(states[name] for name in whole)
        transition = traced_on(states)
        for name in initial.by_products() - transition.named.keys():
            if name in states and not depends_on(transition.outputs(), states[name]):
                del states[name], shapes[name]
        _check_states_given(where, transition, states)
        return states, transition

    dtypes = {name: "bool" for name, value in start.items() if value.dtype == "bool"}
    whole = {name for name, value in start.items() if looks_whole(value, symbols.whole)}
    while True:
        states, transition = traced_as(dtypes, whole)
        whole &= states.keys()
        kept = {k: "bool" for k in dtypes if k in states and transition.named[k].dtype == "bool"}
        still_whole = _staying_whole(whole, states, transition, symbols.whole, in_part=True)
        if (kept, still_whole) == (dtypes, whole):
            break
        dtypes, whole = kept, still_whole
    declared = {name for name in whole - dtypes.keys() if is_discrete(start[name])}
    declared |= {k for k in whole - dtypes.keys() if is_discrete(transition.named[k])}
    declared = {name for name in declared if looks_whole(start[name], ())}
    if counts := _staying_whole(declared, states, transition, ()):
        # As integers they may not trace, or be cut: in the start of a scan, for one.
        with contextlib.suppress(Exception):
            typed = traced_as(dtypes | dict.fromkeys(counts, "int64"), whole - counts)
            if all(is_discrete(typed[1].named[name]) for name in counts):
                states, transition = typed
    if _constants(traced_on(states), model) != _constants(transition, model):
        raise ValueError(
            f"{where} gives other numbers each time it is called, as NumPy's random numbers would. "
            "It is traced, not run at each step, so draw its noise with PyMC: pm.Normal('noise')."
        )
    _warn_of_frozen_noise(where, transition, states, symbols, model)
    named = {name: transition.named[name] for name in states}
    return states, Traced(transition.random, named)


def counted_states(
    initial: Traced, transition: Traced, states: dict[str, Tensor], symbols: Symbols
) -> set[str]:
    """The states that results hold as integers: those declared so, and sums of drawn counts."""

    def has_counts(value: Tensor) -> bool:
        return any(is_random(x) and is_discrete(x) for x in ancestors([value]))

    whole = {name for name, x in states.items() if x in symbols.whole or is_discrete(x)}
    return {
        name
        for name in _staying_whole(whole, states, transition, symbols.whole)
        if is_discrete(initial.named[name]) or has_counts(transition.named[name])
    }


def _staying_whole(
    names: set[str],
    states: dict[str, Tensor],
    transition: Traced,
    others: Collection[Tensor],
    *,
    in_part: bool = False,
) -> set[str]:
    """The most of these states that, together with `others`, keep each other whole."""
    while True:
        sources = {*others} - {*states.values()} | {states[name] for name in names}
        kept = {k for k in names if looks_whole(transition.named[k], sources, in_part=in_part)}
        if kept == names:
            return names
        names = kept


def check_proposal(where: str, proposal: Traced, transition: Traced) -> None:
    if not proposal.random or proposal.returned:
        raise ValueError(
            f"{where} must declare random variables named as those of transition "
            f"({quoted(transition.random)}), and return no dict."
        )
    kind = "a random variable of transition"
    check_known(f"{where} declares", proposal.random, kind, transition.random)
    for name, variable in proposal.random.items():
        original = transition.random[name]
        kinds = [(static_shape(v), is_discrete(v)) for v in (variable, original)]
        if kinds[0] != kinds[1]:
            raise ValueError(
                f"{where} must give {name!r} the shape that it has in transition, {kinds[1][0]}, "
                f"and a {'discrete' if kinds[1][1] else 'continuous'} distribution."
            )


def _constants(traced: Traced, model: pm.Model) -> list[bytes]:
    graph = ancestors(traced.named.values(), blockers=set(model.named_vars.values()))
    return sorted(v.data.tobytes() for v in graph if isinstance(v, pt.TensorConstant))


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
    remedy = "Give it a starting value in initial."
    check_known(f"{where} returns", transition.returned, "a state", states, remedy)


def _warn_of_frozen_noise(
    where: str, transition: Traced, states: dict[str, Tensor], symbols: Symbols, model: pm.Model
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
            centred = [v.name for v in _factors(term) & parameters if _is_centred_normal(v)]
            is_per_row = sources & {*states.values(), *symbols.columns.values(), symbols.t}
            if centred and not is_per_row:
                warn(
                    f"{where} has no noise, and adds {quoted(sorted(centred))} to {name!r}. That "
                    "was made outside the function, so it is a parameter, the same at every step. "
                    "For fresh noise, make it inside."
                )


def _operation(value: Tensor) -> str:
    op = value.owner and value.owner.op
    return library_name(getattr(op, "scalar_op", op))


def _added_terms(value: Tensor) -> list[Tensor]:
    is_elementwise = library_name(value.owner and value.owner.op) == "Elemwise"
    if is_elementwise and (_operation(value) in ("Add", "Sub") or len(value.owner.inputs) == 1):
        is_even = _operation(value) in ("Sqr", "Abs")
        return [] if is_even else [x for parent in value.owner.inputs for x in _added_terms(parent)]
    return [value]


def _factors(value: Tensor) -> set[Tensor]:
    """What a term is proportional to. Noise would be such a factor; a mean in a square is not."""
    if _operation(value) == "Mul":
        return {factor for parent in value.owner.inputs for factor in _factors(parent)}
    is_scaled = _operation(value) in ("TrueDiv", "Neg", "Cast", "DimShuffle", "Subtensor")
    return _factors(value.owner.inputs[0]) if is_scaled else {value}


def _is_centred_normal(variable: Tensor) -> bool:
    if not isinstance(variable.owner.op, NormalRV):
        return False
    mean = variable.owner.op.dist_params(variable.owner)[0]
    return isinstance(mean, pt.TensorConstant) and not mean.data.any()
