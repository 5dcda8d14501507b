"""Elementwise functions on lanes. libm has no vector forms, so the common ones are written here."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from scipy import special

from ssm_gpo.compiler.ir.elementwise import SPECIAL
from ssm_gpo.compiler.native.external import from_libm, from_scipy
from ssm_gpo.compiler.native.lanes import FLOATS, INTEGERS, SINGLES, Lanes, routine

# Adding this rounds a float to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
# ln 2 in two parts. The first is short, so its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.121944400546905827679e-4
_EXPM1_SERIES = [1 / math.factorial(k + 1) for k in range(13)]
_ATANH_SERIES = [2 / k for k in range(1, 21, 2)]
_STIRLING_SERIES = [special.bernoulli(2 * k)[-1] / (2 * k * (2 * k - 1)) for k in range(1, 8)]
# The normal quantile is a smooth function of w = -log(4u(1 - u)) below this, and of sqrt(w) above.
_CENTRAL_LIMIT, _TAIL_LIMIT = 6.25, 6.1**2
# From here on, Stirling's series has converged to the last digit.
STIRLING_START = 8.0
# From here on, erfc is about to underflow, and its asymptotic series has converged.
_ERFC_TAIL = 25.0
# The relative error of exp(y log x), where that is finite, is below this.
_POWER_ERROR = 1e-12


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Lowest power first. Even and odd powers are two chains, which halves the latency."""

    def horner(part: Sequence[float]) -> Lanes:
        result = x.function.constant(part[-1], x.kind)
        for coefficient in part[-2::-1]:
            result = result.intrinsic("fmuladd", square, coefficient)
        return result

    square = x * x
    return horner(coefficients[1::2]).intrinsic("fmuladd", x, horner(coefficients[::2]))


def maximum(a: Lanes, b: Lanes | float) -> Lanes:
    return ((a > b) | a.unequal(a)).select(a, b)


def minimum(a: Lanes, b: Lanes | float) -> Lanes:
    return ((a < b) | a.unequal(a)).select(a, b)


def _power_of_two(k: Lanes) -> Lanes:
    return ((k + (_ROUNDER + 1023)).reinterpret() << 52).reinterpret()


@routine(inline=True)
def exp(x: Lanes) -> Lanes:
    x = (x < -746.0).select(-746.0, (x > 710.0).select(710.0, x))
    k = x.intrinsic("fmuladd", 1 / math.log(2), _ROUNDER) - _ROUNDER
    r = k.intrinsic("fmuladd", -_LN2_LOW, k.intrinsic("fmuladd", -_LN2_HIGH, x))
    # In two halves, so that overflow and gradual underflow happen by themselves.
    half = k.intrinsic("fmuladd", 0.5, _ROUNDER) - _ROUNDER
    return polynomial(r, [1.0, *_EXPM1_SERIES[:-1]]) * _power_of_two(half) * _power_of_two(k - half)


@routine(inline=True)
def log(x: Lanes) -> Lanes:
    is_subnormal = x < np.finfo(float).tiny
    bits = is_subnormal.select(x * 2.0**54, x).reinterpret()
    one, root_half, rounder = np.array([1.0, 0.5**0.5, _ROUNDER]).view(np.int64).tolist()
    # x is 2^k times a mantissa between the roots of 1/2 and 2.
    biased = (bits + (one - root_half)) >> 52
    mantissa = (bits + one - (biased << 52)).reinterpret()
    k = (biased + rounder).reinterpret() - is_subnormal.select(_ROUNDER + 1077, _ROUNDER + 1023)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    value = k.intrinsic("fmuladd", math.log(2), s * polynomial(s * s, _ATANH_SERIES))
    value = (x < np.inf).select(value, x)
    return (x > 0.0).select(value, x.equal(0.0).select(-np.inf, np.nan))


@routine(inline=True)
def log1p(x: Lanes) -> Lanes:
    u = x + 1.0
    return log(u) + ((u > 0.0) & (u < np.inf)).select((x - (u - 1.0)) / u, 0.0)


@routine(inline=True)
def expm1(x: Lanes) -> Lanes:
    return (abs(x) < 0.35).select(x * polynomial(x, _EXPM1_SERIES), exp(x) - 1.0)


def is_whole(x: Lanes) -> Lanes:
    return x.equal(x.intrinsic("floor"))


@routine(inline=False)
def power(x: Lanes, y: Lanes) -> Lanes:
    """exp(y log x), and libm's own answer wherever that may be a round number or a special one."""
    value = exp(y * log(x))
    margin, short = _POWER_ERROR * value, value.convert("fptrunc", SINGLES).convert("fpext", FLOATS)
    is_ordinary = (abs(value - value.intrinsic("rint")) > margin) & (abs(value - short) > margin)
    # Counts are often 0 or 1, and those need no second look.
    is_settled = ((is_ordinary & ~is_whole(y)) | x.equal(0.0) & (y > 0.0)) | x.equal(1.0)
    result = x.function.variable(x.equal(1.0).select(1.0, value))
    with x.function.if_any(~is_settled):
        result.set(from_libm("pow")(x, y), where=~is_settled)
    return result.get()


def stirling_remainder(x: Lanes) -> Lanes:
    """gammaln(x) less (x - 1/2) (log x - 1), from STIRLING_START on."""
    return polynomial(1.0 / (x * x), _STIRLING_SERIES) / x + (math.log(2 * math.pi) - 1) / 2


@routine(inline=False)
def gammaln(x: Lanes) -> Lanes:
    """Stirling's series, after a shift to where it has converged."""
    is_small = x < STIRLING_START
    shifts = [x + float(k) for k in range(1, int(STIRLING_START))]
    product, y = functools.reduce(operator.mul, shifts, x), is_small.select(x + STIRLING_START, x)
    value = (y - 0.5) * (log(y) - 1.0) + stirling_remainder(y) - log(is_small.select(product, 1.0))
    value = (x.equal(1.0) | x.equal(2.0)).select(0.0, value)
    result = x.function.variable((x <= 0.0).select(np.inf, value))
    is_reflected = (x < 0.0) & ~is_whole(x)
    with x.function.if_any(is_reflected):
        result.set(from_libm("lgamma")(x), where=is_reflected)
    return x.equal(-np.inf).select(x, result.get())


def _erfcx_tail(x: Lanes) -> Lanes:
    series = [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(8)]
    return polynomial(0.5 / (x * x), series) / (x * math.sqrt(math.pi))


@routine(inline=False)
def erfcx(x: Lanes) -> Lanes:
    return (x > _ERFC_TAIL).select(_erfcx_tail(x), exp(x * x) * from_libm("erfc")(x))


@routine(inline=False)
def logerfc(x: Lanes) -> Lanes:
    is_far = x > _ERFC_TAIL
    return log(is_far.select(_erfcx_tail(x), from_libm("erfc")(x))) - is_far.select(x * x, 0.0)


def _negative_log_single(x: Lanes) -> Lanes:
    one, root_half = (int(np.float32(value).view(np.int32)) for value in (1.0, 0.5**0.5))
    k = 127 - ((x.reinterpret() + (one - root_half)) >> 23)
    mantissa = (x.reinterpret() + (k << 23)).reinterpret()
    s = (1.0 - mantissa) / (1.0 + mantissa)
    series = s * polynomial(s * s, _ATANH_SERIES[:4])
    return k.convert("sitofp", SINGLES).intrinsic("fmuladd", math.log(2), series)


def weight(log_weight: Lanes) -> Lanes:
    """exp, in single precision, of a log-weight that is relative to the largest.

    The error is below 1e-6 of the largest weight. Below 1e-34 of it, a weight counts as zero in
    this step's sum, and its log-weight is kept for the next.
    """
    x = log_weight.convert("fptrunc", SINGLES)
    matters, rounder = x > -80.0, 1.5 * 2.0**23 + 127
    x = matters.select(x, 0.0)
    biased = x.intrinsic("fmuladd", 1 / math.log(2), rounder)
    r = (biased - rounder).intrinsic("fmuladd", -math.log(2), x)
    value = polynomial(r, [1.0, *_EXPM1_SERIES[:6]]) * (biased.reinterpret() << 23).reinterpret()
    return matters.select(value, 0.0).convert("fpext", FLOATS)


@functools.cache
def _quantile_series(is_tail: bool) -> tuple[list[float], float, float]:
    """Interpolate SciPy's quantile over u - 1/2, in the variables of Giles (2011)."""

    def ratio(variable: np.ndarray) -> np.ndarray:
        w = variable**2 if is_tail else variable
        distance = np.sqrt(-np.expm1(-w)) / 2
        return -special.ndtri(np.exp(-w) / (2 + 4 * distance)) / distance

    low, high = np.sqrt([_CENTRAL_LIMIT, _TAIL_LIMIT]) if is_tail else (0.0, _CENTRAL_LIMIT)
    series = Chebyshev.interpolate(ratio, 11 if is_tail else 9, domain=[low, high])
    return list(chebyshev.cheb2poly(series.coef)), 2 / (high - low), -(high + low) / (high - low)


@routine(inline=True)
def ndtri(u: Lanes) -> Lanes:
    """The normal quantile, for u between 2^-53 and 1 - 2^-53 as the generator gives it.

    Its relative error is 1e-6 at most, far below what any sample could show. That lets it
    be done in single precision, at twice the width and half the degree.
    """

    def ratio(variable: Lanes, is_tail: bool) -> Lanes:
        coefficients, scale, shift = _quantile_series(is_tail)
        return polynomial(variable.intrinsic("fmuladd", scale, shift), coefficients)

    w = _negative_log_single((4.0 * u * (1.0 - u)).convert("fptrunc", SINGLES))
    result = u.function.variable(ratio(w, False))
    with u.function.if_any(w > _CENTRAL_LIMIT):
        result.set(ratio(w.intrinsic("sqrt"), True), where=w > _CENTRAL_LIMIT)
    return (u - 0.5) * result.get().convert("fpext", FLOATS)


def _truncated_remainder(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    """C's remainder, and where Python's differs from it because it takes the sign of `b`."""
    rest = a.remainder(b)
    return rest, rest.unequal(0.0) & ((rest < 0.0) ^ (b < 0.0))


def _modulo(a: Lanes, b: Lanes) -> Lanes:
    rest, is_wrapped = _truncated_remainder(a, b)
    return rest.equal(0.0).select(rest.intrinsic("copysign", b), is_wrapped.select(rest + b, rest))


def _floor_divide(a: Lanes, b: Lanes) -> Lanes:
    rest, is_wrapped = _truncated_remainder(a, b)
    quotient = ((a - rest) / b - is_wrapped.select(1.0, 0.0)).intrinsic("rint")
    return b.equal(0.0).select(a / b, quotient.intrinsic("copysign", a / b))


def _bitwise(combine: Callable[..., Lanes]) -> Callable[..., Lanes]:
    def call(*arguments: Lanes) -> Lanes:
        # `freeze` makes a NaN, in a particle that is already discarded, some integer.
        integers = (
            x.function.lanes(f"freeze {x.convert('fptosi', INTEGERS)}", INTEGERS) for x in arguments
        )
        return combine(*integers).convert("sitofp", FLOATS)

    return call


_LOGICAL: dict[str, Callable[..., Lanes]] = {
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
}
_LIBM = (
    *("erf", "erfc", "log2", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)

FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "neg", "abs", "lt", "le", "gt", "ge")
    },
    **{
        name: operator.methodcaller("intrinsic", name)
        for name in ("sqrt", "floor", "ceil", "trunc", "rint")
    },
    **{name: from_libm(name) for name in _LIBM},
    **{name: from_scipy(name) for name in SPECIAL},
    **_LOGICAL,
    **{f"bitwise_{name}": _bitwise(combine) for name, combine in _LOGICAL.items()},
    "strong_mul": lambda a, b: (a.equal(0.0) | b.equal(0.0)).select(0.0, a * b),
    "div": operator.truediv,
    "eq": Lanes.equal,
    "ne": Lanes.unequal,
    "where": Lanes.select,
    "float": lambda mask: mask.select(1.0, 0.0),
    "isnan": lambda x: x.unequal(x),
    "isinf": lambda x: abs(x).equal(np.inf),
    "square": lambda x: x * x,
    "sign": lambda x: (x > 0.0).select(1.0, (x < 0.0).select(-1.0, abs(x))),
    "max": maximum,
    "min": minimum,
    "mod": _modulo,
    "floordiv": _floor_divide,
    "pow": power,
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "log1mexp": lambda x: (x < -math.log(2)).select(log1p(-exp(x)), log(-expm1(x))),
    "sigmoid": lambda x: 1.0 / (1.0 + exp(-x)),
    "softplus": lambda x: maximum(x, 0.0) + log1p(exp(-abs(x))),
    "gammaln": gammaln,
    "erfcx": erfcx,
    "logerfc": logerfc,
    "ndtri": ndtri,
}
