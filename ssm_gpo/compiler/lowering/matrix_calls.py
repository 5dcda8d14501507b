"""The commonest matrix operations among the calls, which NumPy and SciPy run without PyTensor.

A stationary start solves a small system at every point of a search. PyTensor would compile it
first, and then take several times as long for each.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array, Shape
from ssm_gpo.compiler.ir import matrix_functions
from ssm_gpo.compiler.ir.algebra import inverse_cotangent, reshape
from ssm_gpo.compiler.ir.graph import CotangentRule, Node, as_float
from ssm_gpo.spec.graphs.questions import library_name


class _Operation(NamedTuple):
    # Of arrays, along whose leading axes it broadcasts.
    function: Callable[..., Array]
    # Of the operand's index, the result, its cotangent and the operands.
    cotangent: Callable[..., Node]


def _vector_cotangent(index: int, x: Node, cotangent: Node, a: Node, b: Node) -> Node:
    columns = x[..., None], cotangent[..., None], a, b[..., None]
    return matrix_functions.solve_cotangent(index, *columns)


_SOLVE_BY_NDIM = {
    1: _Operation(lambda a, b: np.linalg.solve(a, b[..., None])[..., 0], _vector_cotangent),
    2: _Operation(np.linalg.solve, matrix_functions.solve_cotangent),
}
_OPERATIONS = {
    "MatrixInverse": _Operation(np.linalg.inv, lambda _, x, bar, _a: inverse_cotangent(x, bar)),
    "Expm": _Operation(matrix_functions.exponential, matrix_functions.exponential_cotangent),
}


class MatrixCall:
    """The call's inputs are the `operands` that are not constant. Its result has this `shape`."""

    def __init__(self, operation: _Operation, operands: Sequence[Node], shape: Shape) -> None:
        self._operation, self._shape = operation, shape
        self._constants = [as_float(x) if x.op == "constant" else None for x in operands]
        self._values = [x and x.attribute for x in self._constants]
        self._places = [i for i, x in enumerate(self._constants) if x is None]

    @classmethod
    def of(cls, node: Any, inputs: Sequence[Any], shapes: Sequence[Shape]) -> "MatrixCall | None":
        """For a PyTensor node with these inputs and results, if it is one of those operations."""
        core = getattr(node.op, "core_op", node.op)
        operation = _OPERATIONS.get(library_name(core))
        if library_name(core) == "Solve" and core.assume_a == "gen":
            operation = _SOLVE_BY_NDIM[core.b_ndim]
        if operation is None or not shapes or not all(isinstance(x, Node) for x in inputs):
            return None
        return cls(operation, inputs, shapes[0])

    def run(self, _rng: object, *values: Array) -> list[Array]:
        """The values may have a leading axis."""
        return [self._operation.function(*self._among(self._values, values))]

    def rule(self, index: int) -> CotangentRule:
        def rule(node: Node, cotangent: Node) -> Node:
            result, own = (reshape(x[:-1], self._shape) for x in (node, cotangent))
            operands = self._among(self._constants, node.inputs)
            found = self._operation.cotangent(self._places[index], result, own, *operands)
            return reshape(found, node.inputs[index].shape)

        return rule

    def _among(self, constants: Sequence[Any], others: Sequence[Any]) -> list[Any]:
        operands = list(constants)
        for place, other in zip(self._places, others, strict=True):
            operands[place] = other
        return operands
