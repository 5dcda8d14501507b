"""Operations and distributions with no rule, run by PyTensor or by their own Python code."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.replace import vectorize_graph

from ssm_gpo._types import Array, Shape
from ssm_gpo.compiler.algebra import unflatten
from ssm_gpo.compiler.graph import Call, Node, as_bool, as_float, make
from ssm_gpo.compiler.indexing import as_argument
from ssm_gpo.spec.graphs import is_generator

# What bad arguments raise. LinAlgError is a ValueError.
_REJECTIONS = (ValueError, IndexError, ArithmeticError, AssertionError)
_PYTHON_MODE = Mode(linker="py", optimizer=None)


def call_pytensor(node: Any, inputs: list[Any]) -> list[Node | None]:
    """The node's outputs, which are NaN for a particle whose inputs it rejects."""
    slots = [i for i, x in enumerate(inputs) if isinstance(x, Node) and x.op != "constant"]
    generators = [i for i, variable in enumerate(node.inputs) if is_generator(variable)]
    symbols = [
        variable.type() if i in slots + generators else _constant(variable, inputs[i])
        for i, variable in enumerate(node.inputs)
    ]
    results = Apply(node.op, symbols, [output.type() for output in node.outputs]).outputs
    tensors = [result for result in results if not is_generator(result)]
    compiled = _compile([symbols[i] for i in slots + generators], tensors)

    def run(rng: np.random.Generator | None, *values: Array) -> list[Array]:
        typed = [as_argument(value, symbols[i]) for i, value in zip(slots, values, strict=True)]
        return compiled(*typed, *(rng.spawn(len(generators)) if generators and rng else ()))

    arguments = [as_float(inputs[i]) for i in slots]
    shapes = _probe_shapes(str(node.op), run, arguments)
    size = sum(int(np.prod(shape)) for shape in shapes)

    def one(rng: np.random.Generator | None, *values: Array) -> Array:
        return np.concatenate([np.ravel(result) for result in run(rng, *values)], dtype=float)

    many = None if generators else _vectorised([symbols[i] for i in slots], tensors)
    call = Call(str(node.op), _with_rejections(one, many, (size,)), is_random=bool(generators))
    parts = iter(unflatten(make("call", arguments, call, (size,)), shapes))
    return [
        None if is_generator(r) else as_bool(next(parts)) if r.dtype == "bool" else next(parts)
        for r in results
    ]


def call_sampler(node: Any, arguments: list[Node], valid: Node, batch: Shape, shape: Shape) -> Node:
    """A draw by the distribution's own `rng_fn`. The arguments have the batch shape already."""
    op, variables = node.op, node.op.dist_params(node)

    def draw(rng: np.random.Generator, size: Shape, values: Sequence[Array]) -> Array:
        typed = map(as_argument, values, variables)
        return np.asarray(op.rng_fn(rng, *typed, size), dtype=float).reshape((*size, *core))

    core = shape[len(batch) :]
    sample = _with_rejections(
        lambda rng, *values: draw(rng, batch, values),
        lambda rng, n, *values: draw(rng, (n, *batch), values),
        shape,
    )

    def function(rng: np.random.Generator, n: int, keep: Array, *values: Array) -> Array:
        result, chosen = np.full((n, *shape), np.nan), np.flatnonzero(keep)
        if chosen.size:
            result[chosen] = sample(rng, chosen.size, *(value[chosen] for value in values))
        return result

    call = Call(f"drawing from {op.name}", function, is_random=True)
    return make("call", [as_float(valid), *map(as_float, arguments)], call, shape)


def _with_rejections(
    one: Callable[..., Array], many: Callable[..., Array] | None, shape: Shape
) -> Callable[..., Array]:
    """Try all the particles at once; if that is rejected, take them one by one."""

    def guarded(rng: np.random.Generator | None, *values: Array) -> Array:
        try:
            return one(rng, *values)
        except _REJECTIONS:
            return np.full(shape, np.nan)

    def function(rng: np.random.Generator | None, n: int | None, *values: Array) -> Array:
        if n is None:
            return guarded(rng, *values)
        if many is not None:
            try:
                return many(rng, n, *values)
            except (*_REJECTIONS, NotImplementedError, TypeError):
                pass
        return np.stack([guarded(rng, *(value[i] for value in values)) for i in range(n)])

    return function


def _vectorised(symbols: list[Any], tensors: list[Any]) -> Callable[..., Array] | None:
    if not symbols or not all(isinstance(symbol.type, pt.TensorType) for symbol in symbols):
        return None
    batched = [pt.tensor(dtype=s.dtype, shape=(None, *s.type.shape)) for s in symbols]
    try:
        compiled = _compile(
            batched, vectorize_graph(tensors, dict(zip(symbols, batched, strict=True)))
        )
    except (NotImplementedError, TypeError, ValueError):
        return None

    def many(_rng: object, n: int, *values: Array) -> Array:
        results = compiled(*map(as_argument, values, batched))
        return np.concatenate([result.reshape(n, -1) for result in results], axis=1, dtype=float)

    return many


def _compile(inputs: list[Any], outputs: list[Any]) -> Callable[..., list[Array]]:
    function = pytensor.function(inputs, outputs, mode=_PYTHON_MODE, on_unused_input="ignore")
    lock = threading.Lock()

    def locked(*values: Any) -> list[Array]:
        # A PyTensor function keeps its working storage, so threads must take turns.
        with lock:
            return function(*values)

    return locked


def _constant(variable: Any, value: Any) -> Any:
    return variable.type.make_constant(as_argument(value, variable))


def _probe_shapes(name: str, run: Callable[..., list[Array]], arguments: list[Node]) -> list[Shape]:
    """Run on made-up inputs of two kinds, which must agree on the shapes."""
    found, failure = [], None
    for fill in (1.0, 0.0, 0.5, 2.0):
        values = [np.full(argument.shape, fill) for argument in arguments]
        for value in values:
            if value.ndim >= 2 and value.shape[-1] == value.shape[-2]:
                value += np.eye(value.shape[-1])
        try:
            with np.errstate(all="ignore"):
                found.append(
                    [np.shape(result) for result in run(np.random.default_rng(0), *values)]
                )
        except _REJECTIONS as error:
            failure = error
    if not found:
        raise ValueError(f"The operation {name} cannot be evaluated: {failure}") from failure
    if any(shapes != found[0] for shapes in found):
        raise ValueError(
            f"The shape of {name} depends on a state, a parameter or a row of the data. "
            "Shapes must be fixed: use pm.math.switch instead of a mask or a computed slice."
        )
    return found[0]
