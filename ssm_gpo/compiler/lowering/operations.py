"""Rules for PyTensor's deterministic operations. Each returns None where it does not apply."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir import algebra
from ssm_gpo.compiler.ir.algebra import where
from ssm_gpo.compiler.ir.elementwise import SPECIAL
from ssm_gpo.compiler.ir.graph import Call, Node, apply, as_bool, as_float, constant, gather, make
from ssm_gpo.spec.graphs.checks import is_integer_check
from ssm_gpo.spec.graphs.questions import is_discrete, library_name, origin

_RENAMED = {
    "Add": "add", "Sub": "sub", "Mul": "mul", "TrueDiv": "div", "IntDiv": "floordiv", "Mod": "mod",
    "Neg": "neg", "Pow": "pow", "Sqr": "square", "Sqrt": "sqrt", "Abs": "abs", "Sign": "sign",
    "Maximum": "max", "ScalarMaximum": "max", "Minimum": "min", "ScalarMinimum": "min",
    "Floor": "floor", "Ceil": "ceil", "Trunc": "trunc", "RoundHalfToEven": "rint",
    "Exp": "exp", "Expm1": "expm1", "Log": "log", "Log1p": "log1p", "Log1mexp": "log1mexp",
    "Log2": "log2", "Log10": "log10", "ArcSinh": "asinh", "ArcCosh": "acosh", "ArcTanh": "atanh",
    "Sigmoid": "sigmoid", "Softplus": "softplus", "GammaLn": "gammaln",
    "Erf": "erf", "Erfc": "erfc", "Erfcx": "erfcx",
    "Sin": "sin", "Cos": "cos", "Tan": "tan", "Tanh": "tanh", "Sinh": "sinh", "Cosh": "cosh",
    "ArcSin": "asin", "ArcCos": "acos", "ArcTan": "atan", "ArcTan2": "atan2",
    "LT": "lt", "LE": "le", "GT": "gt", "GE": "ge", "EQ": "eq", "NEQ": "ne",
    "IsNan": "isnan", "IsInf": "isinf", "Switch": "where",
    "AND": "and", "OR": "or", "XOR": "xor", "Invert": "not",
}  # fmt: skip
_COMPOSED: dict[str, Callable[..., Node]] = {
    "Identity": lambda x: x,
    "Reciprocal": lambda x: 1.0 / x,
    # Not a minimum of a maximum: PyMC passes x itself for a bound that is absent.
    "Clip": lambda x, lower, upper: where(x < lower, lower, where(x > upper, upper, x)),
    "Deg2Rad": lambda x: x * (np.pi / 180),
    "Rad2Deg": lambda x: x * (180 / np.pi),
    "Exp2": lambda x: apply("pow", 2.0, x),
    "RoundHalfAwayFromZero": lambda x: apply("trunc", x + 0.5 * apply("sign", x)),
}


def _scalar_name(scalar_op: Any, output: Any) -> str | None:
    name = _RENAMED.get(library_name(scalar_op))
    if output.dtype == "bool":
        return {"add": "or", "mul": "and", "max": "or", "min": "and"}.get(name or "", name)
    return f"bitwise_{name}" if name in ("and", "or", "xor", "not") else name


def elementwise(scalar_op: Any, node: Any, inputs: list[Node]) -> Node | None:
    kind, name = library_name(scalar_op), _scalar_name(scalar_op, node.outputs[0])
    if name in ("add", "mul", "and", "or", "max", "min"):
        return functools.reduce(functools.partial(apply, name), inputs)
    if name in ("floordiv", "mod") and is_discrete(node.outputs[0]):
        return _integer_division(name, *inputs)
    if name is not None:
        return apply(name, *inputs)
    if kind in _COMPOSED:
        return _COMPOSED[kind](*inputs)
    if kind == "Cast":
        return _cast(inputs[0], node.inputs[0], np.dtype(node.outputs[0].dtype))
    return _library_function(scalar_op, node, inputs)


def _integer_division(name: str, a: Node, b: Node) -> Node:
    """By zero, PyTensor's integers give zero."""
    is_safe = b.op == "constant" and b.attribute.all()
    return apply(name, a, b) if is_safe else where(b, apply(name, a, b), 0.0)


def _cast(x: Node, source: Any, target: np.dtype[Any]) -> Node | None:
    if target.kind == "b":
        return as_bool(x)
    if target.kind == "c":
        return None
    is_cut = target.kind in "iu" and not is_discrete(source) and not is_integer_check(source)
    return apply("trunc", x) if is_cut else as_float(x)


def _library_function(scalar_op: Any, node: Any, inputs: list[Node]) -> Node | None:
    """Most other scalar operations name the NumPy or SciPy function that they stand for."""
    path, n_inputs, n_outputs = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    package, _, name = path.rpartition(".")
    ufunc = getattr({"scipy.special": special, "numpy": np, "": np}.get(package), name, None)
    if ufunc is None or (n_inputs, n_outputs) != (len(inputs), 1):
        return None
    if package == "scipy.special" and name in SPECIAL:
        return apply(name, *inputs)
    shape = np.broadcast_shapes(*(x.shape for x in inputs))
    arguments = [algebra.broadcast(as_float(x), shape) for x in inputs]

    def function(_rng: object, _n: object, *values: Array) -> Array:
        return np.asarray(ufunc(*values), dtype=float)

    call = Call(name, function, description=f"{name} {origin(node)}".strip())
    return make("call", arguments, call, shape)


def reduction(op: Any, node: Any, x: Node) -> Node | None:
    name = _scalar_name(op.scalar_op, node.outputs[0])
    if name in ("add", "mul", "max", "min", "and", "or"):
        return algebra.reduce(name, x, op.axis)
    return None


def _along(axis: int | None, function: Callable[[Node], Node], x: Node) -> Node:
    """Apply a shape-preserving function of the last axis to another one, or to all if None."""
    if axis is None:
        return algebra.reshape(function(algebra.flatten([x])), x.shape)
    result = function(gather([x], np.moveaxis(x.positions, axis, -1)))
    return gather([result], np.moveaxis(result.positions, -1, axis))


def _log_softmax(op: Any, x: Node) -> Node:
    return _along(op.axis, lambda y: y - algebra.logsumexp(y)[..., None], x)


def _cumulative(op: Any, x: Node) -> Node:
    x = algebra.flatten([x]) if op.axis is None else x
    return _along(op.axis, functools.partial(algebra.accumulate, op.mode), x)


def _argmax(op: Any, x: Node) -> Node | None:
    axes = tuple(range(x.ndim)) if op.axis is None else op.axis
    if len(axes) != 1:
        return None
    x = gather([x], np.moveaxis(x.positions, axes[0], -1))
    is_top = (x >= algebra.reduce("max", x)[..., None]) | apply("isnan", x)
    return algebra.reduce("min", where(is_top, np.arange(x.shape[-1]), np.inf))


def _search_sorted(op: Any, table: Node, x: Node, sorter: Node | None = None) -> Node | None:
    """By bisection: the number of entries that come before x."""
    if sorter is not None or table.size == 0:
        return None
    count = constant(np.zeros(x.shape))
    for bit in reversed(range(table.size.bit_length())):
        trial = count + 2.0**bit
        entry = algebra.take(table, apply("min", trial, table.size) - 1.0)
        is_after = entry >= x if op.side == "left" else entry > x
        count = where(is_after | (trial > table.size), count, trial)
    return count


def _allocate(_op: Any, *lengths: Node) -> Node | None:
    is_fixed = all(length.op == "constant" for length in lengths)
    return constant(np.zeros([int(n.attribute) for n in lengths])) if is_fixed else None


def _dot(_op: Any, a: Node, b: Node) -> Node | None:
    return algebra.matmul(a, b) if min(a.ndim, b.ndim) >= 2 else None


def _cholesky(op: Any, x: Node) -> Node:
    return (
        algebra.cholesky(x)
        if op.lower
        else algebra.transpose(algebra.cholesky(algebra.transpose(x)))
    )


def _solve_triangular(op: Any, a: Node, b: Node) -> Node | None:
    if not op.lower or op.unit_diagonal:
        return None
    return (
        algebra.solve_lower(a, b)
        if op.b_ndim == 2
        else algebra.solve_lower(a, b[..., None])[..., 0]
    )


# These work on trailing axes, so they serve the Blockwise form of the operation too.
MATRIX_RULES: dict[str, Callable[..., Node | None]] = {
    "Dot": _dot,
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
}
RULES: dict[str, Callable[..., Node | None]] = {
    **MATRIX_RULES,
    "Argmax": _argmax,
    "CumOp": _cumulative,
    "LogSoftmax": _log_softmax,
    "Softmax": lambda op, x: apply("exp", _log_softmax(op, x)),
    "SearchsortedOp": _search_sorted,
    "AllocEmpty": _allocate,
}
