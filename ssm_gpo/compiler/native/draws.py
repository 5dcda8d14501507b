"""The primitive distributions on lanes. Rejection loops run until every lane has a draw."""

import math
from collections.abc import Callable

from ssm_gpo.compiler.native import counts
from ssm_gpo.compiler.native.functions import FUNCTIONS, exp, log, minimum, ndtri
from ssm_gpo.compiler.native.lanes import (
    INTEGERS,
    MASK,
    Function,
    Lanes,
    literal,
    routine,
)

# SplitMix64 (Steele, Lea and Flood 2014) hashes a counter, so its lanes are independent work.
INCREMENT, MIXERS = 0x9E3779B97F4A7C15, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
# Outside these concentrations a von Mises distribution is uniform, or normal, to eight digits.
_UNIFORM_CONCENTRATION, _NORMAL_CONCENTRATION = 1e-8, 1e7


def random_bits(function: Function) -> Lanes:
    counter, width = function.load_scalar("i64", "%random"), function.module.width
    advanced = function.scalar(f"add i64 {counter}, {literal(width * INCREMENT, 'i64')}")
    function.write(f"store i64 {advanced}, ptr %random")
    steps = ", ".join(f"i64 {literal((i + 1) * INCREMENT, 'i64')}" for i in range(width))
    z = function.splat(counter, INTEGERS) + Lanes(function, f"<{steps}>", INTEGERS)
    z = (z ^ (z >> 30)) * MIXERS[0]
    z = (z ^ (z >> 27)) * MIXERS[1]
    return z ^ (z >> 31)


def to_uniform(bits: Lanes) -> Lanes:
    """Strictly between 0 and 1, and symmetric about 1/2."""
    return ((bits >> 12) | 1023 << 52).reinterpret() - (1 - 2.0**-53)


def uniform(function: Function) -> Lanes:
    return to_uniform(random_bits(function))


def _by_rejection(wanted: Lanes, attempt: Callable[[Lanes], tuple[Lanes, Lanes]]) -> Lanes:
    function = wanted.function
    result, is_open = function.variable(0.0), function.variable(wanted)
    with function.loop(lambda: is_open.get().any()):
        candidate, accepted = attempt(is_open.get())
        result.set(candidate, where=is_open.get())
        is_open.set(is_open.get() & ~accepted)
    return result.get()


@routine(inline=False)
def gamma(shape: Lanes) -> Lanes:
    """Marsaglia and Tsang (2000)."""
    function, is_small = shape.function, shape < 1.0
    d = is_small.select(shape + 1.0, shape) - 1 / 3
    c = 1.0 / (3.0 * d.intrinsic("sqrt"))

    def attempt(is_open: Lanes) -> tuple[Lanes, Lanes]:
        z, u = ndtri(uniform(function)), uniform(function)
        root, square = 1.0 + c * z, z * z
        v = root * root * root
        # By the remainder of log's series. For a large shape it settles nearly every lane.
        is_below = function.variable((1.0 - u) * 108.0 * d * minimum(root, 1.0) > square * square)
        with function.if_any(is_open & ~is_below.get()):
            is_below.set(is_below.get() | (log(u) < 0.5 * square + d * (1.0 - v + log(v))))
        return d * v, is_below.get()

    result = function.variable(_by_rejection(function.constant(True, MASK), attempt))
    with function.if_any(is_small):
        result.set(result.get() * exp(log(uniform(function)) / shape), where=is_small)
    return result.get()


@routine(inline=False)
def von_mises(concentration: Lanes) -> Lanes:
    """About zero. Best and Fisher (1979), with a wrapped Cauchy envelope."""
    function, is_normal = concentration.function, concentration > _NORMAL_CONCENTRATION
    kappa = FUNCTIONS["max"](concentration, _UNIFORM_CONCENTRATION)
    # Their (1 + rho^2) / (2 rho), in a form that does not cancel.
    r = (1.0 + (1.0 + 4.0 * kappa * kappa).intrinsic("sqrt")) / (2.0 * kappa)

    def attempt(_: Lanes) -> tuple[Lanes, Lanes]:
        z = FUNCTIONS["cos"](math.pi * uniform(function))
        cosine = (1.0 + r * z) / (r + z)
        c = kappa * (r - cosine)
        return cosine, (log(c / uniform(function)) + 1.0 >= c) & (abs(cosine) <= 1.0)

    angle, u = FUNCTIONS["acos"](_by_rejection(~is_normal, attempt)), uniform(function)
    return is_normal.select(ndtri(u) / kappa.intrinsic("sqrt"), (u < 0.5).select(-angle, angle))


SAMPLERS: dict[str, Callable[..., Lanes]] = {
    "uniform": uniform,
    "normal": lambda function: ndtri(uniform(function)),
    "gamma": lambda _, shape: gamma(shape),
    "von_mises": lambda _, concentration: von_mises(concentration),
    "poisson": lambda function, mean: counts.poisson(uniform(function), mean),
    "binomial": lambda function, n, p: counts.binomial(uniform(function), n, p),
}
