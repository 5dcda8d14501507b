"""Operations and distributions with no rule, run by PyTensor or by their own Python code."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.scalar import ScalarType

from ssm_gpo._types import Array, Shape, Tensor
from ssm_gpo.compiler.ir.algebra import unflatten
from ssm_gpo.compiler.ir.graph import Call, Node, apply, as_float, make, toposort
from ssm_gpo.compiler.lowering.call_gradients import Lowerer, PyTensorGradient, is_real
from ssm_gpo.compiler.lowering.conditions import Conditions, joined
from ssm_gpo.compiler.lowering.indexing import as_argument
from ssm_gpo.compiler.lowering.matrix_calls import MatrixCall
from ssm_gpo.compiler.lowering.running import REJECTIONS, compiled, direct, folded, vectorised
from ssm_gpo.spec.graphs.questions import is_custom, is_generator, library_name
from ssm_gpo.spec.graphs.shapes import FIXED_SHAPE_ADVICE, inferred_shape, keeps_shape_to_itself


@dataclass(frozen=True)
class Ragged:
    """A value whose shape depends on values, such as `x[x > 0]`.

    It stays a PyTensor graph, and takes in the operations on it until one has a fixed shape again.
    """

    graph: Tensor
    arguments: dict[Tensor, Node]
    description: str


def fixed(value: Any) -> Any:
    if isinstance(value, Ragged):
        _refuse_shape(value.description)
    return value


def call_pytensor(
    node: Any, inputs: list[Any], origin: str, lowerer: Lowerer
) -> tuple[list[Any], Conditions]:
    """The node's outputs, and whether PyTensor took a particle's inputs.

    `lowerer` translates the node's gradient, if that is ever asked for.
    """
    if (constants := folded(node, inputs)) is not None:
        return constants, ()
    arguments: dict[Tensor, Node] = {}
    generators = [x.type() for x in node.inputs if is_generator(x)]
    unused = iter(generators)
    symbols = [
        next(unused) if is_generator(variable) else _symbol(variable, value, arguments)
        for variable, value in zip(node.inputs, inputs, strict=True)
    ]
    results = Apply(node.op, symbols, [output.type() for output in node.outputs]).outputs
    tensors = [result for result in results if not is_generator(result)]
    ragged = [x for x in inputs if isinstance(x, Ragged)]
    description = ragged[0].description if ragged else f"{node.op} {origin}".strip()
    stated = [inferred_shape(x) if hasattr(x, "dtype") else None for x in tensors]
    shapes = [shape for shape in stated if shape is not None]
    is_silent = None in stated and not ragged and keeps_shape_to_itself(tensors)
    known = MatrixCall.of(node, inputs, shapes)
    if known:
        run = known.run
    elif None not in stated or is_silent:
        run = direct(node, symbols, list(arguments)) or compiled(
            [*arguments, *generators], tensors, len(generators)
        )
    if is_silent:
        shapes = _observed_shapes(description, run, list(arguments.values()))
    if len(shapes) < len(tensors):
        if generators:
            _refuse_shape(description)
        return [Ragged(result, arguments, description) for result in results], ()

    def joined_up(results: list[Array], batch: Shape) -> Array:
        if [np.shape(result) for result in results] != [batch + shape for shape in shapes]:
            _refuse_shape(description, _ShapeError)
        flat = [np.asarray(x).reshape(*batch, -1) for x in (*results, np.zeros(batch))]
        return np.concatenate(flat, axis=-1, dtype=float)

    # The last element is 0, or NaN with the others if the inputs were rejected.
    size = sum(map(math.prod, shapes)) + 1
    many = None if generators else known.run if known else vectorised(list(arguments), tensors)

    def at_once(rng: Any, n: int, *values: Array) -> Array:
        assert many is not None
        if n == 1:
            return joined_up(run(rng, *(value[0] for value in values)), ())[None]
        return joined_up(many(rng, *values), (n,))

    function = _with_rejections(
        lambda rng, *values: joined_up(run(rng, *values), ()),
        None if many is None else at_once,
        (size,),
    )
    gradient = PyTensorGradient(list(arguments), tensors, shapes, (size,), lowerer)
    reals = [x for x in (*arguments, *tensors) if is_real(x)]
    is_smooth = any(map(is_real, tensors))
    call = Call(
        str(node.op),
        function,
        bool(generators),
        description,
        checks_shape=is_silent,
        rule=known.rule if known else gradient,
        ignored=frozenset(i for i, x in enumerate(arguments) if not (is_smooth and is_real(x))),
        rounding=max((float(np.finfo(x.dtype).eps) for x in reals), default=0.0),
    )
    *parts, flag = unflatten(make("call", list(arguments.values()), call, (size,)), [*shapes, ()])
    outputs = [None if is_generator(result) else parts.pop(0) for result in results]
    return outputs, joined([~apply("isnan", flag)])


def shape_checks(conditions: Conditions) -> Conditions:
    """Of the conditions on a value, those that its shape needs even if its elements are not used.

    They make the calls run whose shapes were only tried. One that gives another shape raises.
    """
    calls = (x for x in toposort(conditions) if x.op == "call" and x.attribute.checks_shape)
    return joined(~apply("isnan", call[-1]) for call in calls)


def call_sampler(node: Any, arguments: list[Node], valid: Node, shape: Shape, origin: str) -> Node:
    """A draw by the distribution's own `rng_fn`. It is NaN where `valid` is false.

    The arguments, like `valid`, have the batch shape already.
    """
    op, variables, batch = node.op, node.op.dist_params(node), valid.shape
    core = shape[len(batch) :]

    def draw(rng: np.random.Generator, size: Shape, values: Sequence[Array]) -> Array:
        typed = list(map(as_argument, values, variables))
        try:
            result = op.rng_fn(rng, *typed, size)
        except (IndexError, TypeError):
            if not is_custom(op):
                raise
            # The user's code indexes with a whole state or covariate.
            typed = [x.astype(np.int64) if np.all(x == np.rint(x)) else x for x in typed]
            result = op.rng_fn(rng, *typed, size)
        return np.asarray(result, dtype=float).reshape((*size, *core))

    sample = _with_rejections(
        lambda rng, *values: draw(rng, batch, values),
        lambda rng, n, *values: draw(rng, (n, *batch), values),
        shape,
    )

    def function(rng: np.random.Generator, n: int, flags: Array, *values: Array) -> Array:
        result, keep = np.full((n, *shape), np.nan), flags > 0
        chosen = np.flatnonzero(keep.reshape(n, -1).any(axis=1))
        if chosen.size:
            filled = [_with_valid_stand_ins(value, keep)[chosen] for value in values]
            result[chosen] = sample(rng, chosen.size, *filled)
        result[~keep] = np.nan
        return result

    name, is_flat = f"drawing from {op.name}", library_name(op) == "FlatRV"
    call = Call(name, function, True, f"{name} {origin}".strip(), is_flat)
    return make("call", [as_float(valid), *map(as_float, arguments)], call, shape)


class _ShapeError(Exception):
    """Passes the guards that take a ValueError for one particle's bad arguments."""


def _refuse_shape(description: str, kind: type[Exception] = ValueError) -> NoReturn:
    raise kind(f"The shape of {description} depends on values. {FIXED_SHAPE_ADVICE}")


def _with_valid_stand_ins(argument: Array, is_valid: Array) -> Array:
    """One invalid element must not make the sampler reject a particle's others."""
    if is_valid.all():
        return argument
    argument = argument.copy()
    argument[~is_valid] = argument[is_valid][0]
    return argument


def _symbol(variable: Tensor, value: Any, arguments: dict[Tensor, Node]) -> Tensor:
    """What stands for an input in PyTensor's graph. `arguments` gets the values that it needs."""
    if isinstance(value, Ragged):
        arguments |= value.arguments
        return value.graph
    if not isinstance(value, Node) or value.op == "constant":
        return variable.type.make_constant(as_argument(value, variable))
    symbol = pt.tensor(dtype=variable.dtype, shape=value.shape)
    arguments[symbol] = as_float(value)
    return pt.scalar_from_tensor(symbol) if isinstance(variable.type, ScalarType) else symbol


def _with_rejections(
    one: Callable[..., Array], many: Callable[..., Array] | None, shape: Shape
) -> Callable[..., Array]:
    """Try all the particles at once; if that is rejected, take them one by one."""

    def guarded(rng: np.random.Generator | None, *values: Array) -> Array:
        try:
            return one(rng, *values)
        except _ShapeError as error:
            raise ValueError(*error.args) from None
        except REJECTIONS:
            return np.full(shape, np.nan)

    def function(rng: np.random.Generator | None, n: int | None, *values: Array) -> Array:
        if n is None:
            return guarded(rng, *values)
        if many is not None:
            try:
                return many(rng, n, *values)
            except (*REJECTIONS, _ShapeError, NotImplementedError, TypeError):
                pass
        return np.stack([guarded(rng, *(value[i] for value in values)) for i in range(n)])

    return function


def _observed_shapes(
    description: str, run: Callable[..., list[Array]], arguments: list[Node]
) -> list[Shape]:
    """For an operation that does not state its shapes. Every later call is held to these.

    Empty if they are seen to vary.
    """
    rng, failure = np.random.default_rng(0), None
    found: list[list[Shape]] = []
    for fill, jitter in ((1.0, 0.0), (0.0, 0.0), (0.5, 0.4), (2.0, 0.0)):
        values = [fill + jitter * rng.random(argument.shape) for argument in arguments]
        for value in values:
            if np.ndim(value) >= 2 and value.shape[-1] == value.shape[-2]:
                value += np.eye(value.shape[-1])
        try:
            with np.errstate(all="ignore"):
                found.append([np.shape(result) for result in run(rng, *values)])
        except REJECTIONS as error:
            failure = error
    if not found:
        raise ValueError(f"The operation {description} cannot be evaluated: {failure}") from failure
    return found[0] if all(shapes == found[0] for shapes in found) else []
