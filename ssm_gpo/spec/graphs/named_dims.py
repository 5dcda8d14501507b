"""Variables of `pymc.dims`, whose axes have names, as ordinary tensors in the same axis order."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs

from ssm_gpo._types import Tensor

# These only put names on a value, or take them off.
_RELABELLING = {"XTensorFromTensor", "TensorFromXTensor", "XRNGToRNG", "RNGToXRNG"}


def has_named_dims(variable: Tensor) -> bool:
    return hasattr(variable.type, "dims") and hasattr(variable.type, "dtype")


def is_relabelling(op: Any) -> bool:
    return not _RELABELLING.isdisjoint(_named_classes(op))


def is_named_operation(op: Any) -> bool:
    """Whether it computes on named axes."""
    return bool(_named_classes(op)) and not is_relabelling(op)


def _named_classes(op: Any) -> list[str]:
    return [x.__name__ for x in type(op).__mro__ if x.__module__.startswith("pytensor.xtensor")]


def unnamed(variable: Tensor) -> Tensor:
    return variable.values if has_named_dims(variable) else variable


def named_as(model: Tensor, value: Tensor) -> Tensor:
    """`value`, with the names of the axes of `model` if that has any."""
    if not has_named_dims(model) or has_named_dims(value):
        return value
    # PyTensor warns that this module is experimental, which only its users should hear.
    from pytensor.xtensor import as_xtensor

    return as_xtensor(value, dims=model.type.dims)


def tensor_form(node: Any) -> tuple[list[Tensor], list[Tensor]]:
    """An operation on named axes as a graph of tensors: symbols for the inputs, and outputs."""
    symbols = list(map(_symbol, node.inputs))
    inputs = list(map(named_as, node.inputs, symbols))
    outputs = Apply(node.op, inputs, [x.type() for x in node.outputs]).outputs
    outputs = rewrite_graph(list(map(unnamed, outputs)), include=("lower_xtensor",))
    if any(x.owner and x.owner.op == node.op for x in ancestors(outputs)):
        raise ValueError(
            f"{node.op} of pymc.dims has no form without named dimensions. Use PyMC's ordinary "
            "version of it, on the .values of its arguments."
        )
    return symbols, outputs


def _symbol(variable: Tensor) -> Tensor:
    if has_named_dims(variable):
        return pt.tensor(dtype=variable.dtype, shape=variable.type.shape)
    # A slice must be seen to be rewritten.
    is_fixed = all(isinstance(x, Constant) for x in graph_inputs([variable]))
    return variable if is_fixed else variable.type()
