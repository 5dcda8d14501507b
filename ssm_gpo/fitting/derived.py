"""Estimates and errors of derived quantities, by the delta method."""

import contextlib

import numpy as np
from scipy.special import ndtri

from ssm_gpo._types import Array
from ssm_gpo.fitting.estimate import NormalApproximation
from ssm_gpo.gpo.ledger import BudgetSpent
from ssm_gpo.gpo.result import Ridges
from ssm_gpo.gpo.search.maximise import quiet_numerics
from ssm_gpo.likelihood.derived import Derived
from ssm_gpo.likelihood.space import ORDINARY
from ssm_gpo.traces.fit import Estimates

# In standard errors: the step of a slope.
_STEP = 1e-5
# In its own standard errors: the change along a ridge at which a quantity is undetermined. That
# takes a whole step of about one unit of a logarithm, and less of a shorter one, down to a share.
_DRIFT, _LEAST_SHARE = 0.5, 0.25
# A variable with more elements gets symmetric intervals, since each line is evaluated by itself.
_MOST_LINES = 256
# The share of a value that is taken for rounding.
_ROUNDING = 1e-12


def estimate_derived(
    derived: Derived, normal: NormalApproximation, drawn: Array, ridges: Ridges | None
) -> tuple[Estimates, dict[str, Array]]:
    """With their values at the points `drawn`. What the fit does not determine is NaN."""
    result = Estimates({}, {}, {}, {})
    if not derived.shapes:
        return result, {}
    point, steps = normal.point, _STEP * normal.scales
    projection = ridges.projection if ridges else np.eye(len(point))
    here, draws = derived.at(point[None]), derived.at(drawn)
    across = derived.at(point + (drawn - point) @ projection.T) if ridges else draws
    above, below = (derived.at(point + np.diag(sign * steps)) for sign in (1, -1))
    lost, on_ridge = (_depends(derived, point, x) for x in (normal.lost, normal.flat))
    is_asked = any((on_ridge[name] & ~lost[name]).any() for name in here)
    ends, shares = point[None], np.full(1, np.nan)
    # If they are cut short the fit is still returned, with no error for these.
    with quiet_numerics(), contextlib.suppress(KeyboardInterrupt, BudgetSpent):
        ends, shares = (ridges.ends() if ridges and is_asked else None) or (ends, shares)
    along = derived.at(ends)
    for name, shape in derived.shapes.items():
        estimate = _flat(here[name])[0]
        slopes = (_flat(above[name]) - _flat(below[name])).T / (2 * steps)
        slopes[on_ridge[name]] @= projection
        error, mc_error = (
            np.sqrt(np.maximum(((slopes @ x) * slopes).sum(axis=1), 0.0))
            for x in (normal.firm_covariance, normal.error_covariance)
        )
        slack = _ROUNDING * np.abs(estimate)
        varies = (np.abs(_flat(draws[name]) - estimate) > slack).any(axis=0)
        drift = np.abs(_flat(along[name]) - estimate)
        is_steady = drift <= _DRIFT * np.outer(np.maximum(shares, _LEAST_SHARE), error) + slack
        is_unknown = lost[name] | (on_ridge[name] & ~is_steady.all(axis=0))
        error, mc_error = error * varies, mc_error * varies
        if len(estimate) > _MOST_LINES:
            quantiles = estimate + np.outer(ndtri(normal.PROBABILITIES), error)
        else:
            lines = slopes @ normal.firm_covariance / np.where(error > 0, error, np.inf)[:, None]
            lines[on_ridge[name]] @= projection.T
            quantiles = _quantiles(derived, name, normal, np.nan_to_num(lines))
        # A step, such as R0 > 1, has no slope to give it an error.
        has_no_error = is_unknown | ~np.isfinite(estimate + error) | (varies & (error == 0))
        result.estimate[name] = here[name][0]
        for field, values in zip(result[1:], (error, mc_error, quantiles), strict=True):
            field[name] = np.where(has_no_error, np.nan, values).reshape(values.shape[:-1] + shape)
        if (is_unknown | on_ridge[name]).any():
            draws[name] = np.where(on_ridge[name].reshape(shape), across[name], draws[name])
            draws[name] = np.where(is_unknown.reshape(shape), np.nan, draws[name])
    return result, draws


def _flat(values: Array) -> Array:
    return values.reshape(len(values), -1).astype(float)


def _depends(derived: Derived, point: Array, coordinates: Array) -> dict[str, Array]:
    """At a bound the slope rounds to zero, so an ordinary point is tried too."""
    shift, ordinary = coordinates * np.sin(1 + np.arange(len(point))), np.full(len(point), ORDINARY)
    points = np.array([point, ordinary, point + shift, ordinary + shift])
    pairs = {name: np.split(_flat(x), 2) for name, x in derived.at(points).items()}
    return {
        name: ~np.isclose(a, b, rtol=_ROUNDING, atol=0, equal_nan=True).all(axis=0)
        for name, (a, b) in pairs.items()
    }


def _quantiles(derived: Derived, name: str, normal: NormalApproximation, lines: Array) -> Array:
    """Each element's range over a stretch of the line on which it changes most readily."""
    scores = ndtri(normal.PROBABILITIES)
    quantiles, middle = np.empty((len(scores), len(lines))), len(scores) // 2
    for index, line in enumerate(lines):
        values = _flat(derived.at(normal.point + np.outer(scores, line))[name])[:, index]
        sides = values[middle::-1], values[middle:]
        quantiles[middle::-1, index] = np.fmin.accumulate(np.fmin(*sides))
        quantiles[middle:, index] = np.fmax.accumulate(np.fmax(*sides))
    return quantiles
