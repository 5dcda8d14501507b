"""Whole numbers among the floats.

States, covariates and time are floats even where their values happen to be whole, so PyTensor
never cuts a fraction to fit them. What a graph shows to be whole may still index.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.graphs.questions import is_discrete, is_random, library_name, replace

_KEEPS_WHOLE = {
    *("Add", "Sub", "Mul", "Neg", "Abs", "Sign", "Sqr", "Pow", "Mod", "IntDiv", "Clip", "Cast"),
    *("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Identity", "Switch", "Second"),
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"),
}
_PASSES_ON = ("DiracDeltaRV", "CensoredRV")
UPDATING = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")


def is_whole(values: Array) -> bool:
    values = np.asarray(values, dtype=float)
    return bool(np.all((values == np.round(values)) & (np.abs(values) < 2**53)))


def looks_whole(variable: Tensor, sources: Collection[Tensor], *, in_part: bool = False) -> bool:
    """Whether it is made of `sources` and other whole numbers, by operations that keep them so.

    An operation that is not elementwise is presumed to, so what relies on this checks the values.
    With `in_part`, an array still counts after some of its elements were updated.
    """

    def is_source(x: Tensor) -> bool:
        return x in sources or (isinstance(x, pt.TensorConstant) and is_whole(x.data))

    return _is_made_of(variable, is_source, in_part)


def _is_made_of(variable: Tensor, is_source: Callable[[Tensor], bool], in_part: bool) -> bool:
    pending, seen = [variable], {variable}
    while pending:
        x = pending.pop()
        if not hasattr(x, "dtype") or is_discrete(x) or is_source(x):
            continue
        if x.owner is None or (parents := _operands(x, in_part)) is None:
            return False
        pending += [parent for parent in parents if parent not in seen]
        seen.update(parents)
    return True


def _operands(variable: Tensor, in_part: bool) -> Sequence[Tensor] | None:
    """The inputs that must be whole for the variable to be; None if that would not be enough."""
    op, inputs = variable.owner.op, variable.owner.inputs
    name = library_name(getattr(op, "scalar_op", op))
    if is_random(variable):
        return inputs if name in _PASSES_ON else None
    if name in ("Switch", "Second", "IfElse"):
        return inputs[1:]
    if hasattr(op, "scalar_op"):
        return inputs if name in _KEEPS_WHOLE else None
    return inputs[:1] if in_part and name in UPDATING else inputs


def uncut(
    outputs: Sequence[Tensor],
    outer: Collection[Tensor],
    whole: Collection[Tensor],
    integers: Collection[Tensor],
) -> list[Tensor]:
    """The outputs, with integers made floats wherever PyTensor would cut a fraction to fit them.

    `integers` are the placeholders of columns stored as such, which divide as integers do.
    """

    def mended(node: Any) -> list[Tensor] | None:
        name = library_name(getattr(node.op, "scalar_op", node.op))
        if name not in (*UPDATING, "Pow", "IntDiv", "Mod"):
            return None
        (result,), (first, second, *rest) = node.outputs, node.inputs
        if name in ("IntDiv", "Mod"):
            is_safe = is_discrete(result) or _is_constant(second, lambda x: x != 0)
            if is_safe or not _is_made_of(result, integers.__contains__, in_part=False):
                return None
            return [pt.switch(pt.eq(second, 0), 0.0, result)]
        if name == "Pow":
            is_cut = _is_constant(second, lambda x: x < 0)
        else:
            is_cut = not looks_whole(second, whole)
        if is_cut and is_discrete(first):
            return node.op.make_node(first.astype("float64"), second, *rest).outputs
        return None

    try:
        return replace(outputs, {variable: variable for variable in outer}, mended)
    except (IndexError, TypeError):
        # The result is used as an index, so it is meant to be cut.
        return list(outputs)


def flips_integers(outputs: Sequence[Tensor]) -> Any:
    """A node with `~` on integers, other than in `a & ~b`; or None."""

    def name(x: Tensor) -> str:
        return library_name(getattr(x.owner and x.owner.op, "scalar_op", None))

    users = [x for x in ancestors(outputs) if x.owner and name(x) != "AND"]
    used = [*outputs, *(parent for x in users for parent in x.owner.inputs)]
    return next((x.owner for x in used if name(x) == "Invert" and x.dtype != "bool"), None)


def _is_constant(variable: Tensor, test: Callable[[Array], Array]) -> bool:
    while library_name(variable.owner and variable.owner.op) == "DimShuffle":
        variable = variable.owner.inputs[0]
    return isinstance(variable, pt.TensorConstant) and bool(np.all(test(variable.data)))
