"""`loglik`."""

from typing import Any

import pymc as pm

from ssm_gpo._errors import check_count, warn
from ssm_gpo._seeds import resolve_seed
from ssm_gpo._types import RandomSeed
from ssm_gpo.filters.base import Resampling
from ssm_gpo.likelihood.failure import warn_of_collapse
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.params import read_point
from ssm_gpo.runtime.workers import as_executor


def loglik(
    params: Any,
    *,
    n_particles: int = 1000,
    filter_type: str = "auto",
    backend: str = "auto",
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    executor: Any = None,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
) -> float:
    """Estimate the log-likelihood. Its exponential is unbiased for the likelihood.

    The result is -inf, never NaN, if every particle has zero weight at some time. An `SSMWarning`
    says if the filter collapsed to a single particle. In a panel with weights, each unit's estimate
    is unbiased, and its logarithm counts as many times as its weight.

    Parameters
    ----------
    params : dict or trace
        A value for each parameter, a result of `fit` (its estimate) or of `sample` (its mean).
    n_particles : int
    filter_type : str
        "kalman", "forward", "rao-blackwell", "guided", "laplace", "sqmc" or "bootstrap". The
        default, "auto", takes the most precise that applies to the model.
    backend : {"auto", "numpy", "numba"}
        "auto" compiles a kernel when this one call is long enough to pay for it. For many short
        calls, name "numba".
    resampling : {"systematic", "stratified", "multinomial", "residual"}
    ess_threshold : float
        Resample when the effective sample size is below this share of the particles. A filter on
        quasi-random points always resamples, systematically.
    executor : concurrent.futures.Executor, optional
        Runs the model's series, if it has several.
    model : pm.Model, optional
    random_seed : int or Generator, optional
    """
    n_particles = check_count("n_particles", n_particles)
    likelihood = Likelihood(
        model,
        filter_type=filter_type,
        backend=backend,
        resampling=resampling,
        ess_threshold=ess_threshold,
        expected_particles=n_particles,
    )
    point, seed = read_point(likelihood.model, params), resolve_seed(random_seed)
    likelihood.warn_if_slow()
    traits = [choice.traits for choice in likelihood.choices]
    has_say = any(not x.is_deterministic and not x.is_quasi_random for x in traits)
    if likelihood.resampling != Resampling() and not has_say:
        warn(
            "resampling and ess_threshold have no effect on an exact filter, or on one that uses "
            f"quasi-random points, and this is {likelihood.settings()['filter_type']!r}. Leave "
            "them out, or use filter_type='bootstrap'."
        )
    (runs,) = likelihood.runs([point], n_particles, [seed], executor=as_executor(executor))
    warn_of_collapse(likelihood, runs, n_particles)
    return likelihood.total(point, runs)
