"""The shape of a PyTensor variable, as far as its graph tells."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.shape import Shape as ShapeOp
from pytensor.tensor.shape import Shape_i

from ssm_gpo._types import Shape, Tensor
from ssm_gpo.spec.graphs.named_dims import has_named_dims
from ssm_gpo.spec.graphs.questions import as_tensors, is_data, library_name, origin, replace

FIXED_SHAPE_ADVICE = (
    "Shapes must be fixed. Use pm.math.switch in place of a mask, and an index such as "
    "x[t + np.arange(3)] in place of a computed slice."
)
# These have no rule for their shapes because there can be none.
_SIZED_BY_VALUES = ("Unique", "Nonzero")


def static_shape(variable: Tensor) -> Shape:
    if (shape := inferred_shape(variable)) is not None:
        return shape
    try:
        return tuple(int(length) for length in _folded_shape(variable).eval(mode="FAST_COMPILE"))
    except MissingInputError:
        subject = repr(variable.name) if variable.name else f"the value {origin(variable.owner)}"
        raise ValueError(
            f"The shape of {subject.strip()} depends on values. {FIXED_SHAPE_ADVICE}"
        ) from None


def inferred_shape(variable: Tensor) -> Shape | None:
    """None unless the graph proves it."""
    if None not in getattr(variable.type, "shape", ()):
        return tuple(getattr(variable.type, "shape", ()))
    lengths = _folded_shape(variable)
    return None if isinstance(lengths, Variable) else tuple(int(length) for length in lengths)


def keeps_shape_to_itself(outputs: Sequence[Tensor]) -> bool:
    """Whether an operation has no rule for the shapes of these, its outputs, as with `as_op`."""
    if not all(isinstance(output.type, pt.TensorType) for output in outputs):
        return False
    if library_name(outputs[0].owner.op) in _SIZED_BY_VALUES:
        return False
    lengths = [x for x in map(_folded_shape, outputs) if isinstance(x, Variable)]
    asked = [x.owner for x in ancestors(lengths) if x.owner]
    sources = [node.inputs[0].owner for node in asked if isinstance(node.op, ShapeOp | Shape_i)]
    return any(source and type(source.op) is type(outputs[0].owner.op) for source in sources)


def _folded_shape(variable: Tensor) -> Tensor:
    frozen = {v: pt.constant(v.get_value()) for v in ancestors([variable]) if is_data(v)}
    named = {v: frozen.pop(v) for v in list(frozen) if has_named_dims(v)}
    (variable,) = as_tensors(replace([variable], named))
    shape = clone_replace(variable.shape, frozen, rebuild_strict=False)
    return constant_fold([shape], raise_not_constant=False)[0]
