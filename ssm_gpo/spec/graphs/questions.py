"""Questions about PyTensor graphs that tracing and compiling both ask."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from ssm_gpo._types import Tensor
from ssm_gpo.spec.graphs.named_dims import (
    has_named_dims,
    is_named_operation,
    named_as,
    tensor_form,
    unnamed,
)

IMPROPER = ("FlatRV", "HalfFlatRV")
_COUNT_DISTRIBUTIONS = {
    "bernoulli",
    "beta_binomial",
    "binomial",
    "categorical",
    "geometric",
    "hypergeometric",
    "multinomial",
    "negative_binomial",
    "poisson",
}


def library_name(op: Any) -> str:
    """The name of one of PyMC's or PyTensor's own classes. A user's namesake has none."""
    return type(op).__name__ if type(op).__module__.startswith(("pymc.", "pytensor.")) else ""


def is_custom(op: Any) -> bool:
    """Whether this is a `pm.CustomDist`, which has functions of the user's own."""
    return any(kind.__name__.startswith("Custom") for kind in type(op).__mro__)


def origin(node: Any) -> str:
    """Such as "in `mu = pt.sort(v)` (model.py line 12)"; empty if the user did not write it."""
    for stack in getattr(node and node.outputs[0].tag, "trace", ())[:1]:
        for path, line, _, text in reversed(stack):
            folders = Path(path).parts[:-1]
            if Path(path).is_relative_to(Path(__file__).parents[2]):
                break
            if not {"pymc", "pytensor", "numpy"} & set(folders) and "functools" not in path:
                place = f"{Path(path).name} line {line}"
                return f"in `{text}` ({place})" if text else f"in {place}"
    return ""


def is_generator(variable: Tensor) -> bool:
    return isinstance(variable.type, RandomType)


def is_random(variable: Tensor) -> bool:
    return (
        variable.owner is not None
        and isinstance(variable.owner.op, RandomVariable | SymbolicRandomVariable)
        and not is_generator(variable)
    )


def is_data(variable: Tensor) -> bool:
    return isinstance(variable, SharedVariable) and not is_generator(variable)


def is_discrete(variable: Tensor) -> bool:
    return np.dtype(variable.dtype).kind in "biu"


def is_count(variable: Tensor) -> bool:
    """Whether the random variable is known never to be negative."""
    op = getattr(variable.owner.op, "base_rv_op", variable.owner.op)
    if isinstance(op, RandomVariable):
        return op.name in _COUNT_DISTRIBUTIONS
    parts = [
        part
        for part in variable.owner.inputs
        if is_random(part) and type(part.owner.op).__name__ != "DiracDeltaRV"
    ]
    return bool(parts) and all(is_count(part) for part in parts)


def replace(
    outputs: Sequence[Tensor],
    replacements: Mapping[Tensor, Tensor],
    rule: Callable[[Any], Sequence[Tensor] | None] = lambda _: None,
) -> list[Tensor]:
    """Copies of `outputs` that stop at the replaced variables.

    `rule` sees each node once its inputs have been copied, and may give other outputs for it.
    """
    copies = {old: named_as(old, new) for old, new in replacements.items()}
    pending = list(outputs)
    while pending:
        variable = pending[-1]
        node = variable.owner
        if variable in copies or node is None:
            copies.setdefault(pending.pop(), variable)
        elif missing := [parent for parent in node.inputs if parent not in copies]:
            pending.extend(missing)
        else:
            inputs = [copies[parent] for parent in node.inputs]
            if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
                node = node.clone_with_new_inputs(inputs, strict=False)
                for old, new in zip(variable.owner.outputs, node.outputs, strict=True):
                    new.name, new.tag.trace = old.name, getattr(old.tag, "trace", [])
            for old, new in zip(variable.owner.outputs, rule(node) or node.outputs, strict=True):
                copies.setdefault(old, new)
    return [copies[output] for output in outputs]


def as_tensors(outputs: Sequence[Tensor], kept: Collection[Tensor] = ()) -> list[Tensor]:
    """The outputs with no operation on named axes, back as far as the `kept` variables."""

    def bare(variable: Tensor) -> Tensor:
        is_wrapped = variable not in kept and library_name(variable.owner and variable.owner.op)
        return variable.owner.inputs[0] if is_wrapped == "XTensorFromTensor" else unnamed(variable)

    def rule(node: Any) -> list[Tensor] | None:
        if library_name(node.op) == "TensorFromXTensor":
            return [bare(node.inputs[0])]
        if not is_named_operation(node.op):
            return None
        symbols, results = tensor_form(node)
        results = replace(results, dict(zip(symbols, map(bare, node.inputs), strict=True)))
        return list(map(named_as, node.outputs, results))

    return list(map(bare, replace(outputs, {x: x for x in kept}, rule)))


def distribution(variable: Tensor) -> Any:
    """The node that draws a random variable, be it of `pymc.dims` and with its axes reordered."""
    if not has_named_dims(variable):
        return variable.owner
    (draw,) = as_tensors([variable])
    while library_name(draw.owner.op) in ("DimShuffle", "SpecifyShape"):
        draw = draw.owner.inputs[0]
    return draw.owner


def given(variable: Tensor, values: Mapping[Tensor, Tensor]) -> Tensor:
    """The random variable's distribution when the others in `values` are known."""
    others = {other: value for other, value in values.items() if other is not variable}
    return replace([variable], others)[0]


def moved_from(variable: Tensor, states: Collection[Tensor]) -> set[Tensor]:
    """What its elements come from, past whatever only moves them, or chooses them by the clock."""
    op = variable.owner and variable.owner.op
    name, inputs = library_name(getattr(op, "scalar_op", op)), getattr(variable.owner, "inputs", [])
    if name in ("Subtensor", "DimShuffle", "SpecifyShape", "Cast"):
        parts = inputs[:1]
    elif name in ("Join", "MakeVector"):
        # A join may have its axis as the first input.
        parts = [x for x in inputs if x.ndim or name == "MakeVector"]
    elif name == "Switch" and not any(x in states or is_random(x) for x in ancestors(inputs[:1])):
        parts = inputs[1:]
    else:
        return {variable}
    return {source for part in parts for source in moved_from(part, states)}


def depends_on(outputs: Iterable[Tensor], variable: Tensor) -> bool:
    return any(ancestor is variable for ancestor in ancestors(outputs))
