"""The derivatives of an operation that PyTensor runs, from PyTensor's own gradient of it."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.null_type import NullType
from pytensor.graph.traversal import ancestors

from ssm_gpo._compat import PYMC_6
from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Shape, Tensor
from ssm_gpo.compiler.ir.algebra import reshape, unflatten
from ssm_gpo.compiler.ir.graph import (
    Call,
    CotangentRule,
    Level,
    Node,
    as_float,
    make,
    placeholder,
    substitute,
)
from ssm_gpo.spec.graphs.questions import library_name, origin

# Makes a `Lowering` from the nodes that some variables stand for.
Lowerer = Callable[[Mapping[Tensor, Node]], Any]
_THROUGH_SCHUR_FORMS = ("SolveSylvester", "SolveDiscreteARE")


class PyTensorGradient:
    """The `rule` of a call. It is built when it is first asked for.

    `arguments` are the symbols for the call's inputs. The call's value starts with the `results`,
    of these `shapes`, flattened and joined, and has the shape `shape`.
    """

    def __init__(
        self,
        arguments: Sequence[Tensor],
        results: Sequence[Tensor],
        shapes: Sequence[Shape],
        shape: Shape,
        lowerer: Lowerer,
    ) -> None:
        self._arguments, self._results, self._shapes = arguments, results, shapes
        self._lowerer = lowerer
        self._inputs = [placeholder(x.type.shape, Level.PARAMETER) for x in arguments]
        self._value, self._cotangent = (placeholder(shape, Level.PARAMETER) for _ in range(2))

    def __call__(self, index: int) -> CotangentRule | None:
        if (template := self._templates.get(index)) is None:
            return None

        def rule(node: Node, cotangent: Node) -> Node:
            actual = dict(zip(self._inputs, node.inputs, strict=True))
            actual |= {self._value: node, self._cotangent: cotangent}
            return substitute([template], actual)[0]

        return rule

    @functools.cached_property
    def _templates(self) -> dict[int, Node]:
        """The cotangent of each input that has a gradient, as a graph of the placeholders."""
        if not PYMC_6 and any(map(_is_gradient_of_scan, self._results)):
            return {}
        bindings = dict(zip(self._arguments, self._inputs, strict=True))
        bindings |= zip(self._results, self._split(self._value), strict=True)
        known = {}
        for result, cotangent in zip(self._results, self._split(self._cotangent), strict=True):
            if is_real(result):
                known[result] = result.type()
                bindings[known[result]] = cotangent
        sources = {i: x for i, x in enumerate(self._arguments) if is_real(x)}
        try:
            with warnings.catch_warnings(action="ignore"):
                gradients = pytensor.grad(
                    None,
                    list(sources.values()),
                    known_grads=known,
                    disconnected_inputs="ignore",
                    null_gradients="return",
                )
                lowering = self._lowerer(bindings)
                return {
                    i: reshape(lowering.value(gradient), self._inputs[i].shape)
                    for i, gradient in zip(sources, gradients, strict=True)
                    if _is_usable(gradient)
                }
        except Exception:
            # An operation says that it has no gradient in many ways, and a user's in any.
            return {}

    def _split(self, joined: Node) -> list[Node]:
        return unflatten(reshape(joined, (joined.size,)), self._shapes)


def with_own_gradient(node: Any, inputs: Sequence[Any], value: Any, lowerer: Lowerer) -> Any:
    """The `value` of a PyTensor node whose inner graph was lowered, with the node's own gradient.

    That is for the solvers that go through a Schur form. The form is not unique and may jump, so
    differences of it would be wrong where the solution is smooth.
    """
    if library_name(node.op) not in _THROUGH_SCHUR_FORMS:
        return value
    operands = [value, *map(as_float, inputs)]
    symbols = [pt.tensor(dtype="float64", shape=x.shape) for x in operands]
    results = Apply(node.op, symbols[1:], [node.outputs[0].type()]).outputs
    gradient = PyTensorGradient(symbols, results, [value.shape], value.shape, lowerer)

    def rule(index: int) -> CotangentRule:
        if (found := gradient(index)) is None:
            raise NotApplicableError(f"PyTensor's gradient of {node.op} could not be translated")
        return found

    call = Call(
        str(node.op),
        lambda _rng, _n, solution, *_: solution,
        description=f"{node.op} {origin(node)}".strip(),
        rule=rule,
        ignored=frozenset([0]),
        only_has_rule=True,
    )
    return make("call", operands, call, value.shape)


def _is_gradient_of_scan(result: Tensor) -> bool:
    """PyMC 5's PyTensor has a gradient of that too, but its transpose is wrong."""
    op = result.owner.op
    return library_name(op) == "Scan" and str(op.name).startswith("grad_of_")


def _is_usable(gradient: Tensor) -> bool:
    """Our graph has no complex numbers."""
    dtypes = (getattr(x, "dtype", "") for x in ancestors([gradient]))
    return not isinstance(gradient.type, NullType) and not any("complex" in x for x in dtypes)


def is_real(variable: Tensor) -> bool:
    return getattr(variable, "dtype", "").startswith("float")
