"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.likelihood.function import Likelihood

# The columns of a record, after the point.
STATISTICS = ("lp", "loglik", "accepted", "acceptance_rate")
# Some proposals are a random walk. The rest come from a Student-t fitted to the posterior, which
# crosses it in one step when the fit is good; their share is twice their acceptance rate.
_SHARE_LIMITS, _DEGREES_OF_FREEDOM, _INFLATION = (0.2, 0.85), 4.0, 1.1
# The starting moments count as this many draws, or so many for each parameter.
_PRIOR_WEIGHT, _WEIGHT_PER_PARAMETER = 50, 10
# Of a random walk on a normal posterior (Roberts, Gelman and Gilks 1997).
_BEST_SCALE = 2.38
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

    @property
    def size(self) -> int:
        return len(self.point)


C = TypeVar("C", bound=Chain)


def advance(
    likelihood: Likelihood, chain: Chain, count: int, tune: int, n_particles: int
) -> tuple[Chain, Array]:
    """`count` more iterations. Each has its own seed, so their grouping does not matter."""
    records = []
    for iteration in range(chain.iteration, chain.iteration + count):
        rng = generator(child_seed(chain.seed, iteration))
        point, correction, is_independent = propose(chain, rng)
        loglik, log_prior = log_densities(likelihood, point, n_particles, int(rng.integers(2**63)))
        log_ratio = loglik + log_prior - chain.loglik - chain.log_prior + correction
        probability = float(np.exp(min(log_ratio, 0.0))) if np.isfinite(log_ratio) else 0.0
        accepted = rng.random() < probability
        if accepted:
            chain = replace(chain, point=point, loglik=loglik, log_prior=log_prior)
        if iteration < tune:
            chain = adapted(chain, iteration, is_independent, probability)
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


def propose(chain: Chain, rng: np.random.Generator) -> tuple[Array, float, bool]:
    """A point, the log ratio of the proposal's densities, and whether it is independent."""
    size, factor = len(chain.point), np.linalg.cholesky(chain.covariance)
    step = rng.standard_normal(size)
    if rng.random() >= np.clip(2 * chain.independent_acceptance, *_SHARE_LIMITS):
        scale = np.exp(chain.log_scale) * _BEST_SCALE / np.sqrt(size)
        return chain.point + scale * factor @ step, 0.0, False
    here, there = np.linalg.solve(factor, chain.point - chain.mean), student_steps(step, rng)
    return chain.mean + factor @ there, float(log_student(here) - log_student(there)), True


def student_steps(normal: Array, rng: np.random.Generator) -> Array:
    """From standard normal vectors on the last axis, those of the proposal's Student-t."""
    squares = rng.chisquare(_DEGREES_OF_FREEDOM, (*normal.shape[:-1], 1))
    return _INFLATION * np.sqrt(_DEGREES_OF_FREEDOM / squares) * normal


def log_student(steps: Array) -> Array:
    distances = np.square(steps / _INFLATION).sum(axis=-1) / _DEGREES_OF_FREEDOM
    return -(_DEGREES_OF_FREEDOM + steps.shape[-1]) / 2 * np.log1p(distances)


def adapted(chain: C, iteration: int, is_independent: bool, probability: float) -> C:
    """Running moments whose weights grow with time, so that a poor start is forgotten."""
    gain = 2 / (iteration + 2 * max(_PRIOR_WEIGHT, _WEIGHT_PER_PARAMETER * len(chain.point)))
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
