"""The layout of the trace that `fit` returns. Whatever writes or reads one goes by this file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ssm_gpo._types import Array, Trace
from ssm_gpo.traces.container import build_trace
from ssm_gpo.traces.covariances import Covariances, covariance_variables
from ssm_gpo.traces.elements import with_elements
from ssm_gpo.traces.labels import SAMPLE_DIMS, Labels, storable

Natural = Mapping[str, Array]
# Not "probability", which is a likely name for a parameter.
PROBABILITY = "cumulative_probability"
# The message of a fit with no doubts.
CONVERGED = "Converged."
_EVALUATION_DIMS, _MATRIX_DIMS = ("evaluation", "rows"), ("rows", "columns")


class Estimates(NamedTuple):
    """An array for each variable. The quantiles have a leading axis."""

    estimate: dict[str, Array]
    std_error: dict[str, Array]
    mc_error: dict[str, Array]
    quantiles: dict[str, Array]


# The groups that hold those, for the parameters; and for derived quantities, if there are any.
PARAMETER_GROUPS = ("mle", "std_error", "mc_error", "quantiles")
DERIVED_GROUPS = ("derived", "derived_std_error", "derived_mc_error", "derived_quantiles")
# An attribute of a derived quantity that stands for a Cholesky factor: the factor's name.
FACTOR = "cholesky_factor"
# An attribute of a fit: the scalars integrated out under a flat prior. Older traces lack it.
FLAT_STATES = "n_flat_states"


class Unconstrained(NamedTuple):
    """The group `fit`, apart from the covariances: vectors over the unconstrained coordinates."""

    mean_vector: Array
    search_lower: Array
    search_upper: Array
    lower_bound: Array
    upper_bound: Array


class Evaluations(NamedTuple):
    """The group `evaluations`, apart from the parameters. The last three are over `rows` too."""

    loglik: Array
    objective: Array
    n_particles: Array
    stage: Array
    round: Array
    unconstrained: Array
    unconstrained_estimate: Array
    search_point: Array


class Outcome(NamedTuple):
    """The group `optimizer_result`."""

    loglik: float
    loglik_se: float
    loglik_sd: float
    n_particles: int
    nfev: int
    n_parameters: int
    n_observations: float
    success: bool
    interrupted: bool
    message: str


class RandomEffects(NamedTuple):
    """The group `random_effects`. The last two are its attributes, and the error is in nats."""

    means: Natural
    errors: Natural
    quadrature_nodes: int
    quadrature_error: float


class StoredDoubt(NamedTuple):
    """A row of the group `doubts`. `concerns` has a flag for each element of each parameter."""

    kind: str
    message: str
    withholds_error: bool
    concerns: Array


@dataclass(frozen=True)
class FitRecord:
    """What a fit found, as arrays.

    Attributes
    ----------
    factors
        For each derived quantity that stands for a Cholesky factor, the factor's name.
    draws, tried, running
        An array for each variable, with a leading axis over draws or evaluations.
    elements, coordinates
        Labels, and the same by position, of the natural elements and the unconstrained coordinates.
    """

    parameters: Estimates
    derived: Estimates
    factors: Mapping[str, str]
    probabilities: Array
    draws: Natural
    tried: Natural
    running: Natural
    elements: tuple[Sequence[str], Sequence[str]]
    coordinates: tuple[Sequence[str], Sequence[str]]
    unconstrained: Unconstrained
    covariances: Covariances
    evaluations: Evaluations
    outcome: Outcome
    doubts: Sequence[StoredDoubt]
    effects: RandomEffects | None = None


def fit_trace(record: FitRecord, labels: Labels, settings: Mapping[str, Any]) -> Trace:
    posterior = labels.variables({name: x[None] for name, x in record.draws.items()}, SAMPLE_DIMS)
    unconstrained = _over(_MATRIX_DIMS, record.unconstrained._asdict())
    unconstrained = unconstrained.assign(covariance_variables(record.covariances, _MATRIX_DIMS))
    for dim in _MATRIX_DIMS:
        unconstrained = with_elements(unconstrained, dim, *record.coordinates)
    groups = {
        "posterior": posterior.assign_attrs(approximation="normal, at the estimate; not MCMC"),
        **dict(zip(PARAMETER_GROUPS, _datasets(record.parameters, record, labels), strict=True)),
        "fit": unconstrained,
        "optimizer_result": xr.Dataset(record.outcome._asdict()),
        "evaluations": _evaluations(record, labels),
    }
    if record.derived.estimate:
        groups |= zip(DERIVED_GROUPS, _datasets(record.derived, record, labels), strict=True)
        for name in record.factors.keys() & record.derived.estimate.keys():
            groups["derived"][name].attrs[FACTOR] = record.factors[name]
    if effects := record.effects:
        means, errors = labels.variables(effects.means), labels.variables(effects.errors)
        groups["random_effects"] = means.assign(
            {
                f"{name}_std_error": x
                for name, x in errors.items()
                if f"{name}_std_error" not in means
            }
        ).assign_attrs(
            quadrature_nodes=effects.quadrature_nodes, quadrature_error=effects.quadrature_error
        )
    if record.doubts:
        columns = dict(zip(StoredDoubt._fields, zip(*record.doubts, strict=True), strict=True))
        doubts = _over(("doubt", "parameter"), {k: np.array(x) for k, x in columns.items()})
        groups["doubts"] = with_elements(doubts, "parameter", *record.elements)
    if weights := _weights(labels):
        groups["weights"] = weights
    return build_trace(groups | labels.data_groups(), settings)


def has_weights_of(groups: Mapping[str, xr.Dataset], labels: Labels) -> bool:
    """Whether the fit with these groups had the weights that the model of `labels` has."""
    ours, theirs = _weights(labels), groups.get("weights", xr.Dataset())
    return set(ours) == set(theirs) and all(np.array_equal(ours[x], theirs[x]) for x in ours)


def read_doubts(groups: Mapping[str, xr.Dataset]) -> list[StoredDoubt]:
    columns = (groups["doubts"][name].values for name in StoredDoubt._fields if "doubts" in groups)
    return [StoredDoubt(*row) for row in zip(*columns, strict=True)]


def evaluation_keys(estimate: xr.Dataset) -> tuple[dict[str, str], dict[str, str]]:
    """Where `evaluations` keeps each parameter's tried values, and its running estimate.

    A name that is taken gets an underscore after it.
    """
    taken = {*_EVALUATION_DIMS, *Evaluations._fields}
    tried: dict[str, str] = {}
    running: dict[str, str] = {}
    for suffix, keys in (("", tried), ("_estimate", running)):
        for name in map(str, estimate.data_vars):
            key = name + suffix
            while key in taken:
                key += "_"
            keys[name] = key
            taken |= {key, *map(str, estimate[name].dims)}
    return tried, running


def _datasets(estimates: Estimates, record: FitRecord, labels: Labels) -> list[xr.Dataset]:
    quantiles = labels.variables(estimates.quantiles, [PROBABILITY])
    quantiles = quantiles.assign_coords({PROBABILITY: record.probabilities})
    return [*map(labels.variables, estimates[:-1]), quantiles]


def _weights(labels: Labels) -> xr.Dataset:
    """Under the name of each series in which a unit stands for another number than one."""
    group = xr.Dataset()
    for series in labels.series:
        panel = series.panel
        if panel and panel.weights is not None and np.any(panel.weights != 1):
            group.coords[panel.by] = (panel.by, *storable(panel.labels))
            group[series.name] = panel.by, panel.weights.copy()
    return group


def _over(dims: Sequence[str], arrays: Mapping[str, Array]) -> xr.Dataset:
    return xr.Dataset({name: (dims[: x.ndim], x) for name, x in arrays.items()})


def _evaluations(record: FitRecord, labels: Labels) -> xr.Dataset:
    group = _over(_EVALUATION_DIMS, record.evaluations._asdict())
    group = group.assign_coords(evaluation=np.arange(group.sizes["evaluation"]))
    both_keys = evaluation_keys(labels.variables(record.parameters.estimate))
    for keys, values in zip(both_keys, (record.tried, record.running), strict=True):
        for name, key in keys.items():
            leading = f"{name}_evaluation"
            labelled = labels.variables({name: values[name]}, [leading])[name]
            group[key] = labelled.rename(key).rename({leading: "evaluation"})
    return with_elements(group, "rows", *record.coordinates)
