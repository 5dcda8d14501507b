"""Whether a random variable's draws have a density, read from the graph that makes them."""

from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from ssm_gpo._compat import inlined
from ssm_gpo._types import Tensor
from ssm_gpo.spec.graphs.questions import is_custom, is_discrete, is_random, library_name

_POINT_MASSES = ("CensoredRV", "DiracDeltaRV")
_FLATTENING = (
    "Floor",
    "Ceil",
    "Trunc",
    "RoundHalfToEven",
    "RoundHalfAwayFromZero",
    "Sign",
    "IntDiv",
)
# Their result is one of their inputs, so each of those needs a density.
_CHOOSING = ("Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Join", "MakeVector")


def has_density(x: Tensor) -> bool:
    if x.owner is None or not hasattr(x, "dtype") or is_discrete(x):
        return False
    op, inputs = x.owner.op, x.owner.inputs
    name = library_name(getattr(op, "scalar_op", op))
    if isinstance(op, RandomVariable):
        return True
    if name in (*_POINT_MASSES, *_FLATTENING):
        return False
    if is_custom(op):
        return has_density(inlined(x.owner)[x.index])
    if is_random(x):
        return all(has_density(part) for part in inputs if is_random(part))
    if name == "Scan":
        return all(
            has_density(y) for y in op.inner_outputs if getattr(y, "dtype", "").startswith("f")
        )
    if name in ("Switch", "IfElse", "Second"):
        return all(map(has_density, inputs[1:]))
    if name in _CHOOSING:
        return all(has_density(part) for part in inputs if not (name == "Join" and not part.ndim))
    dense = list(map(has_density, inputs))
    # A factor that is drawn, or compared, may be zero.
    others = [part for part, is_dense in zip(inputs, dense, strict=True) if not is_dense]
    return any(dense) and not (name == "Mul" and any(map(is_random, ancestors(others))))
