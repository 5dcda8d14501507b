"""Go on from a fit: its likelihood again, and warm searches near its estimate."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._seeds import child_seed
from ssm_gpo._types import Array, Trace
from ssm_gpo.fitting.objective import particle_range, prior_region
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.search.maximise import maximise
from ssm_gpo.gpo.search.setting import Region
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.elements import positions_of
from ssm_gpo.traces.labels import Labels

_EXPECTED_RUNS = 3000


@dataclass(frozen=True)
class Fitted:
    """Picklable, so that it can go to a worker."""

    likelihood: Likelihood
    use_prior: bool
    point: Array
    covariance: Array
    region: Region
    n_particles: int

    def objective(self, seed: int) -> Callable[[Array, int], Array]:
        """The terms of what the fit maximised. The seed of each run follows from its number."""
        done = 0

        def evaluate(points: Array, n_particles: int) -> Array:
            nonlocal done
            seeds = [child_seed(seed, done + i) for i in range(len(points))]
            done += len(points)
            terms = self.likelihood.terms(points, n_particles, seeds, cores=1)
            if not self.use_prior:
                return terms
            return np.column_stack([terms, self.likelihood.space.log_prior(points, jacobian=False)])

        return evaluate

    def search(
        self, start: Array, free: Array, seed: int, tolerance: float
    ) -> tuple[Array, SearchResult]:
        """Maximise over the coordinates `free`, with the others held as in `start`."""
        objective = self.objective(seed)

        def embedded(points: Array) -> Array:
            full = np.tile(start, (len(points), 1))
            full[:, free] = points
            return full

        result = maximise(
            lambda points, effort: objective(embedded(points), effort),
            Region(self.region.lower[free], self.region.upper[free], self.region.warped[free]),
            effort=particle_range(self.likelihood, None),
            random_seed=seed,
            start=start[free],
            covariance=np.linalg.inv(np.linalg.inv(self.covariance)[np.ix_(free, free)]),
            tolerance=tolerance,
        )
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return embedded(result.point[None])[0], result


def _has_coordinates(likelihood: Likelihood, groups: Mapping[str, xr.Dataset]) -> bool:
    """Whether the fit's unconstrained point means the same in this parameter space."""
    if positions_of(groups["fit"], "rows") != likelihood.space.label_positions:
        return False
    natural = likelihood.space.to_natural(groups["fit"]["mean_vector"].values[None])
    return all(np.allclose(x[0], groups["mle"][name]) for name, x in natural.items())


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
    ours = Labels(likelihood.model).data_groups()["observed_data"]
    theirs = groups.get("observed_data", ours)
    is_same = _has_coordinates(likelihood, groups) and all(
        name in theirs and np.array_equal(theirs[name], ours[name], equal_nan=True) for name in ours
    )
    if not is_same:
        raise ValueError("The trace was fitted to other parameters or other data. Pass its model=.")
    likelihood.warn_if_slow()
    return Fitted(
        likelihood,
        bool(settings["use_prior"]),
        groups["fit"]["mean_vector"].values,
        groups["fit"]["search_covariance"].values,
        prior_region(likelihood.space),
        max(int(outcome["n_particles"]), 1),
    )
