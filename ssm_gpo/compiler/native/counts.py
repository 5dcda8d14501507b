"""Binomial and Poisson quantiles on lanes, which turn one uniform into one count.

Rejection suits vectors badly, since every lane waits for the unluckiest. So a large count comes
from an expansion about the normal quantile, with a bound on its error. Only where that bound spans
two counts does the exact distribution function choose (Giles 2016; Giles and Beentjes 2024).
"""

from collections.abc import Callable

from ssm_gpo.compiler.native.functions import (
    FUNCTIONS,
    exp,
    log1p,
    maximum,
    minimum,
    ndtri,
    polynomial,
)
from ssm_gpo.compiler.native.lanes import Lanes, routine

# Below this mean, walking up the distribution function is faster than the expansion's fallback.
_SMALL_MEAN = 16.0
# Beyond this a count with a small mean has no probability left, but rounding may hide that.
_LAST_COUNT = 80.0
# Above this mean the expansion is as good as the normal quantile that it starts from.
_SURE_MEAN = 1e5
# The expansion is off by less than this times (1 + w²)³ / σ⁴. The worst found is 1 / 430.
_ERROR = 1 / 300


@routine(inline=False)
def poisson(u: Lanes, mean: Lanes) -> Lanes:
    function, is_small = u.function, mean < _SMALL_MEAN
    result = function.variable(0.0)
    with function.if_any(is_small):
        result.set(_walked(is_small.select(u, 0.0), exp(-mean), lambda _: mean))

    def cdf(k: Lanes, wanted: Lanes) -> Lanes:
        return FUNCTIONS["gammaincc"](k + 1.0, wanted.select(mean, 0.0))

    with function.if_any(~is_small):
        result.set(_expanded(~is_small, u, mean, function.constant(0.0), cdf), where=~is_small)
    return result.get()


@routine(inline=False)
def binomial(u: Lanes, n: Lanes, probability: Lanes) -> Lanes:
    function, is_flipped = u.function, probability > 0.5
    p = is_flipped.select(1.0 - probability, probability)
    is_small, result = n * p < _SMALL_MEAN, function.variable(0.0)
    # P(0) is at least 1 - np, which spares a rare event its logarithm.
    with function.if_any(is_small & (u > 1.0 - n * p)):
        odds = p / (1.0 - p)
        result.set(_walked(is_small.select(u, 0.0), exp(n * log1p(-p)), lambda k: odds * (n - k)))

    def cdf(k: Lanes, wanted: Lanes) -> Lanes:
        tail = FUNCTIONS["betainc"](k + 1.0, maximum(n - k, 1.0), wanted.select(p, 0.0))
        return (k < n).select(1.0 - tail, 1.0)

    with function.if_any(~is_small):
        result.set(minimum(_expanded(~is_small, u, n * p, p, cdf), n), where=~is_small)
    return is_flipped.select(n - result.get(), result.get())


def _walked(u: Lanes, first: Lanes, ratio: Callable[[Lanes], Lanes]) -> Lanes:
    """From P(0) and (k + 1) P(k + 1) / P(k). Both sides are kept times k!, to spare a division."""
    function = u.function
    count, k, mass = function.variable(0.0), function.variable(0.0), function.variable(first)
    left = function.variable(u - first)
    with function.loop(lambda: ((left.get() > 0.0) & (k.get() < _LAST_COUNT)).any()):
        mass.set(mass.get() * ratio(k.get()))
        k.set(k.get() + 1.0)
        is_on = left.get() > 0.0
        count.set(k.get(), where=is_on & (mass.get() > 0.0))
        left.set(left.get() * k.get() - mass.get(), where=is_on)
    return count.get()


def _expanded(
    wanted: Lanes, u: Lanes, mean: Lanes, p: Lanes, cdf: Callable[[Lanes, Lanes], Lanes]
) -> Lanes:
    """Cornish and Fisher's series, to σ⁻³. A Poisson count is a binomial one with p = 0.

    `cdf` need only be right in the lanes that its second argument names.
    """
    function, w = u.function, ndtri(u)
    square, skew, pq = w * w, 1.0 - 2.0 * p, p * (1.0 - p)
    spread = (mean * (1.0 - p)).intrinsic("sqrt")
    third = [
        polynomial(pq, [x / divisor for x in part])
        for part, divisor in (
            ((671, -1354, -433), 38880),
            ((-137, 403, 256), 38880),
            ((-23, 52, 4), 17280),
        )
    ]
    terms = [
        (2.0 + 2.0 * p + skew * square) * (1 / 6),
        w * (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * square) * (1 / 72),
        skew * (2.0 + pq) * ((3.0 * square + 7.0) * square - 16.0) * (1 / 1620),
        w * ((third[2] * square + third[1]) * square + third[0]),
    ]
    small = 1.0 / spread
    shift = spread * w + ((terms[3] * small + terms[2]) * small + terms[1]) * small + terms[0]
    growth = (1.0 + square) * small
    x, error = mean + shift, _ERROR * growth * growth * growth * small
    k = function.variable(maximum(x.intrinsic("floor"), 0.0))
    is_open = wanted & ((x - error).intrinsic("floor") < (x + error).intrinsic("floor"))
    is_open &= mean < _SURE_MEAN
    with function.if_any(is_open):
        is_moving = function.variable(is_open)
        with function.loop(lambda: is_moving.get().any()):
            is_due = is_moving.get() & (k.get() > 0.0)
            is_moving.set(is_due & (cdf(maximum(k.get() - 1.0, 0.0), is_due) >= u))
            k.set(k.get() - 1.0, where=is_moving.get())
        is_moving.set(is_open)
        with function.loop(lambda: is_moving.get().any()):
            is_moving.set(is_moving.get() & (cdf(k.get(), is_moving.get()) < u))
            k.set(k.get() + 1.0, where=is_moving.get())
    return k.get()
