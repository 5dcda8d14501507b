"""How far rounding may have moved the times, which decides how many steps fit between two."""

import numpy as np
import pandas as pd

from ssm_gpo._types import Array
from ssm_gpo.spec.time.axis import TimeAxis, gaps_within

# A time is rounded when it is computed and when it is stored, and a gap has two ends.
_LAST_PLACES = 2
# A float holds about so many decimal digits.
_MOST_DECIMALS = 15
# Times lie on the grid of `dt` if the chance that they would come so close by accident is below
# this, and their last digit is at most this share of a step.
_ACCIDENT, _COARSEST = 1e-3, 0.25
# In days: dates are often cut to a second or to a millisecond.
_SECOND = 1 / 86_400


def binary_rounding(axis: TimeAxis) -> float:
    """From the size of the times and the type that holds them."""
    dtype = axis.index.dtype if axis.index.dtype == np.float32 else np.dtype(float)
    return _LAST_PLACES * float(np.spacing(dtype.type(np.abs(axis.times).max())))


def rounding_of(axis: TimeAxis, units: Array, step: float | None) -> float:
    """The same; or more, if the times are multiples of `step` that were cut to fewer digits.

    Months that were saved as 1950.083 and 1950.167 are one step of 1/12 apart.
    """
    least = binary_rounding(axis)
    order = np.lexsort([axis.times, units])
    gaps = gaps_within(units[order], axis.times[order])
    if step is None or not gaps.size:
        return least
    # How far each row is from the grid that starts at its unit's first row.
    elapsed = axis.times[order] - axis.times[order][units[order].searchsorted(units[order])]
    distance = np.abs(elapsed - step * np.round(elapsed / step)).max()
    for digit in sorted(_last_digits(axis)):
        is_evidence = digit <= _COARSEST * step and (2 * digit / step) ** len(gaps) < _ACCIDENT
        if is_evidence and least < distance < digit - least:
            return digit
    return least


def _last_digits(axis: TimeAxis) -> list[float]:
    """Units in the last place that the times may have had, before they were held as they are."""
    times = axis.times
    if isinstance(axis.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        has_fractions = np.any(axis.index != axis.index.as_unit("s"))
        return [_SECOND / 1000 if has_fractions else _SECOND]
    decimals = (k for k in range(_MOST_DECIMALS) if np.array_equal(times, times.round(k)))
    digits = [10.0 ** -next(decimals, _MOST_DECIMALS)]
    with np.errstate(over="ignore"):
        single = times.astype(np.float32)
    # Single precision is written with eight or nine digits, which move it a little more.
    spacing = float(np.spacing(np.abs(single).max()))
    as_written = single.astype(str).astype(float)
    if np.array_equal(times, single) or np.array_equal(times, as_written):
        digits.append(_LAST_PLACES * spacing)
    return digits
