"""`sample`."""

import os
import time
import warnings
from typing import Any

import pymc as pm

from ssm_gpo._compat import trace_groups
from ssm_gpo._errors import SSMWarning, check_choice, check_count, warn
from ssm_gpo._seeds import child_seed
from ssm_gpo._types import RandomSeed, Trace
from ssm_gpo.checkpoints.checkpoint import Checkpoint, in_stored_coordinates
from ssm_gpo.fitting.fit import fit
from ssm_gpo.gpo.threads import thread_pools
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.memory import check_memory
from ssm_gpo.likelihood.params import read_point
from ssm_gpo.likelihood.weights import refuse_weights
from ssm_gpo.mcmc.nuts import sample_nuts
from ssm_gpo.mcmc.pmmh.chains import Chains
from ssm_gpo.mcmc.pmmh.start import choose_particles, start_chain, starting_moments
from ssm_gpo.mcmc.pmmh.trace import chains_trace
from ssm_gpo.mcmc.pmmh.units import split_chain, unit_posterior
from ssm_gpo.mcmc.weights import refuse_weighted_effects
from ssm_gpo.runtime.workers import as_executor, available_cores
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.fit import read_doubts

_FIT_STREAM, _PILOT_STREAM, _CHAIN_STREAM = range(3)
# A non-centred path stiffens as its scale grows; at 0.9, divergences there cut off the tail.
_TARGET_ACCEPT = 0.97
# The starting fit integrates out a unit's parameters, up to so many. Their joint mode is no guide.
_FEW_EFFECTS = 3
# The count that the choice of a backend assumes, before a pilot run has chosen one.
_USUAL_PARTICLES = 256


def sample(
    *,
    method: str = "pmmh",
    draws: int = 2000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    start: Any = None,
    n_particles: int | None = None,
    filter_type: str = "auto",
    backend: str = "auto",
    target_accept: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Trace:
    """Draw from the posterior under the model's priors.

    An `SSMWarning` says if R-hat is poor or a chain sticks. Ctrl-C returns the draws so far, with
    the attribute `interrupted`.

    Parameters
    ----------
    method : {"pmmh", "nuts"}
        Particle marginal Metropolis-Hastings works for every model. "nuts" runs PyMC's sampler on
        `to_pymc()`, which needs continuous states, and draws the latent path too.
    draws, tune, chains : int
        As in `pm.sample`. The proposal adapts during tuning only.
    cores : int, optional
        Chains to run at one time. It does not change the result.
    start : trace or dict, optional
        A result of `fit` gives the starting point, the proposal's covariance and the particle
        count. By default PMMH runs its own fit, with the priors.
    n_particles : int, optional
        By default enough for a log-likelihood variance of about 0.6. PMMH only.
    filter_type, backend : str
        As in `loglik`. PMMH only.
    target_accept : float, optional
        As in `pm.sample`; 0.97 by default. NUTS only.
    checkpoint : path, optional
        Progress is kept in this file, and the same call resumes from it. PMMH only.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the chains. The result is the same as without it. PMMH only.
    model : pm.Model, optional
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        With `posterior` and `sample_stats`.
    """
    started = time.perf_counter()
    check_choice("method", method, ("pmmh", "nuts"))
    settings: dict[str, Any] = {
        "draws": check_count("draws", draws),
        "tune": check_count("tune", tune, minimum=0),
        "chains": check_count("chains", chains),
    }
    cores = available_cores() if cores is None else check_count("cores", cores)
    if method == "nuts":
        unused = {"n_particles": n_particles, "checkpoint": checkpoint, "executor": executor}
        _refuse_unused(method, filter_type=filter_type, backend=backend, **unused)
        options = {
            "cores": cores,
            "target_accept": target_accept or _TARGET_ACCEPT,
            "progressbar": progressbar,
        }
        return sample_nuts(model, start, random_seed, settings, options)
    _refuse_unused(method, target_accept=target_accept)

    n_particles = None if n_particles is None else check_count("n_particles", n_particles)
    workers: dict[str, Any] = {"executor": as_executor(executor), "cores": cores}
    filters = {"filter_type": filter_type, "backend": backend}
    length = settings["tune"] + settings["draws"]
    likelihood = Likelihood(
        model,
        filter_type=filter_type,
        backend=backend,
        expected_particles=n_particles or _USUAL_PARTICLES,
        expected_runs=chains * length,
    )
    if not likelihood.is_unbiased:
        raise ValueError(
            f"filter_type={filter_type!r} approximates the likelihood, so the chains would not "
            "follow the posterior. Use filter_type='auto'."
        )
    if likelihood.is_weighted:
        _check_weights(likelihood)
    likelihood = in_stored_coordinates(likelihood, checkpoint)
    check_memory(
        4 * chains * length * (likelihood.space.size + 4),
        f"{chains * length:,} draws",
        "Lower draws.",
    )
    moments = None if start is None else starting_moments(likelihood, start)
    settings |= {"method": method, **likelihood.settings()}
    first = None if start is None else read_point(likelihood.model, start)
    identity = {**settings, "n_particles": n_particles, "start": first}
    saved = Checkpoint(checkpoint, "sample", likelihood, identity, random_seed)

    likelihood.warn_if_slow()
    if saved.arrays:
        running = Chains.restored(saved.arrays, length)
    else:
        if moments is None:
            start = _own_fit(likelihood, saved.seed, progressbar=progressbar, **filters, **workers)
            if (trace_groups(start) or {})["optimizer_result"]["interrupted"]:
                warn(
                    "Sampling was interrupted before its first draw. This is its starting fit so "
                    "far."
                )
                return start
            moments = starting_moments(likelihood, start)
        pilot_seed = child_seed(saved.seed, _PILOT_STREAM)
        n_particles = n_particles or choose_particles(
            likelihood, start, *moments, pilot_seed, **workers
        )
        seeds = [child_seed(saved.seed, _CHAIN_STREAM, i) for i in range(settings["chains"])]
        fresh = [start_chain(likelihood, *moments, n_particles, s) for s in seeds]
        if unit_posterior(likelihood):
            fresh = [split_chain(likelihood, chain, n_particles) for chain in fresh]
        running = Chains(fresh, n_particles, length)
    with thread_pools().limit(limits=1, user_api="blas"):
        running.run(likelihood, settings["tune"], saved, progressbar=progressbar, **workers)
    settings |= {"random_seed": saved.seed, "seconds": time.perf_counter() - started}
    return chains_trace(likelihood, running, settings)


def _check_weights(likelihood: Likelihood) -> None:
    """The chain is exact if the weighted units' likelihoods are, and all parameters are shared."""
    programs = likelihood.compiled.programs
    pairs = zip(programs, likelihood.choices, strict=True)
    noisy = [program for program, choice in pairs if not choice.traits.is_deterministic]
    reason = "a power of a particle filter's estimate is biased, and the chains would be too"
    refuse_weights(noisy, "sample", reason, "Use an exact filter or ssm.fit")
    refuse_weighted_effects(likelihood, "sample")


def _refuse_unused(method: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and value != "auto":
            raise ValueError(
                f"{name} has no effect on method={method!r}. Leave it out, or change the method."
            )


def _own_fit(likelihood: Likelihood, seed: int, **options: Any) -> Trace:
    units = unit_posterior(likelihood)
    effects = (
        units.names
        if units and units.layout.own.shape[1] <= _FEW_EFFECTS and len(units.layout.others)
        else []
    )
    with warnings.catch_warnings():
        # A mode on a bound, or a flat direction, spoils an estimate but not a posterior.
        warnings.simplefilter("ignore", SSMWarning)
        result = fit(
            use_prior=True,
            marginalize=effects,
            model=likelihood.model,
            random_seed=child_seed(seed, _FIT_STREAM),
            **options,
        )
    for doubt in read_doubts(read_groups(result)):
        if doubt.kind in ("rival_mode", "lower_mode", "symmetry"):
            warn(f"The chains start at one mode and may never reach another. {doubt.message}")
    return result
