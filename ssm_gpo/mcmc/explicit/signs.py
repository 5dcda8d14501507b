"""What a PyTensor graph shows about the sign of a value. False means that it does not show it."""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors

from ssm_gpo._types import Tensor
from ssm_gpo.spec.graphs.questions import is_random, library_name

_NEVER_NEGATIVE = ("Exp", "Abs", "Sqr", "Sigmoid", "Softplus", "Sqrt")
_KEEPS_SIGN = ("Add", "Mul", "TrueDiv", "Reciprocal", "Cast", "Identity", "DimShuffle", "Sum")
_NEEDS_POSITIVE = ("Log", "Log2", "Log10", "Log1p", "Sqrt", "Pow")
# These are undefined nowhere but at infinity, or at a single point.
_DEFINED = (
    *("Add", "Sub", "Mul", "TrueDiv", "Neg", "Abs", "Sqr", "Exp", "Expm1", "Sigmoid", "Softplus"),
    *("Sin", "Cos", "Tanh", "Erf", "Erfc", "Maximum", "Minimum", "Clip", "Switch", "Second"),
    *("Cast", "Identity", "Floor", "Ceil", "Reciprocal", "Mod", "IntDiv", "Sign", "ArcTan"),
)


def is_non_negative(x: Tensor, known: Collection[Tensor] = ()) -> bool:
    if x in known or isinstance(x, pt.TensorConstant) or x.owner is None:
        return x in known or (isinstance(x, pt.TensorConstant) and bool(np.all(x.data >= 0)))
    op, inputs = x.owner.op, x.owner.inputs
    name = library_name(getattr(op, "scalar_op", op))
    if name == "UniformRV":
        return is_non_negative(op.dist_params(x.owner)[0], known)
    if is_random(x):
        return getattr(_default_transform(op, x), "name", None) in ("log", "logodds", "simplex")
    if ("Subtensor" in name and "Inc" not in name) or name == "Pow":
        return is_non_negative(inputs[0], known)
    return name in _NEVER_NEGATIVE or (
        name in _KEEPS_SIGN and all(is_non_negative(part, known) for part in inputs)
    )


def may_be_nan(x: Tensor, known: Collection[Tensor]) -> bool:
    """`known` has the placeholders that are never negative."""
    for node in (
        y.owner for y in ancestors([x]) if y.owner and getattr(y, "dtype", "") == "float64"
    ):
        if library_name(node.op) != "Elemwise":
            continue
        name = library_name(node.op.scalar_op)
        is_safe = name in _NEEDS_POSITIVE and is_non_negative(node.inputs[0], known)
        if name not in _DEFINED and not is_safe:
            return True
    return False
