"""The primitive distributions on lanes. Rejection loops run until every lane has a draw."""

import math
from collections.abc import Callable

from ssm_gpo.compiler.native.functions import (
    FUNCTIONS,
    STIRLING_START,
    exp,
    gammaln,
    log,
    log1p,
    ndtri,
    stirling_remainder,
)
from ssm_gpo.compiler.native.lanes import (
    INTEGERS,
    MASK,
    WIDTH,
    Function,
    Lanes,
    literal,
    routine,
)

# SplitMix64 (Steele, Lea and Flood 2014) hashes a counter, so its lanes are independent work.
INCREMENT, MIXERS = 0x9E3779B97F4A7C15, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
# Below this mean, walking up the CDF is faster than rejection.
_SMALL_MEAN = 30.0
# Beyond this a count with a small mean has no probability left, but rounding may hide that.
_LAST_COUNT = 120.0
# Above this shape a gamma draw is rejected once in 1e10, and the test is mostly rounding error.
_SURE_SHAPE = 1e9
# Outside these concentrations a von Mises distribution is uniform, or normal, to eight digits.
_UNIFORM_CONCENTRATION, _NORMAL_CONCENTRATION = 1e-8, 1e7


def random_bits(function: Function) -> Lanes:
    counter = function.load_scalar("i64", "%random")
    advanced = function.scalar(f"add i64 {counter}, {literal(WIDTH * INCREMENT, 'i64')}")
    function.write(f"store i64 {advanced}, ptr %random")
    steps = ", ".join(f"i64 {literal((i + 1) * INCREMENT, 'i64')}" for i in range(WIDTH))
    z = function.splat(counter, INTEGERS) + Lanes(function, f"<{steps}>", INTEGERS)
    z = (z ^ (z >> 30)) * MIXERS[0]
    z = (z ^ (z >> 27)) * MIXERS[1]
    return z ^ (z >> 31)


def to_uniform(bits: Lanes) -> Lanes:
    """Strictly between 0 and 1, and symmetric about 1/2."""
    return ((bits >> 12) | 1023 << 52).reinterpret() - (1 - 2.0**-53)


def uniform(function: Function) -> Lanes:
    return to_uniform(random_bits(function))


def _by_rejection(wanted: Lanes, attempt: Callable[[], tuple[Lanes, Lanes]]) -> Lanes:
    function = wanted.function
    result, is_open = function.variable(0.0), function.variable(wanted)
    with function.loop(lambda: is_open.get().any()):
        candidate, accepted = attempt()
        result.set(candidate, where=is_open.get())
        is_open.set(is_open.get() & ~accepted)
    return result.get()


def _by_inversion(wanted: Lanes, first: Lanes, ratio: Callable[[Lanes], Lanes]) -> Lanes:
    """A count from P(0) and the ratio P(k + 1) / P(k)."""
    function = wanted.function
    count, k, mass = function.variable(0.0), function.variable(0.0), function.variable(first)
    left = function.variable(wanted.select(uniform(function) - first, 0.0))
    with function.loop(lambda: ((left.get() > 0.0) & (k.get() < _LAST_COUNT)).any()):
        mass.set(mass.get() * ratio(k.get()))
        k.set(k.get() + 1.0)
        count.set(k.get(), where=(left.get() > 0.0) & (mass.get() > 0.0))
        left.set(left.get() - mass.get(), where=left.get() > 0.0)
    return count.get()


@routine(inline=False)
def gamma(shape: Lanes) -> Lanes:
    """Marsaglia and Tsang (2000)."""
    function, is_small = shape.function, shape < 1.0
    d = is_small.select(shape + 1.0, shape) - 1 / 3
    c = 1.0 / (3.0 * d.intrinsic("sqrt"))

    def attempt() -> tuple[Lanes, Lanes]:
        z = ndtri(uniform(function))
        root = 1.0 + c * z
        v = root * root * root
        is_below = log(uniform(function)) < 0.5 * z * z + d * (1.0 - v + log(v))
        return d * v, is_below | (d > _SURE_SHAPE)

    result = function.variable(_by_rejection(function.constant(True, MASK), attempt))
    with function.if_any(is_small):
        result.set(result.get() * exp(log(uniform(function)) / shape), where=is_small)
    return result.get()


@routine(inline=False)
def _remainder(x: Lanes) -> Lanes:
    """`stirling_remainder` for any positive x."""
    result, is_small = x.function.variable(stirling_remainder(x)), x < STIRLING_START
    with x.function.if_any(is_small & (x > 0.0)):
        result.set(gammaln(x) - (x - 0.5) * (log(x) - 1.0), where=is_small)
    return result.get()


def _factorial_excess(start: Lanes) -> Callable[[Lanes], Lanes]:
    """log((start + step)! / start!) - step log(start + 1), as a function of the step.

    As a difference of gammaln it would have no digit left at counts above 1e13.
    """
    base, at_start = start + 1.0, _remainder(start + 1.0)

    def excess(step: Lanes) -> Lanes:
        end = base + step
        value = (end - 0.5) * log1p(step / base) - step + (_remainder(end) - at_start)
        return (end > 0.0).select(value, math.inf)

    return excess


@routine(inline=False)
def poisson(mean: Lanes) -> Lanes:
    """Inversion, or for a large mean Hörmann's (1993) transformed rejection, PTRS."""
    function, is_small = mean.function, mean < _SMALL_MEAN
    result = function.variable(_by_inversion(is_small, exp(-mean), lambda k: mean / (k + 1.0)))
    with function.if_any(~is_small):
        b = 0.931 + 2.53 * mean.intrinsic("sqrt")
        a, mode = 0.02483 * b - 0.059, mean.intrinsic("floor")
        height, squeeze = 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2.0)
        above, excess = mode - mean + 1.0, _factorial_excess(mode)
        slope = -log1p(above / mean)
        at_mode = (
            mode * slope + above - 0.5 * log(mode + 1.0) - stirling_remainder(mode + 1.0) - 0.5
        )

        def log_mass(k: Lanes) -> Lanes:
            return at_mode + (k - mode) * slope - excess(k - mode)

        draw = _transformed_rejection(~is_small, a, b, mean + 0.43, height, squeeze, log_mass)
        result.set(draw, where=~is_small)
    return result.get()


@routine(inline=False)
def binomial(n: Lanes, probability: Lanes) -> Lanes:
    """Inversion, or for a large mean Hörmann's (1993) transformed rejection, BTRS."""
    function, is_flipped = n.function, probability > 0.5
    p = is_flipped.select(1.0 - probability, probability)
    odds, is_small = p / (1.0 - p), n * p < _SMALL_MEAN
    result = function.variable(0.0)
    with function.if_any(is_small & (n * p > 0.0)):
        result.set(
            _by_inversion(is_small, exp(n * log1p(-p)), lambda k: odds * (n - k) / (k + 1.0))
        )
    with function.if_any(~is_small):
        spread = (n * p * (1.0 - p)).intrinsic("sqrt")
        b = 1.15 + 2.53 * spread
        a = 0.0248 * b + 0.01 * p - 0.0873
        height, squeeze = (2.83 + 5.1 / b) * spread, 0.92 - 4.2 / b
        mode = ((n + 1.0) * p).intrinsic("floor")
        slope = log(odds * (n - mode + 1.0) / (mode + 1.0))
        successes, failures = _factorial_excess(mode), _factorial_excess(n - mode)

        def log_mass(k: Lanes) -> Lanes:
            return (k - mode) * slope - successes(k - mode) - failures(mode - k)

        draw = _transformed_rejection(~is_small, a, b, n * p + 0.5, height, squeeze, log_mass)
        result.set(draw, where=~is_small)
    return is_flipped.select(n - result.get(), result.get())


def _transformed_rejection(
    wanted: Lanes,
    a: Lanes,
    b: Lanes,
    centre: Lanes,
    height: Lanes,
    squeeze: Lanes,
    log_mass: Callable[[Lanes], Lanes],
) -> Lanes:
    """Outside the support `log_mass` must be -inf."""

    def attempt() -> tuple[Lanes, Lanes]:
        u, v = uniform(a.function) - 0.5, uniform(a.function)
        margin = 0.5 - abs(u)
        k = ((2.0 * a / margin + b) * u + centre).intrinsic("floor")
        is_sure = (margin >= 0.07) & (v <= squeeze)
        return k, is_sure | (log(v * height / (a / (margin * margin) + b)) <= log_mass(k))

    return _by_rejection(wanted, attempt)


@routine(inline=False)
def von_mises(concentration: Lanes) -> Lanes:
    """About zero. Best and Fisher (1979), with a wrapped Cauchy envelope."""
    function, is_normal = concentration.function, concentration > _NORMAL_CONCENTRATION
    kappa = FUNCTIONS["max"](concentration, _UNIFORM_CONCENTRATION)
    # Their (1 + rho^2) / (2 rho), in a form that does not cancel.
    r = (1.0 + (1.0 + 4.0 * kappa * kappa).intrinsic("sqrt")) / (2.0 * kappa)

    def attempt() -> tuple[Lanes, Lanes]:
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
    "poisson": lambda _, mean: poisson(mean),
    "binomial": lambda _, n, p: binomial(n, p),
}
