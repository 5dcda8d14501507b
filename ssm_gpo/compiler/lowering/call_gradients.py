"""The derivatives of an operation that PyTensor runs, from PyTensor's own gradient of it."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pytensor
from pytensor.graph.null_type import NullType
from pytensor.graph.traversal import ancestors

from ssm_gpo._types import Shape, Tensor
from ssm_gpo.compiler.ir.algebra import reshape, unflatten
from ssm_gpo.compiler.ir.graph import CotangentRule, Level, Node, placeholder, substitute

# Makes a `Lowering` from the nodes that some variables stand for.
Lowerer = Callable[[Mapping[Tensor, Node]], Any]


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


def _is_usable(gradient: Tensor) -> bool:
    """Our graph has no complex numbers."""
    dtypes = (getattr(x, "dtype", "") for x in ancestors([gradient]))
    return not isinstance(gradient.type, NullType) and not any("complex" in x for x in dtypes)


def is_real(variable: Tensor) -> bool:
    return getattr(variable, "dtype", "").startswith("float")
