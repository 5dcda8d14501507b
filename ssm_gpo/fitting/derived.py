"""Estimates and errors of derived quantities, by the delta method."""

import contextlib
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ssm_gpo._types import Array
from ssm_gpo.fitting.estimate import NormalApproximation
from ssm_gpo.gpo.covariance import SHARED, Covariance, delta_variances
from ssm_gpo.gpo.differences import jacobian
from ssm_gpo.gpo.ledger import BudgetSpent
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.threads import quiet_numerics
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
    derived: Derived, normal: NormalApproximation, drawn: Array, search: SearchResult
) -> tuple[Estimates, dict[str, Array]]:
    """With their values at the points `drawn`. What the fit does not determine is NaN."""
    result = Estimates({}, {}, {}, {})
    if not derived.shapes:
        return result, {}
    point, ridges = normal.point, search.ridges
    here, draws = derived.at(point[None]), derived.at(drawn)
    across = draws
    # For a quantity that depends on a coordinate of a ridge, the way along that ridge is left out.
    firm = firm_across = normal.firm_covariance
    noise = noise_across = normal.error_covariance
    if ridges:
        # The projection over all coordinates is I + left @ right.
        left = search.structure.loadings @ (ridges.projection - np.eye(len(ridges.projection)))
        right = 1.0 * (np.flatnonzero(normal.units == SHARED)[:, None] == np.arange(len(point)))
        across = derived.at(drawn + (drawn - point) @ right.T @ left.T)
        firm_across, noise_across = firm.updated(left, right), noise.updated(left, right)
    errors, slopes = _delta_method(derived, normal, [firm, noise, firm_across, noise_across])
    lost, on_ridge = (_depends(derived, point, x) for x in (normal.lost, normal.flat))
    is_asked = any((on_ridge[name] & ~lost[name]).any() for name in here)
    ends, shares = point[None], np.full(1, np.nan)
    # If they are cut short the fit is still returned, with no error for these.
    with quiet_numerics(), contextlib.suppress(KeyboardInterrupt, BudgetSpent):
        ends, shares = (ridges.ends() if ridges and is_asked else None) or (ends, shares)
    along = derived.at(ends)
    for name, shape in derived.shapes.items():
        estimate = _flat(here[name])[0]
        error, mc_error = np.where(on_ridge[name], errors[name][2:], errors[name][:2])
        slack = _ROUNDING * np.abs(estimate)
        varies = (np.abs(_flat(draws[name]) - estimate) > slack).any(axis=0)
        drift = np.abs(_flat(along[name]) - estimate)
        is_steady = drift <= _DRIFT * np.outer(np.maximum(shares, _LEAST_SHARE), error) + slack
        is_unknown = lost[name] | (on_ridge[name] & ~is_steady.all(axis=0))
        error, mc_error = error * varies, mc_error * varies
        if name not in slopes:
            quantiles = estimate + np.outer(ndtri(normal.PROBABILITIES), error)
        else:
            lines = np.where(
                on_ridge[name][:, None], firm_across.times(slopes[name]), firm.times(slopes[name])
            )
            lines /= np.where(error > 0, error, np.inf)[:, None]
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


def _delta_method(
    derived: Derived, normal: NormalApproximation, covariances: list[Covariance]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each quantity's errors under each covariance; and its slopes, if it has few elements."""
    sizes = {name: int(np.prod(shape)) for name, shape in derived.shapes.items()}
    ends = np.cumsum(list(sizes.values())).tolist()
    rows = dict(zip(sizes, map(slice, [0, *ends], ends), strict=False))
    slopes = {k: np.zeros((n, len(normal.point))) for k, n in sizes.items() if n <= _MOST_LINES}

    def values(points: Array) -> Array:
        return np.hstack([_flat(x) for x in derived.at(points).values()])

    def parts() -> Iterator[sparse.csr_array]:
        for part in jacobian(values, normal.point, _STEP * normal.scales, normal.units):
            for name, total in slopes.items():
                own = part[rows[name]].tocoo()
                total[own.row, own.col] += own.data
            yield part

    errors = np.sqrt(delta_variances(parts(), covariances))
    return {name: errors[:, own] for name, own in rows.items()}, slopes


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
        values = _flat(derived.at(normal.moved(np.outer(scores, line)))[name])[:, index]
        sides = values[middle::-1], values[middle:]
        quantiles[middle::-1, index] = np.fmin.accumulate(np.fmin(*sides))
        quantiles[middle:, index] = np.fmax.accumulate(np.fmax(*sides))
    return quantiles
