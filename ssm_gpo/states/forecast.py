"""`forecast`."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._errors import check_count
from ssm_gpo._types import RandomSeed
from ssm_gpo.filters.simulation import Simulator, joined
from ssm_gpo.likelihood.memory import check_memory, check_particles
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.spec.later.future import read_futures
from ssm_gpo.states.choice import engines_for
from ssm_gpo.states.engine import Tick
from ssm_gpo.states.ensemble import Ensemble, path_floats, warn_of_invalid


def forecast(
    params: Any,
    *,
    periods: int | None = None,
    scenario: Any = None,
    n_particles: int | None = None,
    draws: int = 1000,
    parameter_draws: int = 30,
    filter_type: str = "auto",
    backend: str = "auto",
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw paths of the states and observations after the last row.

    Parameters
    ----------
    params : dict or trace
        With a trace, the paths are shared among `parameter_draws` of its draws.
    periods : int, optional
        Rows to forecast; their times continue the index. By default, the rows of `scenario`.
    scenario : DataFrame or dict, optional
        Future covariates. If it is indexed by future times, those are used. For several series,
        one for all or a dict of them by series name. For a panel, one for all units, or a long
        table.
    n_particles : int, optional
        For each filter: by default 4,096 for a dict and 1,024 for a trace.
    draws : int
        Number of paths.
    parameter_draws : int
    filter_type, backend : str
        As in `loglik`.
    model : pm.Model, optional
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Each state and observed variable, over chain, draw and future time.
    """
    draws = check_count("draws", draws)
    ensemble = Ensemble(
        params, min(draws, check_count("parameter_draws", parameter_draws)), model, random_seed
    )
    n, shares = ensemble.n_particles(n_particles), ensemble.shares(draws)
    check_particles(ensemble.compiled.programs, n)
    if periods is not None:
        periods = check_count("periods", periods)
        widest = max(map(path_floats, ensemble.compiled.programs))
        n_floats = 2 * draws * periods * widest * ensemble.n_pieces
        check_memory(n_floats, f"{draws:,} paths of {periods:,} periods", "Lower draws or periods.")
    futures = read_futures(ensemble.compiled.series, periods, scenario)

    parts, total = [], ensemble.n_pieces * ensemble.size
    with (
        ProgressBar("Forecasting", total, unit="passes", enabled=progressbar) as bar,
        np.errstate(all="ignore"),
    ):
        tick = Tick(bar)
        parameters = ensemble.repeated(shares)
        for (series, program), future in zip(ensemble.all_series(), futures, strict=True):
            engines, pieces = engines_for(ensemble, series, program, filter_type, backend, n), []
            for (piece, engine), (timeline, covariates) in zip(engines, future, strict=True):
                starts = program.reset(engine.last_states(shares, tick))
                data = piece.ensemble.data | {program.columns[k]: x for k, x in covariates.items()}
                simulator = Simulator(
                    program, data, parameters, draws, ensemble.generator, timeline
                )
                pieces.append(simulator.paths(starts))
            paths = joined(pieces, axis=1)
            warn_of_invalid(paths)
            parts.append(ensemble.labelled(series.with_timelines([x for x, _ in future]), paths))
    return ensemble.finish(parts, n_particles=n)
