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
# A number whose last digit is no larger than this has been rounded, if that moved it by no more
# than this share of a gap.
_ROUNDED_DIGIT, _NEGLIGIBLE = 1e-3, 0.05
# In days: dates are often cut to a second or to a millisecond.
_SECOND = 1 / 86_400


def binary_rounding(axis: TimeAxis) -> float:
    """From the size of the times and the type that holds them."""
    dtype = axis.index.dtype if axis.index.dtype == np.float32 else np.dtype(float)
    return _LAST_PLACES * float(np.spacing(dtype.type(np.abs(axis.times).max())))


def written_rounding(axis: TimeAxis, shortest: float) -> float:
    """How far a time may be from the same moment in another table, whose gaps are `shortest`.

    Numbers with three decimals or more, such as 2000.167, have most likely been rounded.
    """
    half = _last_decimal(axis.times) / 2 if axis.index.dtype.kind == "f" else 0.0
    is_rounded = 2 * half <= _ROUNDED_DIGIT and half <= _NEGLIGIBLE * shortest
    return binary_rounding(axis) + (half if is_rounded else 0.0)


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
    digits = [_last_decimal(times)]
    # With so many significant digits, the largest times have the fewest decimals.
    sizes = 10.0 ** np.floor(np.log10(np.abs(times), where=times != 0, out=np.zeros(len(times))))
    digits.append(_last_decimal(times / sizes) * sizes.max())
    with np.errstate(over="ignore"):
        single = times.astype(np.float32)
    # Single precision is written with eight or nine digits, which move it a little more.
    spacing = float(np.spacing(np.abs(single).max()))
    as_written = single.astype(str).astype(float)
    if np.array_equal(times, single) or np.array_equal(times, as_written):
        digits.append(_LAST_PLACES * spacing)
    return digits


def _last_decimal(numbers: Array) -> float:
    """Such as 0.01 for 2.25 and 3.5."""
    slack = _LAST_PLACES * np.spacing(np.abs(numbers))
    exact = (
        k for k in range(_MOST_DECIMALS) if np.all(np.abs(numbers - numbers.round(k)) <= slack)
    )
    return 10.0 ** -next(exact, _MOST_DECIMALS)
