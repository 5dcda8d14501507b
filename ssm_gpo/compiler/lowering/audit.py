"""Hold each rule that lowering used against PyTensor's own evaluation, at a few values.

Every node is judged alone, on the inputs that our own code gave it. So errors do not add up, and
a mismatch points at one operation, which PyTensor can then run in place of our rule.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scalar import ScalarOp
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.evaluation import evaluate, sampled
from ssm_gpo.compiler.ir.graph import Node, noise_of, toposort
from ssm_gpo.compiler.lowering.indexing import as_argument, perform
from ssm_gpo.compiler.lowering.route import Route, Step
from ssm_gpo.spec.graphs.questions import is_discrete, library_name

T = TypeVar("T")
# The inputs of the graphs, with the particles first where they differ, and how many those are.
Point = tuple[Mapping[Node, Array], int]

# Relative. PyTensor computes some constants in single or half precision.
_TOLERANCES = {"float64": 1e-7, "float32": 1e-4, "float16": 1e-2}
# What a sum of products may lose, relative to the sizes of its factors.
_CANCELLATION = 1e-11
# Two samples of this size from one distribution have CDFs further apart once in 1e10.
_DRAWS, _CDF_GAP = 600, 0.2
# A larger draw uses the same rule, and would slow compiling.
_ELEMENTS_COMPARED = 8
# Beyond this, samplers differ in how they round and overflow.
_MODERATE = 1e6


def audited(
    build: Callable[[Route], T], points: Callable[[T], Iterable[Point]], route: Route
) -> tuple[T, Route]:
    """What `build` gives by the first route on which every rule agrees with PyTensor."""
    while True:
        steps: list[Step] = []
        result = build(Route(route.distrusted, steps))
        judged = list(steps)
        wrong = {step.node.op for point in points(result) for step in _mismatches(judged, *point)}
        if not wrong:
            return result, route
        route = Route(route.distrusted | wrong)


def _mismatches(steps: Sequence[Step], known: Mapping[Node, Array], n: int) -> list[Step]:
    def nodes(step: Step) -> list[Node]:
        return [x for x in (*step.inputs, *step.outputs) if isinstance(x, Node)]

    values = sampled([x for step in steps for x in nodes(step)], known, n)
    wrong = []
    for step in (step for step in steps if all(x in values for x in nodes(step))):
        judge = _draws_agree if isinstance(step.node.op, RandomVariable) else _values_agree
        if not judge(step, values, n):
            wrong.append(step)
    return wrong


def _of_particle(x: Any, values: Mapping[Node, Array], particle: int) -> Any:
    if not isinstance(x, Node):
        return x
    return np.asarray(values[x][particle] if x.is_batched else values[x])


def _typed(step: Step, inputs: list[Any]) -> list[Any] | None:
    """Floats stay double. None if PyTensor's integers cannot hold our values."""
    typed, op = [], step.node.op
    # NumPy's functions of an integer are of half precision, or whole. PyTensor's C code casts.
    is_cast = isinstance(op, Elemwise | ScalarOp) and not is_discrete(step.node.outputs[0])
    for value, variable in zip(inputs, step.node.inputs, strict=True):
        is_integer = hasattr(variable, "dtype") and is_discrete(variable) and not is_cast
        with np.errstate(all="ignore"):
            typed.append(as_argument(value, variable) if is_integer else value)
        if is_integer and not np.array_equal(typed[-1], value):
            return None
    return typed


def _values_agree(step: Step, values: Mapping[Node, Array], n: int) -> bool:
    is_batched = any(isinstance(x, Node) and x.is_batched for x in step.inputs)
    for particle in range(n if is_batched else 1):
        inputs = _typed(step, [_of_particle(x, values, particle) for x in step.inputs])
        if inputs is None:
            continue
        try:
            with np.errstate(all="ignore"):
                expected = perform(_thawed(step.node), inputs)
        except Exception:
            # PyTensor rejects the inputs, or has no Python code for the operation.
            continue
        for node, theirs in zip(step.outputs, expected, strict=True):
            ours = _of_particle(node, values, particle)
            if isinstance(node, Node) and not _is_close(
                step.node, inputs, _meaning(step, np.asarray(ours, float)), _meaning(step, theirs)
            ):
                return False
    return True


def _meaning(step: Step, value: Array) -> Array:
    """A singular matrix has many Cholesky factors, so a factor stands for its product."""
    op = getattr(step.node.op, "core_op", step.node.op)
    if library_name(op) != "Cholesky":
        return value
    with np.errstate(all="ignore"):
        return value @ value.mT if op.lower else value.mT @ value


def _thawed(node: Any) -> Any:
    """The nodes of an inner graph may be frozen, and `perform` keeps notes on its node."""
    if type(node) is Apply:
        return node
    return Apply(node.op, [x.type() for x in node.inputs], [x.type() for x in node.outputs])


def _is_close(node: Any, inputs: list[Any], ours: Array, theirs: Array) -> bool:
    if np.shape(ours) != theirs.shape or np.array_equal(ours, theirs):
        return np.shape(ours) == theirs.shape
    with np.errstate(all="ignore"):
        if theirs.dtype.kind != "f":
            # We keep what an integer cannot hold, and that is no mistake.
            return bool(np.all((ours == theirs) | (ours.astype(theirs.dtype) != ours)))
        dtype = node.outputs[0].dtype
        tolerance = _TOLERANCES[dtype] * (np.abs(theirs) + np.finfo(dtype).eps)
        is_judged = np.isfinite(theirs)
        if not isinstance(node.op, Elemwise):
            # A sum of products may cancel, or meet an infinity in another order.
            sizes = [
                np.abs(x * 1.0).max(initial=1.0)
                for x in (*inputs, theirs)
                if isinstance(x, np.ndarray)
            ]
            tolerance = tolerance + _CANCELLATION * np.prod(sizes)
            is_judged &= np.isfinite(tolerance)
        elif dtype == "float64" and np.any(np.isinf(theirs) & (ours != theirs)):
            return False
        return bool(np.all((np.abs(ours - theirs) <= tolerance) | ~is_judged))


def _draws_agree(step: Step, values: Mapping[Node, Array], n: int) -> bool:
    """Our sampler beside the distribution's own, at one particle's arguments."""
    (draw, valid), op, rng = step.outputs, step.node.op, np.random.default_rng(0)
    inputs = _typed(step, [_of_particle(x, values, 0) for x in step.inputs])
    if not _of_particle(valid, values, 0):
        return True
    if inputs is None or draw.size > _ELEMENTS_COMPARED or not _is_moderate(inputs[2:]):
        return True
    arguments = step.inputs[2:]
    fixed = toposort(arguments)
    known = {x: np.repeat(values[x][:1], _DRAWS, 0) if x.is_batched else values[x] for x in fixed}
    size = (_DRAWS, *draw.shape[: draw.ndim - op.ndim_supp])
    try:
        with np.errstate(all="ignore"):
            theirs = np.reshape(op.rng_fn(rng, *inputs[2:], size), (_DRAWS, -1))
    except Exception:
        return True
    if len(noise_of([draw])) == len(noise_of(arguments)) or not np.isfinite(theirs).all():
        return True
    ours = evaluate([draw], known, _DRAWS, rng)[draw].reshape(_DRAWS, -1)
    return all(map(_is_same_sample, ours.T * 1.0, theirs.T * 1.0))


def _is_moderate(arguments: Sequence[Array]) -> bool:
    sizes = np.abs(np.concatenate([np.ravel(x) for x in arguments], dtype=float))
    is_extreme = (sizes > _MODERATE) & (sizes < np.inf) | (sizes > 0) & (sizes < 1 / _MODERATE)
    return not (is_extreme | np.isnan(sizes)).any()


def _is_same_sample(ours: Array, theirs: Array) -> bool:
    """Kolmogorov and Smirnov's distance, blind to differences in the last digits."""
    ours, theirs = np.sort(ours), np.sort(theirs)
    slack = _TOLERANCES["float64"] * (np.abs(theirs) + np.finfo(float).eps)
    below = ours.searchsorted(theirs - slack, "left") - theirs.searchsorted(theirs, "left")
    above = theirs.searchsorted(theirs, "right") - ours.searchsorted(theirs + slack, "right")
    return bool(max(below.max(), above.max()) <= _CDF_GAP * _DRAWS)
