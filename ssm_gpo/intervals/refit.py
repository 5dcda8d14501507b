"""Go on from a fit: its likelihood again, and warm searches near its estimate."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._errors import quoted, warn
from ssm_gpo._seeds import child_seed
from ssm_gpo._types import Array, Trace
from ssm_gpo.fitting.objective import particle_range, prior_region
from ssm_gpo.fitting.search import search
from ssm_gpo.fitting.target import Function, Target
from ssm_gpo.gpo.covariance import Covariance
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.units.integral import Integral
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient
from ssm_gpo.likelihood.provenance import warn_of_other_source
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.covariances import read_search_covariance
from ssm_gpo.traces.elements import positions_of
from ssm_gpo.traces.fit import has_weights_of
from ssm_gpo.traces.labels import Labels

_EXPECTED_RUNS = 3000
# Covariates that differ by a smaller share were only computed or stored in another way.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Fitted:
    """Picklable, so that it can go to a worker."""

    target: Target
    point: Array
    covariance: Covariance
    region: Region
    n_particles: int
    n_nodes: int

    @property
    def likelihood(self) -> Likelihood:
        return self.target.likelihood

    @property
    def weights(self) -> Array | None:
        """How many times each term of `function` counts. None if each counts once."""
        return self.target.weights

    def function(self, seed: int, weights: Array | None = None) -> Function:
        """What the fit maximised, over the coordinates that it estimated.

        The seed of each run follows from its number. A gradient is under the terms' usual weights,
        unless others are given.
        """
        likelihood, target, done = self.likelihood, self.target, 0

        def logliks(points: Array, n_particles: int) -> Array:
            nonlocal done
            seeds = [child_seed(seed, done + i) for i in range(len(points))]
            done += len(points)
            return likelihood.terms(points, n_particles, seeds, cores=1)

        if likelihood.is_exact:
            weights = target.weights if weights is None else weights
            function = target.differentiable(Gradient(likelihood), self.region, self.point, weights)
        else:
            effort = particle_range(likelihood, None)
            function = target.noisy(logliks, self.region, self.point, effort)
        if isinstance(function.terms, Integral):
            function.terms.use_nodes(self.n_nodes)
        return function

    def search(
        self, start: Array, held: int | None, seed: int, tolerance: float
    ) -> tuple[Array, SearchResult]:
        """From `start`, at which the coordinate `held` stays, as do any random effects."""
        estimated, point = self.target.estimated, start.copy()
        result = search(
            self.target,
            self.function(seed),
            self.region.part(estimated),
            particle_range(self.likelihood, None),
            random_seed=seed,
            extent="warm",
            start=start[estimated],
            covariance=self.covariance.part(estimated),
            weights=self.weights,
            held=None if held is None else int(estimated.searchsorted(held)),
            tolerance=tolerance,
        )
        if result.status == "interrupted":
            raise KeyboardInterrupt
        point[estimated] = result.point
        return point, result


def _has_coordinates(likelihood: Likelihood, groups: Mapping[str, xr.Dataset]) -> bool:
    """Whether the fit's unconstrained point means the same in this parameter space."""
    if positions_of(groups["fit"], "rows") != likelihood.space.label_positions:
        return False
    natural = likelihood.space.to_natural(groups["fit"]["mean_vector"].values[None])
    labels = Labels(likelihood.model)
    estimate = {k: labels.in_order(f"The fit's {k!r}", str(k), x) for k, x in groups["mle"].items()}
    return all(np.allclose(natural[str(name)][0], x) for name, x in estimate.items())


def _warn_of_other_inputs(ours: Mapping[str, xr.Dataset], theirs: Mapping[str, xr.Dataset]) -> None:
    """The observations are the same, but their times or the covariates may not be."""
    for group in ours.keys() & theirs.keys():
        own, fitted = ours[group].variables, theirs[group].variables
        if other := [
            name for name in own if name in fitted and not _is_close(own[name], fitted[name])
        ]:
            warn(
                f"The model has other values of {quoted(other)} than the one that was fitted, so "
                "the estimate may not be its maximum. Pass the fitted model=, or fit this one."
            )
            return


def _is_close(ours: xr.Variable, theirs: xr.Variable) -> bool:
    if ours.shape != theirs.shape or ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return np.array_equal(ours.values, theirs.values) or bool(ours.equals(theirs))
    return np.allclose(ours.values, theirs.values, rtol=_ROUNDING, atol=0, equal_nan=True)


def read_fit(idata: Trace, model: pm.Model | None) -> Fitted:
    groups = read_groups(idata, "mle", "fit", "optimizer_result")
    settings, outcome = groups["mle"].attrs, groups["optimizer_result"]
    # The paper's methods use the bootstrap filter by default; a search of ours need not.
    is_requested = settings["filter_reason"] == "as requested" and settings["method"] == "gpo"
    likelihood = Likelihood(
        model,
        filter_type=settings["filter_type"] if is_requested else "auto",
        bounds=json.loads(settings["bounds"]),
        expected_runs=_EXPECTED_RUNS,
    )
    if not _has_coordinates(likelihood, groups):
        likelihood = likelihood.with_pymc_transforms()
    data = Labels(likelihood.model).data_groups()
    ours = data["observed_data"]
    theirs = groups.get("observed_data", ours)
    is_same = _has_coordinates(likelihood, groups) and all(
        name in theirs and np.array_equal(theirs[name], ours[name], equal_nan=True) for name in ours
    )
    if not is_same or not has_weights_of(groups, Labels(likelihood.model)):
        raise ValueError(
            "The trace was fitted to other parameters or other data, or to the same in another "
            "order. Pass the model= that was fitted."
        )
    _warn_of_other_inputs(data, groups)
    warn_of_other_source(Labels(likelihood.model), idata, {})
    likelihood.warn_if_slow()
    effects = json.loads(settings.get("marginalize", "[]"))
    return Fitted(
        Target(likelihood, use_prior=bool(settings["use_prior"]), marginalize=effects),
        groups["fit"]["mean_vector"].values,
        read_search_covariance(groups["fit"]),
        prior_region(likelihood.space),
        max(int(outcome["n_particles"]), 1),
        groups.get("random_effects", outcome).attrs.get("quadrature_nodes", 0),
    )
