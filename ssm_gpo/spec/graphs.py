"""Questions about PyTensor graphs that tracing and compiling both ask."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import constant_fold
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from ssm_gpo._types import Shape, Tensor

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


def static_shape(variable: Tensor) -> Shape:
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    frozen = {v: pt.constant(v.get_value()) for v in ancestors([variable]) if is_data(v)}
    shape = clone_replace(variable.shape, frozen, rebuild_strict=False)
    (lengths,) = constant_fold([shape], raise_not_constant=False)
    if isinstance(lengths, pytensor.graph.basic.Variable):
        lengths = lengths.eval(mode="FAST_COMPILE")
    return tuple(int(length) for length in lengths)


def replace(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """Copies of `outputs` that stop at the replaced variables."""
    copies = dict(replacements)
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
                copies.setdefault(old, new)
    return [copies[output] for output in outputs]


def given(variable: Tensor, values: Mapping[Tensor, Tensor]) -> Tensor:
    """The random variable's distribution when the others in `values` are known."""
    others = {other: value for other, value in values.items() if other is not variable}
    return replace([variable], others)[0]


def depends_on(outputs: Iterable[Tensor], variable: Tensor) -> bool:
    return any(ancestor is variable for ancestor in ancestors(outputs))
