"""`smooth_states`."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._errors import check_count, warn
from ssm_gpo._types import Array, RandomSeed
from ssm_gpo.compiler.program import Program
from ssm_gpo.filters.particle.smoothing import Smoother
from ssm_gpo.likelihood.memory import check_memory
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.states.ensemble import Ensemble, path_floats

# Fewer distinct particles than this at some time cannot describe a distribution.
_ENOUGH_PARTICLES = 40


def smooth_states(
    params: Any,
    *,
    n_particles: int | None = None,
    draws: int = 1000,
    parameter_draws: int = 30,
    filter_type: str = "auto",
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw whole paths of the states given all the data.

    Paths come from backward sampling where the transition has a density and there are no
    sub-steps, and otherwise from the particles' ancestry. An `SSMWarning` says if they have
    collapsed onto a few particles.

    Parameters
    ----------
    params : dict or trace
        With a trace, the paths are shared among `parameter_draws` of its draws.
    n_particles : int, optional
        For each filter: by default 4,096 for a dict and 1,024 for a trace.
    draws : int
        Number of paths.
    parameter_draws : int
    filter_type : {"auto", "bootstrap", "guided", "sqmc"}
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
    n, units = ensemble.n_particles(n_particles), ensemble.units()
    for _, program in units:
        rows = len(program.timeline)
        check_memory(
            rows * (n + 3 * draws) * (path_floats(program) + 1),
            f"Smoothing {rows:,} rows with {n:,} particles",
            "Lower n_particles and draws, or smooth a part of the series.",
        )
    parts, methods, done = [], set(), 0
    with ProgressBar(
        "Smoothing", len(units) * ensemble.size, unit="passes", enabled=progressbar
    ) as bar:
        for series, program in units:
            smoother, results = Smoother(program), []
            for member, share in enumerate(ensemble.shares(draws)):
                with np.errstate(all="ignore"):
                    steps = list(ensemble.steps(program, member, n, filter_type))
                    results.append(
                        smoother.paths(steps, ensemble.values(member), share, ensemble.generator)
                    )
                bar.update(done := done + 1)
            states, distinct = zip(*results, strict=True)
            _warn_of_few_paths(program, smoother.method, np.sum(distinct, axis=0), draws)
            paths = map(np.concatenate, zip(*states, strict=True))
            parts.append(ensemble.labelled(series, dict(zip(program.states, paths, strict=True))))
            methods.add(smoother.method)
    return ensemble.finish(parts, n_particles=n, method=" | ".join(sorted(methods)))


def _warn_of_few_paths(program: Program, method: str, distinct: Array, draws: int) -> None:
    too_few = np.flatnonzero(distinct < min(_ENOUGH_PARTICLES, draws / 4))
    if too_few.size:
        index = program.timeline.index
        warn(
            f"The paths of {program.name!r}, drawn by {method}, have collapsed between "
            f"{index[too_few[0]]} and {index[too_few[-1]]}: all {draws:,} pass through as few as "
            f"{distinct.min()} particles, so bands there are not reliable. Raise n_particles."
        )
