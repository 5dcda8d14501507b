"""Where the chains start, how they first propose, and with how many particles."""

from typing import Any

import numpy as np

from ssm_gpo._compat import trace_groups
from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.fitting.objective import particle_range, prior_region
from ssm_gpo.gpo.covariance import SHARED, Covariance
from ssm_gpo.likelihood.failure import explain_failure
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.params import read_draws, read_point
from ssm_gpo.mcmc.pmmh.chain import Chain, log_densities
from ssm_gpo.mcmc.pmmh.units import unit_posterior

# A variance of the log-likelihood near one is best (Doucet and others 2015). Below it is safer.
_TARGET_VARIANCE = 0.6
_PILOT_POINTS, _PILOT_REPEATS = 6, 6
# In nats, and one more for each parameter: a point so far down is not one that a chain stays at.
_FAR_BELOW = 3
# A start with no likelihood is drawn again so many times, nearer the mean by this factor.
_START_ATTEMPTS, _SHRINKING = 40, 0.8
# In widths of the priors' bulk: the first spread about a dict of values, and where a fit has none.
_ABOUT_A_POINT, _UNKNOWN = 1 / 50, 1 / 10
# The share of its diagonal that gives the covariance of a few draws a factor.
_JITTER = 1e-6


def starting_moments(likelihood: Likelihood, start: Any) -> tuple[Array, Covariance]:
    """A mean and a covariance, in unconstrained coordinates, from a trace or a dict."""
    space, region = likelihood.space, prior_region(likelihood.space)
    point = read_point(likelihood.model, start)
    draws = read_draws(likelihood.model, start)
    if draws is None:
        variances = (_ABOUT_A_POINT * region.width) ** 2
        covariance = _covariance(
            likelihood, variances, np.empty((0, space.size)), np.zeros(space.size, bool)
        )
        return space.point_from(point, region.middle, "start"), covariance
    mean = space.to_unconstrained({name: x[None] for name, x in point.items()})[0]
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
    points = space.to_unconstrained(flat)
    # The fit gives no spread for a parameter that is on a bound or not identified. A posterior
    # has little mass on the bound itself, so such a parameter starts inside the prior's bulk.
    is_known = np.isfinite(points).all(axis=0) & np.isfinite(mean)
    is_known[is_known] = np.ptp(points[:, is_known], axis=0) > 0
    inside = np.clip(np.where(np.isnan(mean), region.middle, mean), region.lower, region.upper)
    mean = np.where(is_known | (~region.warped & np.isfinite(mean)), mean, inside)
    return mean, _covariance(likelihood, (_UNKNOWN * region.width) ** 2, points, is_known)


def _covariance(
    likelihood: Likelihood, variances: Array, points: Array, is_known: Array
) -> Covariance:
    """That of `points` where it `is_known`, and otherwise these `variances`.

    The units of a panel have proposals of their own, so their coordinates only need a spread.
    """
    posterior, size = unit_posterior(likelihood), len(variances)
    shared = posterior.layout.others if posterior else np.arange(size)
    matrix, known = np.diag(variances[shared]), is_known[shared]
    if known.any():
        block = np.atleast_2d(np.cov(points[:, shared[known]].T))
        matrix[np.ix_(known, known)] = block + _JITTER * np.diag(np.diag(block))
    if posterior is None:
        return Covariance.of(matrix)
    spreads, units = np.sqrt(variances), np.arange(size)
    if is_known.any():
        spreads[is_known] = points[:, is_known].std(axis=0, ddof=1)
    spreads[shared], units[shared] = 0.0, SHARED
    loadings = 1.0 * (np.arange(size)[:, None] == shared)
    return Covariance(loadings, matrix, spreads[:, None], units)


def choose_particles(
    likelihood: Likelihood,
    start: Any,
    mean: Array,
    covariance: Covariance,
    seed: int,
    **workers: Any,
) -> int:
    """From the fit's count and noise, then checked at points across the posterior."""
    if likelihood.is_exact:
        return 1
    effort = particle_range(likelihood, None)
    outcome: Any = (trace_groups(start) or {}).get("optimizer_result", {})
    count = effort.least
    if "loglik_sd" in outcome and 0 < float(outcome["loglik_sd"]) < np.inf:
        ratio = float(outcome["loglik_sd"]) ** 2 / _TARGET_VARIANCE
        count = effort.scaled(max(int(outcome["n_particles"]), 1), ratio)
    points = mean + covariance.draws(_PILOT_POINTS, generator(seed))
    points = points.repeat(_PILOT_REPEATS, axis=0)
    while count < effort.most:
        seeds = [child_seed(seed, count, i) for i in range(len(points))]
        terms = likelihood.terms(points, count, seeds, **workers)
        values = terms.sum(axis=1).reshape(_PILOT_POINTS, -1)
        values = values[values.max(axis=1) >= values.max() - _FAR_BELOW - len(mean)]
        variance = values.var(axis=1, ddof=1).mean() if np.isfinite(values).all() else np.inf
        if variance <= _TARGET_VARIANCE or np.isinf(values).all():
            break
        count = effort.scaled(count, float(np.clip(variance / _TARGET_VARIANCE / 2, 2, 4)))
    return count


def start_chain(
    likelihood: Likelihood, mean: Array, covariance: Covariance, n_particles: int, seed: int
) -> Chain:
    """At a draw around the mean, so that R-hat has different starts to compare.

    Its covariance is of the shared coordinates alone. If there are others, `split_chain` is next.
    """
    rng = generator(seed)
    for attempt in range(_START_ATTEMPTS):
        point = mean + _SHRINKING**attempt * covariance.draws(1, rng)[0]
        loglik, log_prior = log_densities(likelihood, point, n_particles, int(rng.integers(2**63)))
        if np.isfinite(loglik + log_prior):
            return Chain(seed, 0, point, loglik, log_prior, mean, covariance.shared)
    natural = {name: x[0] for name, x in likelihood.space.to_natural(mean[None]).items()}
    raise ValueError(
        f"A chain found no start with a positive likelihood. "
        f"{explain_failure(likelihood, natural, n_particles, seed)} Give another start."
    )
