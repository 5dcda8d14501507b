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
from ssm_gpo.states.carried import Carried
from ssm_gpo.states.choice import check_result_names, engines_for
from ssm_gpo.states.engine import Estimates, Tick
from ssm_gpo.states.ensemble import Ensemble, path_floats
from ssm_gpo.states.going_on import carried_after, go_on

# The filters' last states may take as many floats as the draws do, or else so many (32 MiB). Only a
# large panel of short series has more, and its particles are thinned to fit.
_SMALL_STATES = 2**22


def filter_states(
    params: Any,
    *,
    after: xr.Dataset | None = None,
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
    after : xarray.Dataset, optional
        An earlier result, perhaps from a file, for the rows before the model's own: see
        `with_data`. The filters go on from its last row, so `params` must be the same as then.
        Its filter and its number of particles are the defaults.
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
        sample size, both averaged over the filters. An exact filter's `ess` is infinite. The
        attributes of `loglik` hold the filters' last states, for `after`.
    """
    draws, levels = check_count("draws", draws), np.array(quantiles, dtype=float, ndmin=1)
    if levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"quantiles must be numbers between 0 and 1, not {quantiles!r}.")
    size = check_count("parameter_draws", parameter_draws)
    ensemble = Ensemble(params, size, model, random_seed, goes_on=after is not None)
    earlier: Sequence[Carried | None] = [None] * len(ensemble.compiled.series)
    if after is not None:
        earlier = known = go_on(ensemble, after, filter_type)
        n_particles = known[0].n_particles if n_particles is None else n_particles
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

    n_drawn = sum(draws * len(program.timeline) * program.width for program in programs)
    state_floats = max(n_drawn, _SMALL_STATES) // ensemble.n_pieces
    parts, carried = [], {}
    total = sum(len(program.timeline) for program in programs)
    with (
        ProgressBar("Filtering", total, unit="rows", enabled=progressbar) as bar,
        np.errstate(all="ignore"),
    ):
        tick = Tick(bar)
        for number, (series, program) in enumerate(ensemble.all_series()):
            before = earlier[number]
            name = filter_type if before is None else before.filter_type
            pieces = [
                engine.thin(engine.filtered(draws, levels, tick), state_floats)
                for _, engine in engines_for(ensemble, series, program, name, backend, n)
            ]
            parts += Estimates.of_pieces(pieces).datasets(ensemble, series, levels)
            key = ensemble.labels.name(series, "loglik")
            carried[key] = carried_after(ensemble, number, pieces, n, before)
    result = ensemble.finish(parts, n_particles=n)
    for key, own in carried.items():
        own.store(result[key])
    return result
