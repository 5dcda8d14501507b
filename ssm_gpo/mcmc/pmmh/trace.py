"""The trace of PMMH's chains, and the warnings that go with it."""

from typing import Any

import numpy as np
import xarray as xr

from ssm_gpo._errors import warn
from ssm_gpo._types import Trace
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.shortfall import shortfall_at
from ssm_gpo.mcmc.pmmh.chain import STATISTICS
from ssm_gpo.mcmc.pmmh.chains import Chains
from ssm_gpo.mcmc.pmmh.convergence import convergence_doubts
from ssm_gpo.traces.container import build_trace
from ssm_gpo.traces.labels import SAMPLE_DIMS, Labels


def chains_trace(likelihood: Likelihood, running: Chains, settings: dict[str, Any]) -> Trace:
    space, labels = likelihood.space, Labels(likelihood.model)
    tune, is_interrupted = settings["tune"], running.done < running.records.shape[1]
    n_particles = 0 if likelihood.is_exact else running.n_particles
    # Tuning draws are kept only if they are all that there is.
    phases = {"": running.records[:, tune : running.done]}
    if 0 < running.done <= tune:
        phases["warmup_"] = running.records[:, : running.done]
    groups: dict[str, xr.Dataset] = {}
    for prefix, records in phases.items():
        shape, points = records.shape[:2], records[..., : space.size].reshape(-1, space.size)
        natural = {name: np.empty((0, *own)) for name, own in space.shapes.items()}
        if len(points):
            natural = space.to_natural(points)
            natural |= likelihood.compiled.deterministics(likelihood.data, natural)
        arrays = {name: x.reshape(*shape, *x.shape[1:]) for name, x in natural.items()}
        statistics = dict(
            zip(STATISTICS, np.moveaxis(records[..., space.size :], -1, 0), strict=True)
        )
        statistics["accepted"] = statistics["accepted"] > 0
        groups[f"{prefix}posterior"] = labels.variables(arrays, SAMPLE_DIMS)
        groups[f"{prefix}sample_stats"] = labels.variables(statistics, SAMPLE_DIMS)
    if is_interrupted:
        doubts = [
            f"Sampling was interrupted after {max(running.done - tune, 0):,} of "
            f"{settings['draws']:,} draws a chain."
        ]
    else:
        parameters = {name: groups["posterior"][name].values for name in space.shapes}
        doubts = convergence_doubts(
            parameters, groups["sample_stats"]["accepted"].values, n_particles
        )
        if shortfall := shortfall_at(likelihood, space.to_natural(points)):
            doubts.append(shortfall)
    settings |= {
        "n_particles": n_particles,
        "n_evaluations": len(running.chains) * running.done,
        "interrupted": is_interrupted,
        "message": "\n".join(doubts),
    }
    trace = build_trace(groups | labels.data_groups(), settings)
    for doubt in doubts:
        warn(doubt)
    return trace
