"""From a point and a covariance in unconstrained coordinates to numbers on the natural scale."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtr

from ssm_gpo._seeds import child_seed
from ssm_gpo._types import Array
from ssm_gpo.fitting.objective import FRESH_STREAM, flat_natural, natural_near
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.likelihood.failure import describe_row, has_collapsed
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.space import ORDINARY, ParameterSpace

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
    values = np.array([likelihood.total(natural, series) for series in runs])
    loglik, error, noise = pooled_runs(values)
    if likelihood.is_exact or loglik == -np.inf:
        return FreshRuns(loglik, error, noise)
    collapse = None
    for program, repeats in zip(likelihood.compiled.programs, zip(*runs, strict=True), strict=True):
        rows = [run.worst_row for run in repeats if has_collapsed(run.min_ess, n_particles)]
        if 2 * len(rows) > count:
            collapse = describe_row(program, likelihood.data, max(rows, key=rows.count))
    fell_back = any(run.fell_back for run in runs[0])
    return FreshRuns(loglik, error, noise, collapse if noise > _HARMLESS_NOISE else None, fell_back)


def pooled_runs(values: Array) -> tuple[float, float, float]:
    """The log of their mean likelihood, its error, and the noise of one. A single one is exact."""
    if len(values) == 1:
        return float(values[0]), 0.0, 0.0
    if np.isinf(values).all():
        return -np.inf, np.inf, np.inf
    loglik = float(logsumexp(values) - np.log(len(values)))
    error = float(np.exp(values - loglik).std(ddof=1) / np.sqrt(len(values)))
    return loglik, error, float(values.std(ddof=1)) if np.isfinite(values).all() else np.inf


class NormalApproximation:
    """Normal in unconstrained coordinates. A parameter that depends on a `withheld` one is NaN.

    Attributes
    ----------
    flat, lost : the withheld coordinates that only lie on a ridge, and the others.
    firm_covariance, error_covariance : over the directions that have curvature, without the lost.
    scales : about one standard error of each coordinate, even of a withheld one.
    """

    PROBABILITIES = ndtr(_SCORES)

    def __init__(
        self, space: ParameterSpace, result: SearchResult, flat: Array, lost: Array
    ) -> None:
        self.space, self.point = space, result.point
        self._is_fixed = lost | ~(np.diag(result.covariance) > 0)
        self.flat, self.lost = flat & ~lost, lost | (self._is_fixed & ~flat)
        self.withheld, hidden = self.flat | self.lost, self._is_fixed | self._is_fixed[:, None]
        self.firm_covariance = np.where(hidden, 0.0, result.covariance)
        self.error_covariance = np.where(hidden, 0.0, result.error_covariance)
        self.scales = np.linalg.norm(result.frame, axis=1)
        steps = _STEP * self.scales
        above, below = (
            natural_near(space, self.point + np.diag(sign * steps), self.point) for sign in (1, -1)
        )
        self._jacobian = sparse.csr_array((above - below).T / (2 * steps))
        # At a bound the slope rounds to zero, so dependence is tested at an ordinary point.
        ordinary = np.full(space.size, ORDINARY)
        pair = flat_natural(
            space,
            np.array([ordinary, ordinary + self.withheld * np.sin(1 + np.arange(space.size))]),
        )
        self._unknown = pair[0] != pair[1]

    @property
    def covariance(self) -> Array:
        return np.where(self.withheld | self.withheld[:, None], np.nan, self.firm_covariance)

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
        deviations = np.sqrt(np.diag(self.firm_covariance)) * is_alone
        values = flat_natural(self.space, self.point + np.outer(_SCORES, deviations))
        for index in np.flatnonzero(self.space.elements_behind(~is_alone)):
            line = self._jacobian[[index]] @ self.firm_covariance / (spreads[index] or 1.0)
            values[:, index] = flat_natural(self.space, self.point + _SCORES[:, None] * line)[
                :, index
            ]
        # An angle's interval goes on past the end of the circle.
        is_angle = self.space.elements_behind(self.space.has_transform("circular"))
        straight = values[len(_SCORES) // 2] + np.outer(_SCORES, spreads)
        return self._split(np.where(is_angle, straight, np.sort(values, axis=0)))

    def natural(self, points: Array) -> dict[str, Array]:
        return self._split(flat_natural(self.space, points))

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        scales = np.sqrt(np.where(self._is_fixed, 1.0, np.diag(self.firm_covariance)))
        correlation = self.firm_covariance / np.outer(scales, scales)
        try:
            root = np.linalg.cholesky(correlation + np.diag(self._is_fixed)) * ~self._is_fixed
        except np.linalg.LinAlgError:
            variances, axes = np.linalg.eigh(correlation)
            root = axes * np.sqrt(np.maximum(variances, 0.0))
        factor = scales[:, None] * root
        points, outside = np.tile(self.point, (count, 1)), np.ones(count, bool)
        # A transform need not cover the whole of a prior's constraints.
        for _ in range(_REDRAWS):
            points[outside] = self.point + rng.standard_normal(points[outside].shape) @ factor.T
            outside = self.space.log_prior(points, jacobian=False) == -np.inf
            if not outside.any():
                break
        points[outside] = self.point
        return points

    def _spread(self, covariance: Array) -> Array:
        variances = self._jacobian.multiply(self._jacobian @ covariance).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0.0))

    def _split(self, flat: Array) -> dict[str, Array]:
        shapes = self.space.shapes
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])[:-1]
        parts = np.split(np.where(self._unknown, np.nan, flat), ends, axis=-1)
        return {
            name: part.reshape(flat.shape[:-1] + shapes[name])
            for name, part in zip(shapes, parts, strict=True)
        }
