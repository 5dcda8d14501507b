"""`simulate`."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._compat import as_predictive, set_group, trace_groups
from ssm_gpo._errors import check_count
from ssm_gpo._types import RandomSeed
from ssm_gpo.filters.simulation import simulate_paths
from ssm_gpo.likelihood.memory import check_memory
from ssm_gpo.likelihood.observed_rows import pair_with_terms
from ssm_gpo.likelihood.params import draws_group
from ssm_gpo.spec.graphs.questions import is_discrete
from ssm_gpo.states.ensemble import Ensemble, path_floats, warn_of_invalid
from ssm_gpo.traces.labels import SAMPLE_DIMS, as_declared


def simulate(
    params: Any,
    *,
    draws: int | None = None,
    extend_inferencedata: bool = False,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Draw new states and observations at the data's times, with its covariates.

    Parameters
    ----------
    params : dict or trace
        From a trace these are posterior predictive draws; or prior predictive ones, if it is from
        `pm.sample_prior_predictive`. One group of a trace, such as `trace["prior"]`, will do too.
    draws : int, optional
        By default one for a dict, and one for each draw of a trace.
    extend_inferencedata : bool
        Also store the observations in the trace, as `posterior_predictive` or `prior_predictive`,
        for ArviZ's checks.
    model : pm.Model, optional
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset
        Each state and observed variable, over chain, draw and time.
    """
    draws = None if draws is None else check_count("draws", draws)
    ensemble = Ensemble(params, draws, model, random_seed)
    groups = trace_groups(params) or {}
    if extend_inferencedata and not groups:
        raise ValueError("extend_inferencedata needs a trace as params, not a dict.")
    n, shape = (ensemble.size, ensemble.sample_shape) if draws is None else (draws, (1, draws))
    compiled, labels = ensemble.compiled, ensemble.labels
    n_floats = n * sum(len(p.timeline) * path_floats(p) for p in compiled.programs)
    check_memory(2 * n_floats, f"{n:,} simulated series", "Lower draws.")

    parameters, parts = ensemble.repeated(ensemble.shares(n)), []
    for series, program in ensemble.all_series():
        paths = simulate_paths(program, ensemble.data, parameters, n, ensemble.generator)
        warn_of_invalid({name: x[:, series.drawn_rows(name)] for name, x in paths.items()})
        parts.append(ensemble.labelled(series, paths, shape))
    by_name = dict(zip(compiled.parameters, parameters.values(), strict=True))
    ordinary = compiled.draw_observed(ensemble.data, by_name, n, ensemble.generator)
    arrays = {
        v.name: as_declared(ordinary[v.name], is_discrete(v)).reshape(*shape, *node.shape)
        for v, node in compiled.observed.items()
    }
    result = ensemble.finish([*parts, labels.variables(arrays, SAMPLE_DIMS)])
    if extend_inferencedata:
        predictive = {
            (key := labels.name(series, name)): as_predictive(result[key], bool(np.isnan(x).any()))
            for series in compiled.series
            for name, x in series.observed.items()
        }
        drawn = result[[*predictive, *ordinary]].assign(predictive)
        set_group(params, f"{draws_group(groups)}_predictive", drawn)
        # PyMC's own trace has the ordinary observed variables alone.
        if not predictive.keys() <= set(groups.get("observed_data", ())):
            set_group(params, "observed_data", labels.data_groups()["observed_data"])
        pair_with_terms(params, labels)
    return result
