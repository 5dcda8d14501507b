"""What each elementwise operation means, as a NumPy function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ssm_gpo._types import Array


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _logerfc(x: Array) -> Array:
    return np.where(x > 1.0, np.log(special.erfcx(x)) - x * x, np.log(special.erfc(x)))


def _bitwise(ufunc: np.ufunc) -> Callable[..., Array]:
    return lambda *xs: ufunc(*(np.asarray(x).astype(np.int64) for x in xs)).astype(float)


# These give booleans.
PREDICATES: dict[str, Any] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "isnan": np.isnan,
    "isinf": np.isinf,
}
# These take booleans too.
LOGICAL: dict[str, Any] = {
    "and": np.logical_and,
    "or": np.logical_or,
    "xor": np.logical_xor,
    "not": np.logical_not,
}
# Both backends call SciPy for these, by the same names.
SPECIAL = (
    *("erfinv", "erfcinv", "log_ndtr", "ndtri_exp", "owens_t", "gamma", "psi", "hyp2f1"),
    *("gammainc", "gammaincc", "gammaincinv", "gammainccinv", "betainc", "betaincinv"),
    *("i0", "i1", "i0e", "i1e", "iv", "ive", "j0", "j1", "jv", "kve"),
)
ARITHMETIC: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "square": np.square,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "max": np.maximum,
    "min": np.minimum,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "rint": np.rint,
    "mod": np.mod,
    "floordiv": np.floor_divide,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "log1mexp": _log1mexp,
    "sigmoid": special.expit,
    "softplus": lambda x: np.logaddexp(0.0, x),
    "gammaln": special.gammaln,
    "erf": special.erf,
    "erfc": special.erfc,
    "erfcx": special.erfcx,
    "logerfc": _logerfc,
    # For drawing only: the kernel's has single precision.
    "ndtri": special.ndtri,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    **{name: getattr(special, name) for name in SPECIAL},
    "bitwise_and": _bitwise(np.bitwise_and),
    "bitwise_or": _bitwise(np.bitwise_or),
    "bitwise_xor": _bitwise(np.bitwise_xor),
    "bitwise_not": _bitwise(np.invert),
}
FUNCTIONS: dict[str, Any] = {
    **PREDICATES,
    **LOGICAL,
    **ARITHMETIC,
    "where": np.where,
    "float": lambda x: x * 1.0,
}
