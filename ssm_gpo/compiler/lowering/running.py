"""Ways to run one of PyTensor's operations on arrays, from the cheapest to the most general."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.blockwise import Blockwise

from ssm_gpo._types import Array, Tensor
from ssm_gpo.compiler.ir.graph import Node, constant
from ssm_gpo.compiler.lowering.indexing import as_argument, perform
from ssm_gpo.spec.graphs.questions import library_name

# What bad arguments raise. LinAlgError is a ValueError.
REJECTIONS = (ValueError, IndexError, ArithmeticError, AssertionError)
_PYTHON_MODE = Mode(linker="py", optimizer=None)
# An operation may be vectorised in any thread.
_COMPILING = threading.Lock()


def folded(node: Any, inputs: list[Any]) -> list[Node] | None:
    """The results of such as `arange` or `eye` at constants, with nothing compiled."""
    is_plain = library_name(node.op) and not isinstance(node.op, HasInnerGraph)
    if not is_plain or not all(isinstance(x, Node) and x.op == "constant" for x in inputs):
        return None
    symbols, outputs = ([x.type() for x in own] for own in (node.inputs, node.outputs))
    try:
        values = list(map(as_argument, inputs, node.inputs))
        with np.errstate(all="ignore"):
            results = perform(Apply(node.op, symbols, outputs), values)
    except (*REJECTIONS, NotImplementedError, TypeError):
        return None
    is_real_valued = all(x.dtype.kind in "biuf" for x in results)
    return [constant(x.astype(float)) for x in results] if is_real_valued else None


def direct(
    node: Any, symbols: list[Tensor], arguments: list[Tensor]
) -> Callable[..., list[Array]] | None:
    """A matrix operation on single matrices, without the layers that take most of its time."""
    if not isinstance(node.op, Blockwise) or node.op.batch_ndim(node) or symbols != arguments:
        return None
    core = Apply(node.op.core_op, symbols, [output.type() for output in node.outputs])
    # Others, such as a loop, may keep working storage that threads must not share.
    if "linalg" not in type(core.op).__module__ or hasattr(core.op, "fgraph"):
        return None
    return lambda _, *values: perform(core, list(map(as_argument, values, symbols)))


def vectorised(symbols: list[Tensor], tensors: list[Tensor]) -> Callable[..., list[Array]]:
    """For values with a leading axis. It is compiled when it first runs, which it may never do.

    It raises `NotImplementedError` if PyTensor cannot vectorise the operation.
    """

    @functools.cache
    def built() -> Callable[..., list[Array]] | None:
        batched = [pt.tensor(dtype=s.dtype, shape=(None, *s.type.shape)) for s in symbols]
        try:
            outputs = vectorize_graph(tensors, dict(zip(symbols, batched, strict=True)))
            return compiled(batched, outputs)
        except (NotImplementedError, TypeError, ValueError, AttributeError):
            return None

    def run(rng: Any, *values: Array) -> list[Array]:
        with _COMPILING:
            function = built()
        if function is None:
            raise NotImplementedError
        return function(rng, *values)

    return run


def compiled(
    inputs: list[Tensor], outputs: list[Tensor], n_generators: int = 0
) -> Callable[..., list[Array]]:
    """A function of a generator and of floats. The last inputs are the generators."""
    function = pytensor.function(inputs, outputs, mode=_PYTHON_MODE, on_unused_input="ignore")
    lock = threading.Lock()

    def run(rng: Any, *values: Array) -> list[Array]:
        streams = rng.spawn(n_generators) if n_generators else ()
        # A PyTensor function keeps its working storage, so threads must take turns.
        with lock:
            return function(*map(as_argument, values, inputs), *streams)

    return run
