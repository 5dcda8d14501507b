"""`filter_states`."""

from collections.abc import Sequence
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


def filter_states(
    params: Any,
    *,
    n_particles: int | None = None,
    draws: int = 1000,
    parameter_draws: int = 30,
    quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
    filter_type: str = "auto",
    backend: str = "auto",
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """The states at each time given the data up to that time, and the filter's diagnostics.

    Parameters
    ----------
    params : dict or trace
        With a trace, the filters of `parameter_draws` of its draws are pooled.
    n_particles : int, optional
        For each filter: by default 4,096 for a dict and 1,024 for a trace.
    draws : int
        Draws of the states to keep for each time.
    parameter_draws : int
    quantiles : sequence of float
    filter_type, backend : str
        As in `loglik`.
    model : pm.Model, optional
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Over time. For a state `x`: draws `x`, which are not paths, and `x_mean`, `x_sd` and
        `x_quantile`, which are exact if the filter is; for a discrete state with few values also
        `x_probability` over `x_value`. For an observed `y`: `y_pit`, its one-step-ahead
        probability integral transform, uniform if the model is right, unless `y` cannot be
        drawn from. `loglik` is each row's term of the log-likelihood and `ess` the effective
        sample size, both averaged over the filters. An exact filter's `ess` is infinite.
    """
    draws, levels = check_count("draws", draws), np.array(quantiles, dtype=float, ndmin=1)
    if levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"quantiles must be numbers between 0 and 1, not {quantiles!r}.")
    ensemble = Ensemble(params, check_count("parameter_draws", parameter_draws), model, random_seed)
    n, programs = ensemble.n_particles(n_particles), ensemble.compiled.programs
    n_floats = sum(
        path_floats(p) * (2 * draws * len(p.timeline) + 16 * n * ensemble.size) for p in programs
    )
    check_memory(
        n_floats,
        f"Filtering with {draws:,} draws a row and {n:,} particles",
        "Lower draws or n_particles.",
    )
    for series in ensemble.compiled.series:
        check_result_names(series)

    parts = []
    total = sum(len(program.timeline) for program in programs)
    with (
        ProgressBar("Filtering", total, unit="rows", enabled=progressbar) as bar,
        np.errstate(all="ignore"),
    ):
        tick = Tick(bar)
        for series, program in ensemble.all_series():
            engines = engines_for(ensemble, series, program, filter_type, backend, n)
            pieces = [engine.filtered(draws, levels, tick) for _, engine in engines]
            parts += Estimates.of_pieces(pieces).datasets(ensemble, series, levels)
    return ensemble.finish(parts, n_particles=n)
