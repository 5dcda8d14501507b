"""`smooth_states`."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._errors import check_count
from ssm_gpo._types import RandomSeed
from ssm_gpo.likelihood.memory import check_memory
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.states.choice import check_result_names, engines_for
from ssm_gpo.states.engine import Estimates, Tick
from ssm_gpo.states.ensemble import Ensemble, path_floats


def smooth_states(
    params: Any,
    *,
    n_particles: int | None = None,
    draws: int = 1000,
    parameter_draws: int = 30,
    summaries: bool = False,
    filter_type: str = "auto",
    backend: str = "auto",
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw whole paths of the states given all the data.

    Under the Kalman and forward filters the draws are exact. With particles they come from
    backward sampling where the transition has a density and there are no sub-steps, and otherwise
    from the particles' ancestry. An `SSMWarning` says if they have collapsed onto a few particles.

    Parameters
    ----------
    params : dict or trace
        With a trace, the paths are shared among `parameter_draws` of its draws.
    n_particles : int, optional
        For each filter: by default 4,096 for a dict and 1,024 for a trace.
    draws : int
        Number of paths.
    parameter_draws : int
    summaries : bool
        Also give `x_mean` and `x_sd` for a state `x`, and for a discrete one with few values
        `x_probability`. They are exact if the filter is.
    filter_type, backend : str
        As in `loglik`.
    model : pm.Model, optional
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Each state over chain, draw and time. The attribute `method` says how they were drawn.
    """
    draws = check_count("draws", draws)
    ensemble = Ensemble(
        params, min(draws, check_count("parameter_draws", parameter_draws)), model, random_seed
    )
    n = ensemble.n_particles(n_particles)
    for series, program in ensemble.all_series():
        if summaries:
            check_result_names(series)
        rows = len(program.timeline)
        check_memory(
            (len(program.longest) * n + rows * 3 * draws) * (path_floats(program) + 1),
            f"Smoothing {rows:,} rows with {n:,} particles",
            "Lower n_particles and draws, or smooth a part of the series.",
        )
    parts, methods, total = [], set(), ensemble.n_pieces * ensemble.size
    with (
        ProgressBar("Smoothing", total, unit="passes", enabled=progressbar) as bar,
        np.errstate(all="ignore"),
    ):
        tick = Tick(bar)
        for series, program in ensemble.all_series():
            pieces = []
            for _, engine in engines_for(ensemble, series, program, filter_type, backend, n):
                estimates = engine.smoothed(draws, summaries, tick)
                pieces.append(estimates if summaries else Estimates(estimates.draws))
                methods.add(engine.method)
            parts += Estimates.of_pieces(pieces).datasets(ensemble, series, np.empty(0))
    return ensemble.finish(parts, n_particles=n, method=" | ".join(sorted(methods)))
