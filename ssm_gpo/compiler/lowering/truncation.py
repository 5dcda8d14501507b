"""Draws from a truncated distribution that has no inverse CDF."""

from collections.abc import Callable, Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Call, Node, make
from ssm_gpo.compiler.lowering.samplers import MAX_COUNT
from ssm_gpo.compiler.numpy_code import NumpyFunction

# Particles still open after so many draws are in a tail, where inverting is quicker.
_REJECTION_ROUNDS = 12
# Enough to double out to any float, or to halve down to its last digit.
_SEARCH_ROUNDS = 1100


def truncated_draw(
    inputs: Sequence[Node],
    placeholders: Sequence[Node],
    base: Node,
    value: Node,
    cdf: Node | None,
    *,
    is_discrete: bool,
    max_rounds: int,
    origin: str,
) -> Node:
    """Reject while that is quick, then invert the CDF numerically for the particles left.

    `placeholders` stand for `inputs`, and end with the lower and the upper bound. `base` draws
    from the whole distribution, and is NaN where its arguments are invalid. `cdf` is the truncated
    distribution's at `value`.
    """
    sample = NumpyFunction([base, *placeholders[-2:]], placeholders).bind({})
    probability = cdf and NumpyFunction([cdf], [value, *placeholders]).bind({})

    def function(rng: np.random.Generator, n: int, *values: Array) -> Array:
        result = np.full((n, *base.shape), np.nan)
        is_open = np.ones(result.shape, dtype=bool)
        for _ in range(_REJECTION_ROUNDS if probability else max_rounds):
            rows = np.flatnonzero(is_open.reshape(n, -1).any(axis=1))
            if not rows.size:
                return result
            draw, lower, upper = sample(rng, rows.size, 0, *(v[rows] for v in values))
            accepted = is_open[rows] & ~((draw < lower) | (draw > upper))
            result[rows] = np.where(accepted, draw, result[rows])
            is_open[rows] &= ~accepted
        if not is_open.any():
            return result
        if not probability:
            raise RuntimeError(
                f"A truncated distribution rejected {max_rounds} draws in a row, and has no "
                "logcdf to invert. Widen its bounds, or give it a logcdf."
            )
        rows = np.flatnonzero(is_open.reshape(n, -1).any(axis=1))
        subset = [v[rows] for v in values]
        target = rng.random(result[rows].shape)
        inverse = _invert(
            lambda x: probability(None, rows.size, 0, x, *subset)[0] >= target,
            subset[-2],
            subset[-1],
            is_discrete,
        )
        result[rows] = np.where(is_open[rows], inverse, result[rows])
        return result

    name = "drawing from Truncated"
    return make("call", inputs, Call(name, function, True, f"{name} {origin}".strip()), base.shape)


def _invert(reaches: Callable[[Array], Array], lower: Array, upper: Array, whole: bool) -> Array:
    """The least x within the bounds at which `reaches` holds; NaN if there is none."""
    low = np.where(
        np.isfinite(lower), np.ceil(lower) - 1 if whole else lower, np.minimum(upper, 0) - 1
    )
    high = np.where(np.isfinite(upper), upper, np.maximum(lower, 0) + 1)
    for _ in range(_SEARCH_ROUNDS):
        too_high, too_low = np.isinf(lower) & reaches(low), np.isinf(upper) & ~reaches(high)
        too_low &= high < MAX_COUNT
        if not (too_high.any() or too_low.any()):
            break
        low, high = np.where(too_high, 2 * low, low), np.where(too_low, 2 * high, high)
    for _ in range(_SEARCH_ROUNDS):
        middle = np.floor((low + high) / 2) if whole else (low + high) / 2
        if not ((middle > low) & (middle < high)).any():
            break
        is_above = reaches(middle)
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return np.where(reaches(high), high, np.nan)
