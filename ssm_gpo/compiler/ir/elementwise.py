"""Each elementwise operation: what it means, as a NumPy function, and its partial derivatives.

A partial derivative is a function `(f, y, *arguments)` of graph nodes, where `y` is the result and
`f.exp(x)` applies an operation of this table. It gives a node or a number. A boolean stands for
one or zero. At a kink, the derivative is the one that PyTensor takes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ssm_gpo._types import Array

Partial = Callable[..., Any]

_ERF_SLOPE, _ROOT_TWO_PI = 2 / math.sqrt(math.pi), math.sqrt(2 * math.pi)
# From here on, seven terms of trigamma's asymptotic series give it to the last digit.
_TRIGAMMA_START, _BERNOULLI = 10, special.bernoulli(14)[2::2].tolist()
# A five-point difference with this step, in the argument's own scale, is good to about 1e-11.
_STEP = 1e-3


class Operation:
    """`partials` has one for each argument, or None for zero. A step function has none at all."""

    def __init__(self, function: Any, *partials: Partial | None) -> None:
        self.function, self._partials = function, partials

    def partial(self, index: int) -> Partial | None:
        return self._partials[index] if self._partials else None


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _logerfc(x: Array) -> Array:
    return np.where(x > 1.0, np.log(special.erfcx(x)) - x * x, np.log(special.erfc(x)))


def _bitwise(ufunc: np.ufunc) -> Callable[..., Array]:
    return lambda *xs: ufunc(*(np.asarray(x).astype(np.int64) for x in xs)).astype(float)


def has_nan(x: Array) -> bool:
    return math.isnan(x) if x.ndim == 0 else bool(np.count_nonzero(np.isnan(x)))


def _strong_mul(a: Array, b: Array) -> Array:
    """A product that is zero if either factor is, even if the other is infinite or NaN.

    The chain rule multiplies in this way, so that a branch that is not taken adds nothing.
    """
    product = a * b
    return np.where((a == 0) | (b == 0), 0.0, product) if has_nan(product) else product


def _power_by_base(f: Any, _y: Any, base: Any, exponent: Any) -> Any:
    if exponent.equals(2):
        return exponent * base
    return f.strong_mul(exponent, f.pow(base, exponent - 1.0))


def _trigamma(f: Any, _y: Any, x: Any) -> Any:
    """By reflection, recurrence and the asymptotic series (DLMF 5.15.6, 5.15.5 and 5.15.8)."""
    is_reflected = x < 0.0
    z = f.where(is_reflected, 1.0 - x, x)
    inverse = 1.0 / (z + _TRIGAMMA_START)
    series: Any = 0.0
    for coefficient in reversed(_BERNOULLI):
        series = (series + coefficient) * f.square(inverse)
    value = inverse * (1.0 + 0.5 * inverse + series)
    for k in reversed(range(_TRIGAMMA_START)):
        value = value + 1.0 / f.square(z + k)
    return f.where(is_reflected, f.square(np.pi / f.sin(np.pi * (x - f.rint(x)))) - value, value)


def _gamma_density(f: Any, a: Any, x: Any) -> Any:
    return f.exp(f.strong_mul(a - 1.0, f.log(x)) - x - f.gammaln(a))


def _beta_density(f: Any, a: Any, b: Any, x: Any) -> Any:
    log_beta = f.gammaln(a) + f.gammaln(b) - f.gammaln(a + b)
    return f.exp(f.strong_mul(a - 1.0, f.log(x)) + f.strong_mul(b - 1.0, f.log1p(-x)) - log_beta)


def _by_differences(name: str, index: int, *, is_shape: bool = False) -> Partial:
    """For an argument with no derivative in closed form, such as a Bessel function's order.

    A shape is positive, and its distribution changes over the lesser of it and its square root.
    """

    def partial(f: Any, _y: Any, *arguments: Any) -> Any:
        x = arguments[index]
        step = _STEP * f.min(x, f.sqrt(x)) if is_shape else _STEP

        def at(steps: int) -> Any:
            return getattr(f, name)(*arguments[:index], x + steps * step, *arguments[index + 1 :])

        return (8.0 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12.0 * step)

    return partial


def _by_shape(name: str, index: int = 0) -> Partial:
    return _by_differences(name, index, is_shape=True)


# These give booleans.
PREDICATES = {
    "lt": Operation(np.less),
    "le": Operation(np.less_equal),
    "gt": Operation(np.greater),
    "ge": Operation(np.greater_equal),
    "eq": Operation(np.equal),
    "ne": Operation(np.not_equal),
    "isnan": Operation(np.isnan),
    "isinf": Operation(np.isinf),
}
# These take booleans too.
LOGICAL = {
    "and": Operation(np.logical_and),
    "or": Operation(np.logical_or),
    "xor": Operation(np.logical_xor),
    "not": Operation(np.logical_not),
}
# Both backends call SciPy for these, by the same names.
SPECIAL = {
    "erfinv": Operation(special.erfinv, lambda f, y, x: f.exp(y * y) / _ERF_SLOPE),
    "erfcinv": Operation(special.erfcinv, lambda f, y, x: f.exp(y * y) / -_ERF_SLOPE),
    "log_ndtr": Operation(
        special.log_ndtr, lambda f, y, x: (2 / _ROOT_TWO_PI) / f.erfcx(x * -math.sqrt(0.5))
    ),
    "ndtri_exp": Operation(
        special.ndtri_exp, lambda f, y, x: (_ROOT_TWO_PI / 2) * f.erfcx(y * -math.sqrt(0.5))
    ),
    "owens_t": Operation(
        special.owens_t,
        lambda f, y, h, a: f.exp(-0.5 * h * h) * f.erf(a * h / math.sqrt(2)) / (-2 * _ROOT_TWO_PI),
        lambda f, y, h, a: f.exp(-0.5 * h * h * (1.0 + a * a)) / (2 * np.pi * (1.0 + a * a)),
    ),
    "gamma": Operation(special.gamma, lambda f, y, x: y * f.psi(x)),
    "psi": Operation(special.psi, _trigamma),
    "hyp2f1": Operation(
        special.hyp2f1,
        *(_by_differences("hyp2f1", index) for index in range(3)),
        lambda f, y, a, b, c, x: a * b / c * f.hyp2f1(a + 1.0, b + 1.0, c + 1.0, x),
    ),
    "gammainc": Operation(
        special.gammainc, _by_shape("gammainc"), lambda f, y, a, x: _gamma_density(f, a, x)
    ),
    "gammaincc": Operation(
        special.gammaincc, _by_shape("gammaincc"), lambda f, y, a, x: -_gamma_density(f, a, x)
    ),
    "gammaincinv": Operation(
        special.gammaincinv,
        _by_shape("gammaincinv"),
        lambda f, y, a, p: 1.0 / _gamma_density(f, a, y),
    ),
    "gammainccinv": Operation(
        special.gammainccinv,
        _by_shape("gammainccinv"),
        lambda f, y, a, p: -1.0 / _gamma_density(f, a, y),
    ),
    "betainc": Operation(
        special.betainc,
        *(_by_shape("betainc", index) for index in range(2)),
        lambda f, y, a, b, x: _beta_density(f, a, b, x),
    ),
    "betaincinv": Operation(
        special.betaincinv,
        *(_by_shape("betaincinv", index) for index in range(2)),
        lambda f, y, a, b, p: 1.0 / _beta_density(f, a, b, y),
    ),
    "i0": Operation(special.i0, lambda f, y, x: f.i1(x)),
    "i1": Operation(special.i1, lambda f, y, x: 0.5 * (f.i0(x) + f.iv(2.0, x))),
    "i0e": Operation(special.i0e, lambda f, y, x: f.i1e(x) - f.sign(x) * y),
    "i1e": Operation(special.i1e, lambda f, y, x: 0.5 * (f.i0e(x) + f.ive(2.0, x)) - f.sign(x) * y),
    "iv": Operation(
        special.iv,
        _by_differences("iv", 0),
        lambda f, y, v, x: 0.5 * (f.iv(v - 1.0, x) + f.iv(v + 1.0, x)),
    ),
    "ive": Operation(
        special.ive,
        _by_differences("ive", 0),
        lambda f, y, v, x: 0.5 * (f.ive(v - 1.0, x) + f.ive(v + 1.0, x)) - f.sign(x) * y,
    ),
    "j0": Operation(special.j0, lambda f, y, x: -f.j1(x)),
    "j1": Operation(special.j1, lambda f, y, x: 0.5 * (f.j0(x) - f.jv(2.0, x))),
    "jv": Operation(
        special.jv,
        _by_differences("jv", 0),
        lambda f, y, v, x: 0.5 * (f.jv(v - 1.0, x) - f.jv(v + 1.0, x)),
    ),
    "kve": Operation(
        special.kve,
        _by_differences("kve", 0),
        lambda f, y, v, x: y - 0.5 * (f.kve(v - 1.0, x) + f.kve(v + 1.0, x)),
    ),
}
ARITHMETIC = {
    "add": Operation(np.add, lambda f, y, a, b: 1.0, lambda f, y, a, b: 1.0),
    "sub": Operation(np.subtract, lambda f, y, a, b: 1.0, lambda f, y, a, b: -1.0),
    "mul": Operation(np.multiply, lambda f, y, a, b: b, lambda f, y, a, b: a),
    "strong_mul": Operation(_strong_mul, lambda f, y, a, b: b, lambda f, y, a, b: a),
    "div": Operation(np.divide, lambda f, y, a, b: 1.0 / b, lambda f, y, a, b: y / -b),
    "neg": Operation(np.negative, lambda f, y, x: -1.0),
    "pow": Operation(np.power, _power_by_base, lambda f, y, a, b: f.strong_mul(y, f.log(a))),
    "square": Operation(np.square, lambda f, y, x: 2.0 * x),
    "sqrt": Operation(np.sqrt, lambda f, y, x: 0.5 / y),
    "abs": Operation(np.abs, lambda f, y, x: f.sign(x)),
    "sign": Operation(np.sign),
    "max": Operation(np.maximum, lambda f, y, a, b: a >= b, lambda f, y, a, b: a < b),
    "min": Operation(np.minimum, lambda f, y, a, b: a <= b, lambda f, y, a, b: a > b),
    "floor": Operation(np.floor),
    "ceil": Operation(np.ceil),
    "trunc": Operation(np.trunc),
    "rint": Operation(np.rint),
    "mod": Operation(np.mod, lambda f, y, a, b: 1.0, lambda f, y, a, b: -f.floordiv(a, b)),
    "floordiv": Operation(np.floor_divide),
    "exp": Operation(np.exp, lambda f, y, x: y),
    "expm1": Operation(np.expm1, lambda f, y, x: f.exp(x)),
    "log": Operation(np.log, lambda f, y, x: 1.0 / x),
    "log2": Operation(np.log2, lambda f, y, x: (1 / math.log(2)) / x),
    "log10": Operation(np.log10, lambda f, y, x: (1 / math.log(10)) / x),
    "log1p": Operation(np.log1p, lambda f, y, x: 1.0 / (1.0 + x)),
    "log1mexp": Operation(_log1mexp, lambda f, y, x: -f.exp(x - y)),
    "sigmoid": Operation(special.expit, lambda f, y, x: y * f.sigmoid(-x)),
    "softplus": Operation(lambda x: np.logaddexp(0.0, x), lambda f, y, x: f.sigmoid(x)),
    "gammaln": Operation(special.gammaln, lambda f, y, x: f.psi(x)),
    "erf": Operation(special.erf, lambda f, y, x: _ERF_SLOPE * f.exp(-x * x)),
    "erfc": Operation(special.erfc, lambda f, y, x: -_ERF_SLOPE * f.exp(-x * x)),
    "erfcx": Operation(special.erfcx, lambda f, y, x: 2.0 * x * y - _ERF_SLOPE),
    "logerfc": Operation(_logerfc, lambda f, y, x: -_ERF_SLOPE / f.erfcx(x)),
    # For drawing only: the kernel's has single precision.
    "ndtri": Operation(special.ndtri, lambda f, y, x: _ROOT_TWO_PI * f.exp(0.5 * y * y)),
    "sin": Operation(np.sin, lambda f, y, x: f.cos(x)),
    "cos": Operation(np.cos, lambda f, y, x: -f.sin(x)),
    "tan": Operation(np.tan, lambda f, y, x: 1.0 + y * y),
    "tanh": Operation(np.tanh, lambda f, y, x: 4.0 * f.sigmoid(2.0 * x) * f.sigmoid(-2.0 * x)),
    "sinh": Operation(np.sinh, lambda f, y, x: f.cosh(x)),
    "cosh": Operation(np.cosh, lambda f, y, x: f.sinh(x)),
    "asin": Operation(np.arcsin, lambda f, y, x: 1.0 / f.sqrt(1.0 - x * x)),
    "acos": Operation(np.arccos, lambda f, y, x: -1.0 / f.sqrt(1.0 - x * x)),
    "atan": Operation(np.arctan, lambda f, y, x: 1.0 / (1.0 + x * x)),
    "atan2": Operation(
        np.arctan2, lambda f, y, a, b: b / (a * a + b * b), lambda f, y, a, b: -a / (a * a + b * b)
    ),
    "asinh": Operation(np.arcsinh, lambda f, y, x: 1.0 / f.sqrt(x * x + 1.0)),
    "acosh": Operation(np.arccosh, lambda f, y, x: 1.0 / f.sqrt(x * x - 1.0)),
    "atanh": Operation(np.arctanh, lambda f, y, x: 1.0 / (1.0 - x * x)),
    **SPECIAL,
    "bitwise_and": Operation(_bitwise(np.bitwise_and)),
    "bitwise_or": Operation(_bitwise(np.bitwise_or)),
    "bitwise_xor": Operation(_bitwise(np.bitwise_xor)),
    "bitwise_not": Operation(_bitwise(np.invert)),
}
OPERATIONS = {
    **PREDICATES,
    **LOGICAL,
    **ARITHMETIC,
    "where": Operation(np.where, None, lambda f, y, c, a, b: c, lambda f, y, c, a, b: ~c),
    "float": Operation(lambda x: x * 1.0),
}
FUNCTIONS: dict[str, Any] = {name: operation.function for name, operation in OPERATIONS.items()}
