"""From a point and a covariance in unconstrained coordinates to numbers on the natural scale."""

from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ssm_gpo._seeds import child_seed
from ssm_gpo._types import Array
from ssm_gpo.filters.base import Run
from ssm_gpo.fitting.near_bounds import (
    coordinates_behind,
    element_limits,
    linear_bounds,
    linear_in_distance,
    split_elements,
    within_bounds,
)
from ssm_gpo.fitting.objective import FRESH_STREAM, flat_natural, natural_near
from ssm_gpo.gpo.covariance import SHARED, Covariance, delta_variances
from ssm_gpo.gpo.differences import jacobian
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.likelihood.failure import describe_row, has_collapsed
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.space import ORDINARY, ParameterSpace
from ssm_gpo.likelihood.weights import is_weighted, pooled_runs, row_weights

FRESH_RUNS = 8
# Quantiles are kept at these normal scores, between which a spline is exact to many digits.
_SCORES = np.linspace(-4.5, 4.5, 37)
# In standard errors: the step of the delta method's slopes.
_STEP = 1e-3
_REDRAWS = 50
# Runs that agree this well have not lost the data, however uneven their weights.
_HARMLESS_NOISE = 0.25


@dataclass(frozen=True)
class FreshRuns:
    """The log-likelihood at the estimate, from runs that had no part in choosing it."""

    loglik: float = np.nan
    error: float = np.nan
    noise: float = np.nan
    collapse: str | None = None
    fell_back: bool = False


def fresh_runs(
    likelihood: Likelihood,
    point: Array,
    n_particles: int,
    seed: int,
    *,
    executor: Executor | None,
    cores: int | None,
) -> FreshRuns:
    count = 1 if likelihood.is_exact else FRESH_RUNS
    natural = {name: x[0] for name, x in likelihood.space.to_natural(point[None]).items()}
    seeds = [child_seed(seed, FRESH_STREAM, i) for i in range(count)]
    runs = likelihood.runs([natural] * count, n_particles, seeds, executor=executor, cores=cores)
    loglik, error, noise = _pooled(likelihood, natural, runs)
    if likelihood.is_exact or loglik == -np.inf:
        return FreshRuns(loglik, error, noise)
    collapse = None
    for program, repeats in zip(likelihood.compiled.programs, zip(*runs, strict=True), strict=True):
        rows = [run.worst_row for run in repeats if has_collapsed(run.min_ess, n_particles)]
        if 2 * len(rows) > count:
            collapse = describe_row(program, likelihood.data, max(rows, key=rows.count))
    fell_back = any(run.fell_back for run in runs[0])
    return FreshRuns(loglik, error, noise, collapse if noise > _HARMLESS_NOISE else None, fell_back)


def _pooled(
    likelihood: Likelihood, natural: dict[str, Array], runs: list[list[Run]]
) -> tuple[float, float, float]:
    """As `pooled_runs`, from repeats of one run of each series."""
    programs = likelihood.compiled.programs
    if not any(map(is_weighted, programs)):
        return pooled_runs(np.array([[likelihood.total(natural, series)] for series in runs]))
    exact = likelihood.compiled.exact_loglik(likelihood.values(natural))
    terms = np.array([np.hstack([*(run.rows for run in series), exact]) for series in runs])
    return pooled_runs(terms, np.hstack([*map(row_weights, programs), 1.0]))


class NormalApproximation:
    """Normal in unconstrained coordinates. A parameter that depends on a `withheld` one is NaN.

    A parameter that is near a bound is normal on its natural scale instead, up to that bound.

    Attributes
    ----------
    flat, lost : the withheld coordinates that only lie on a ridge, and the others.
    firm_covariance, error_covariance : over the directions that have curvature, without the lost.
    scales : about one standard error of each coordinate, even of a withheld one.
    units : the unit of a panel that each coordinate belongs to, or `SHARED`.
    """

    PROBABILITIES = ndtr(_SCORES)

    def __init__(
        self, space: ParameterSpace, result: SearchResult, flat: Array, lost: Array
    ) -> None:
        self.space, self.point = space, result.point
        covariance, self.units = result.whole_covariance(), result.structure.units
        is_fixed = lost | ~(covariance.diagonal() > 0)
        self.flat, self.lost = flat & ~lost, lost | (is_fixed & ~flat)
        self.withheld = self.flat | self.lost
        self.firm_covariance = covariance.without(is_fixed)
        self.error_covariance = result.whole_error_covariance().without(is_fixed)
        self._near_edges = result.near_edges * ~self.withheld
        self._is_linear = space.elements_behind(self._near_edges != 0)
        self.scales = np.sqrt(result.search_covariance().diagonal())

        def natural(points: Array) -> Array:
            return natural_near(space, points, self.point)

        first, *rest = jacobian(natural, self.point, _STEP * self.scales, self.units)
        self._jacobian = sum(rest, first)
        # At a bound the slope rounds to zero, so dependence is tested at an ordinary point.
        ordinary = np.full(space.size, ORDINARY)
        pair = flat_natural(
            space,
            np.array([ordinary, ordinary + self.withheld * np.sin(1 + np.arange(space.size))]),
        )
        self._unknown = pair[0] != pair[1]

    def estimate(self) -> dict[str, Array]:
        return {name: x[0] for name, x in self.space.to_natural(self.point[None]).items()}

    def std_error(self) -> dict[str, Array]:
        """By the delta method, which at a maximum gives the natural observed information."""
        return self._split(self._spread(self.firm_covariance))

    def mc_error(self) -> dict[str, Array]:
        return self._split(self._spread(self.error_covariance))

    def quantiles(self) -> dict[str, Array]:
        """At `PROBABILITIES`, along the line on which each element changes most readily.

        For an element with a transform of its own they are exact, with no error from drawing.
        """
        spreads = self._spread(self.firm_covariance)
        # One line serves all elements that have a transform of their own.
        is_alone = np.zeros(self.space.size, bool)
        for name in self.space.limits:
            is_alone[self.space.slices[name]] = True
        deviations = np.sqrt(self.firm_covariance.diagonal()) * is_alone
        values = flat_natural(self.space, self.point + np.outer(_SCORES, deviations))
        for group in self._apart(np.flatnonzero(self.space.elements_behind(~is_alone))):
            line = self._line(group, np.where(spreads[group] == 0, 1.0, spreads[group]))
            along = flat_natural(self.space, self.point + np.outer(_SCORES, line))
            values[:, group] = along[:, group]
        # An angle's interval goes on past the end of the circle.
        is_angle = self.space.elements_behind(self.space.has_transform("circular"))
        straight = values[len(_SCORES) // 2] + np.outer(_SCORES, spreads)
        values = np.where(is_angle, straight, np.sort(values, axis=0))
        return self._split(
            np.where(self._is_linear, straight.clip(*element_limits(self.space)), values)
        )

    def moved(self, offsets: Array) -> Array:
        """The points at these offsets from the estimate, which are normal under the covariance.

        Near a bound they are offsets of the natural values, by the slopes at the estimate. One that
        would cross the bound stops just inside, and the others go with it.
        """
        if not self._is_linear.any():
            return self.point + offsets
        space, offsets = self.space, within_bounds(offsets, self._bounds, self.firm_covariance)
        points = self.point + offsets
        linear = flat_natural(space, self.point[None]) + offsets @ self._jacobian.T
        with np.errstate(all="ignore"):
            natural = np.where(self._is_linear, linear, flat_natural(space, points))
            straightened = space.to_unconstrained(split_elements(space, natural))
        is_changed = coordinates_behind(space, self._is_linear) & np.isfinite(straightened)
        # A bound that another parameter sets can still be crossed, since that one is not linear.
        points = np.where(
            self._near_edges, self.point + linear_in_distance(offsets, self._near_edges), points
        )
        return np.where(is_changed, straightened, points)

    @cached_property
    def _bounds(self) -> sparse.csr_array:
        return linear_bounds(self.space, self.point, self._jacobian, self._near_edges)

    def natural(self, points: Array) -> dict[str, Array]:
        return self._split(flat_natural(self.space, points))

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        points, outside = np.tile(self.point, (count, 1)), np.ones(count, bool)
        # A transform need not cover the whole of a prior's constraints.
        for _ in range(_REDRAWS):
            points[outside] = self.moved(self.firm_covariance.draws(outside.sum(), rng))
            outside = self.space.log_prior(points, jacobian=False) == -np.inf
            if not outside.any():
                break
        points[outside] = self.point
        return points

    def _apart(self, elements: Array) -> list[Array]:
        """Groups of these elements, in which each depends on the coordinates of another unit."""
        slopes = self._jacobian
        groups: dict[tuple[str, int], list[int]] = {}
        counts = Counter[int]()
        for index in elements.tolist():
            units = set(self.units[slopes.indices[slopes.indptr[index] : slopes.indptr[index + 1]]])
            if len(units) == 1 and (unit := units.pop()) != SHARED:
                groups.setdefault(("rank in its unit", counts[unit]), []).append(index)
                counts[unit] += 1
            else:
                groups["alone", index] = [index]
        return [np.array(group) for group in groups.values()]

    def _line(self, group: Array, spreads: Array) -> Array:
        """Σ J' / spread for each element of a group, on the coordinates that it depends on."""
        slopes, covariance = (1 / spreads) @ self._jacobian[group], self.firm_covariance
        if len(group) == 1:
            return covariance.times(slopes)
        # Summed over the group, the units' lines would reach each other by the shared factors.
        loadings = np.zeros((self.units.max() + 1, len(covariance.shared)))
        is_own = self.units != SHARED
        np.add.at(loadings, self.units[is_own], (slopes[:, None] * covariance.loadings)[is_own])
        from_shared = np.sum(loadings[self.units] @ covariance.shared * covariance.loadings, axis=1)
        return is_own * from_shared + slopes @ covariance.unit_root @ covariance.unit_root.T

    def _spread(self, covariance: Covariance) -> Array:
        return np.sqrt(delta_variances([self._jacobian], [covariance])[0])

    def _split(self, flat: Array) -> dict[str, Array]:
        return split_elements(self.space, np.where(self._unknown, np.nan, flat))
