"""Turn the checks in a PyTensor graph into a mask, as `lowering.conditions` does.

PyMC does that for a density when it compiles, but not inside a Scan, and for all elements at once.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from ssm_gpo._types import Tensor
from ssm_gpo.compiler.lowering.indexing import INDEXING, index_axes
from ssm_gpo.spec.graphs.checks import element_conditions
from ssm_gpo.spec.graphs.questions import library_name, replace

# Where a value is valid, element by element; None if it always is.
Mask = Tensor | None


def checked(value: Tensor, conditions: Sequence[Tensor]) -> Tensor:
    """The value, which is invalid wherever a condition fails."""
    tests = [pt.all(condition) for condition in conditions]
    return CheckParameterValue("valid arguments")(value, *tests) if tests else value


def guarded(outputs: Sequence[Tensor]) -> tuple[list[Tensor], list[Mask]]:
    """The outputs as graphs that never raise, and where each is valid."""
    masks: dict[Tensor, Mask] = {}

    def unchecked(node: Any) -> list[Tensor]:
        incoming = [masks.get(x) for x in node.inputs]
        if isinstance(node.op, CheckAndRaise):
            # A view of its own, since the value may be valid for another user.
            results, mask = [node.inputs[0].copy()], both(incoming[0], _own_mask(node, masks))
        elif library_name(node.op) in INDEXING:
            results, mask = _safe_lookup(node, incoming)
        else:
            results, mask = node.outputs, _carried(node, incoming)
        masks.update(dict.fromkeys(results, mask))
        return results

    results = replace(outputs, {}, unchecked)
    return results, [masks.get(result) for result in results]


def as_log_density(logp: Tensor) -> Tensor:
    """-inf in place of each element for which a check fails."""
    (value,), (mask,) = guarded([logp])
    return value if mask is None else pt.switch(mask, value, -np.inf)


def argument_conditions(logp: Tensor, value: Tensor) -> list[Tensor]:
    """The tests that a density makes of its arguments."""
    nodes = (x.owner for x in ancestors([logp]) if x.owner)
    checks = (node for node in nodes if isinstance(node.op, CheckParameterValue))
    tests = [test for node in checks for test in element_conditions(node)[0]]
    return [test for test in tests if value not in ancestors([test])]


def both(*masks: Mask) -> Mask:
    present = list(dict.fromkeys(mask for mask in masks if mask is not None))
    return functools.reduce(pt.and_, present) if present else None


def everywhere(masks: Iterable[Mask]) -> Mask:
    return both(*(pt.all(mask) if mask.ndim else mask for mask in masks if mask is not None))


def _own_mask(node: Any, masks: Mapping[Tensor, Mask]) -> Mask:
    (tests, is_by_element), ndim = element_conditions(node), node.inputs[0].ndim
    parts = [x.astype("bool") for x in (*tests, *map(masks.get, tests)) if x is not None]
    if not is_by_element:
        return everywhere(parts)
    shape, fitted = node.inputs[0].type.shape, []
    for part in parts:
        part = part.all(axis=tuple(range(ndim, part.ndim))) if part.ndim > ndim else part
        pairs = zip(part.type.shape[::-1], shape[::-1], strict=False)
        fitted.append(part if all(a in (1, b) for a, b in pairs) else pt.all(part))
    return both(*fitted)


def _carried(node: Any, incoming: list[Mask]) -> Mask:
    name = library_name(getattr(node.op, "scalar_op", node.op))
    if both(*incoming) is None or name in ("Shape", "Shape_i"):
        return None
    if name == "Switch" or (name == "IfElse" and len(node.outputs) == 1):
        if both(*incoming[1:]) is None:
            return incoming[0]
        branches = (np.True_ if mask is None else mask for mask in incoming[1:])
        return both(incoming[0], pt.switch(node.inputs[0], *branches))
    if library_name(node.op) == "Elemwise":
        return both(*incoming[name == "Second" :])
    if name == "DimShuffle" and incoming[0].ndim:  # type: ignore[union-attr]
        return _filled(incoming[0], node.inputs[0]).dimshuffle(node.op.new_order)
    if name == "MakeVector":
        return pt.stack([pt.constant(np.True_) if mask is None else mask for mask in incoming])
    return everywhere(incoming)


def _filled(mask: Tensor, like: Tensor) -> Tensor:
    return mask & pt.ones_like(like, dtype="bool")


def _safe_lookup(node: Any, incoming: list[Mask]) -> tuple[list[Tensor], Mask]:
    """An index out of range is replaced by zero, and makes the result invalid."""
    inputs, masks = list(node.inputs), incoming[1:]
    for slot, axis in index_axes(node).items():
        if inputs[slot].owner is None and hasattr(inputs[slot], "data"):
            continue
        index, length = pt.as_tensor(inputs[slot]), inputs[0].shape[axis]
        masks.append((index >= -length) & (index < length))
        safe = pt.switch(masks[-1], index, 0).astype(index.dtype)
        inputs[slot] = (
            safe if isinstance(inputs[slot].type, pt.TensorType) else pt.scalar_from_tensor(safe)
        )
    is_by_element = len(inputs) == 2 and inputs[0].ndim == 1
    mask = both(*masks) if is_by_element else everywhere(masks)
    if incoming[0] is not None:
        mask = both(mask, node.op(_filled(incoming[0], inputs[0]), *inputs[1:]))
    is_same = all(new is old for new, old in zip(inputs, node.inputs, strict=True))
    return node.outputs if is_same else [node.op(*inputs)], mask
