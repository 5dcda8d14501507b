"""The layout of the trace that `fit` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ssm_gpo._types import Array, Trace
from ssm_gpo.traces.container import build_trace
from ssm_gpo.traces.labels import SAMPLE_DIMS, Labels

Natural = Mapping[str, Array]
# Not "probability", which is a likely name for a parameter.
PROBABILITY = "cumulative_probability"


@dataclass(frozen=True)
class FitRecord:
    """What a fit found, as arrays.

    Attributes
    ----------
    mle, std_error, mc_error
        One array for each parameter.
    quantiles, draws, tried, running
        The same with a leading axis, over `probabilities`, draws or evaluations.
    coordinates
        A label for each unconstrained coordinate.
    unconstrained
        Vectors and matrices over the coordinates.
    history
        Arrays over the evaluations, or over the evaluations and the coordinates.
    outcome
        Scalars.
    """

    mle: Natural
    std_error: Natural
    mc_error: Natural
    probabilities: Array
    quantiles: Natural
    draws: Natural
    tried: Natural
    running: Natural
    coordinates: Sequence[str]
    unconstrained: Mapping[str, Array]
    history: Mapping[str, Array]
    outcome: Mapping[str, Any]


def fit_trace(record: FitRecord, labels: Labels, settings: Mapping[str, Any]) -> Trace:
    coordinates = np.array(record.coordinates, dtype=object)
    posterior = labels.variables({name: x[None] for name, x in record.draws.items()}, SAMPLE_DIMS)
    quantiles = labels.variables(record.quantiles, [PROBABILITY])
    groups = {
        "posterior": posterior.assign_attrs(approximation="normal, at the estimate; not MCMC"),
        "mle": labels.variables(record.mle),
        "std_error": labels.variables(record.std_error),
        "mc_error": labels.variables(record.mc_error),
        "quantiles": quantiles.assign_coords({PROBABILITY: record.probabilities}),
        "fit": xr.Dataset(
            {name: (("rows", "columns")[: x.ndim], x) for name, x in record.unconstrained.items()},
            coords={"rows": coordinates, "columns": coordinates},
        ),
        "optimizer_result": xr.Dataset(dict(record.outcome)),
        "evaluations": _evaluations(record, labels, coordinates),
    }
    return build_trace(groups | labels.data_groups(), settings)


def _evaluations(record: FitRecord, labels: Labels, coordinates: Array) -> xr.Dataset:
    """A parameter whose name the layout needs gets an underscore after it."""
    dims = ("evaluation", "rows")
    group = xr.Dataset(
        {name: (dims[: x.ndim], x) for name, x in record.history.items()},
        coords={"evaluation": np.arange(len(record.history["loglik"])), "rows": coordinates},
    )
    for suffix, values in (("", record.tried), ("_estimate", record.running)):
        for name, array in values.items():
            key, leading = name + suffix, name + "_evaluation"
            while key in group.variables:
                key += "_"
            labelled = labels.variables({name: array}, [leading])[name]
            group[key] = labelled.rename(key).rename({leading: "evaluation"})
    return group
