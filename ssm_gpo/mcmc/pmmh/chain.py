"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.likelihood.function import Likelihood

# The columns of a record, after the point.
STATISTICS = ("lp", "loglik", "accepted", "acceptance_rate")
# Some proposals are a random walk. The rest come from a Student-t fitted to the posterior, which
# crosses it in one step when the fit is good; their share is twice their acceptance rate.
_SHARE_LIMITS, _DEGREES_OF_FREEDOM, _INFLATION = (0.2, 0.85), 4.0, 1.1
# The starting moments count as this many draws.
_PRIOR_WEIGHT = 50
_TARGET_ACCEPTANCE, _LOG_SCALE_LIMITS = 0.2, (-6.0, 0.7)


@dataclass(frozen=True)
class Chain:
    """All that the next iteration depends on."""

    seed: int
    iteration: int
    point: Array
    # Of the estimate that was accepted with the point. Drawing it again would bias the chain.
    loglik: float
    log_prior: float
    mean: Array
    covariance: Array
    log_scale: float = 0.0
    independent_acceptance: float = 0.25


def advance(
    likelihood: Likelihood, chain: Chain, count: int, tune: int, n_particles: int
) -> tuple[Chain, Array]:
    """`count` more iterations. Each has its own seed, so their grouping does not matter."""
    size, records = len(chain.point), []
    for iteration in range(chain.iteration, chain.iteration + count):
        rng = generator(child_seed(chain.seed, iteration))
        factor = np.linalg.cholesky(chain.covariance)
        step = factor @ rng.standard_normal(size)
        is_independent = rng.random() < np.clip(2 * chain.independent_acceptance, *_SHARE_LIMITS)
        if is_independent:
            stretch = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM))
            point = chain.mean + _INFLATION * stretch * step
            correction = _log_student(chain.point, chain, factor) - _log_student(
                point, chain, factor
            )
        else:
            point, correction = (
                chain.point + np.exp(chain.log_scale) * 2.38 / np.sqrt(size) * step,
                0.0,
            )
        loglik, log_prior = log_densities(likelihood, point, n_particles, int(rng.integers(2**63)))
        log_ratio = loglik + log_prior - chain.loglik - chain.log_prior + correction
        probability = float(np.exp(min(log_ratio, 0.0))) if np.isfinite(log_ratio) else 0.0
        accepted = rng.random() < probability
        if accepted:
            chain = replace(chain, point=point, loglik=loglik, log_prior=log_prior)
        if iteration < tune:
            chain = _adapted(chain, iteration, is_independent, probability)
        records.append(
            [*chain.point, chain.loglik + chain.log_prior, chain.loglik, accepted, probability]
        )
    return replace(chain, iteration=chain.iteration + count), np.array(records, dtype=float)


def log_densities(
    likelihood: Likelihood, point: Array, n_particles: int, seed: int
) -> tuple[float, float]:
    """An estimate of the log-likelihood, and the log prior density of the unconstrained point."""
    log_prior = float(likelihood.space.log_prior(point[None], jacobian=True)[0])
    if not np.isfinite(log_prior):
        return -np.inf, -np.inf
    natural = {name: x[0] for name, x in likelihood.space.to_natural(point[None]).items()}
    (runs,) = likelihood.runs([natural], n_particles, [seed], cores=1)
    return likelihood.total(natural, runs), log_prior


def _log_student(point: Array, chain: Chain, factor: Array) -> float:
    whitened = np.linalg.solve(factor, point - chain.mean) / _INFLATION
    distance = float(whitened @ whitened) / _DEGREES_OF_FREEDOM
    return -(_DEGREES_OF_FREEDOM + len(point)) / 2 * math.log1p(distance)


def _adapted(chain: Chain, iteration: int, is_independent: bool, probability: float) -> Chain:
    """Running moments whose weights grow with time, so that a poor start is forgotten."""
    gain = 2 / (iteration + 2 * max(_PRIOR_WEIGHT, 10 * len(chain.point)))
    deviation, log_scale = chain.point - chain.mean, chain.log_scale
    acceptance = chain.independent_acceptance
    if is_independent:
        acceptance += 2 * gain * (probability - acceptance)
    else:
        log_scale += (probability - _TARGET_ACCEPTANCE) * 2 / np.sqrt(iteration + 10)
    return replace(
        chain,
        mean=chain.mean + gain * deviation,
        covariance=(1 - gain) * (chain.covariance + gain * np.outer(deviation, deviation)),
        independent_acceptance=acceptance,
        log_scale=float(np.clip(log_scale, *_LOG_SCALE_LIMITS)),
    )
