"""Which elements of a value are valid, and how that passes through an operation.

A check on a distribution's arguments, or an index out of range, raises in PyTensor for every
particle at once. Here it is a mask that travels with the value, element by element. So it costs a
particle its weight only where the value is used.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ssm_gpo._types import Shape
from ssm_gpo.compiler.ir.algebra import all_of, broadcast, reduce, reshape
from ssm_gpo.compiler.ir.graph import Level, Node, as_bool, as_float, constant

# Boolean nodes that broadcast to the value's shape. An element is valid where all of them hold.
# They stay apart so that each can be hoisted as far as its own level allows.
Conditions = tuple[Node, ...]


def joined(*groups: Iterable[Node]) -> Conditions:
    masks = (as_bool(mask) for group in groups for mask in group)
    return tuple({mask: None for mask in masks if not mask.equals(True)})


def conjunction(conditions: Iterable[Node]) -> Node:
    ordered = sorted(conditions, key=lambda mask: mask.level)
    return functools.reduce(operator.and_, ordered) if ordered else constant(True)


def as_scalars(conditions: Iterable[Node]) -> Conditions:
    """For an operation of which every result may use every element."""
    return joined(all_of([mask]) for mask in conditions)


def fitted(conditions: Iterable[Node], shape: Shape) -> Conditions:
    """Conditions on a distribution's arguments, whose own axes come after those of the batch."""
    masks = (reduce("and", mask, range(len(shape), mask.ndim)) for mask in conditions)
    return joined(mask if _broadcasts(mask.shape, shape) else all_of([mask]) for mask in masks)


def widened(conditions: Iterable[Node], ndim: int) -> Conditions:
    """For a result that has `ndim` further axes at the end."""
    return tuple(reshape(c, c.shape + (1,) * ndim) if c.ndim else c for c in conditions)


def chosen(test: Node, if_true: Conditions, if_false: Conditions) -> Conditions:
    """A branch must be valid only where it is taken."""
    test = as_bool(test)
    if test.equals(True) or test.equals(False):
        return if_true if test.equals(True) else if_false
    shared = [mask for mask in if_true if mask in if_false]
    own = ([mask for mask in branch if mask not in shared] for branch in (if_true, if_false))
    pairs = zip(own, (~test, test), strict=True)
    return joined(shared, (conjunction(masks) | is_unused for masks, is_unused in pairs if masks))


def reduced(conditions: Conditions, shape: Shape, axes: Sequence[int] | None) -> Conditions:
    return joined(
        all_of([mask]) if mask.size == 1 else reduce("and", broadcast(mask, shape), axes)
        for mask in conditions
    )


def moved(
    sources: Sequence[Node], conditions: Sequence[Conditions], move: Callable[[list[Node]], Node]
) -> Conditions:
    """Through a rearrangement of the sources, by doing the same to a count of their faults."""
    shared = [c for c in conditions[0] if c.size == 1 and all(c in other for other in conditions)]
    result = list(as_scalars(shared))
    for level in Level:
        masks = [[c for c in own if c.level == level and c not in shared] for own in conditions]
        if any(masks):
            pairs = zip(masks, sources, strict=True)
            faults = [broadcast(as_float(~conjunction(own)), x.shape) for own, x in pairs]
            result.append(move(faults) <= 0.0)
    return joined(result)


def _broadcasts(shape: Shape, target: Shape) -> bool:
    return bool(np.all([a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False)]))
