"""The covariances of a fit in the group `fit`: as matrices, and for a panel as their factors."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ssm_gpo._types import Array
from ssm_gpo.gpo.covariance import SHARED, Covariance

# The most coordinates for which the matrices themselves are stored. Earlier releases always stored
# them, and took 100 bytes an entry to do so. So this is as far as they got with 24 GB of memory.
MOST_DENSE = 14_000


class Covariances(NamedTuple):
    """Of the estimate and of the search's frame; and the coordinates whose error is withheld.

    Outside those coordinates the two differ only in the covariance of their shared factors.
    """

    estimate: Covariance
    search: Covariance
    withheld: Array


def covariance_variables(covariances: Covariances, dims: tuple[str, str]) -> dict[str, xr.Variable]:
    """`dims` names the rows and the columns of a matrix."""
    (estimate, search, withheld), rows, variables = covariances, dims[0], {}
    if len(withheld) <= MOST_DENSE:
        matrix = estimate.without(withheld).dense()
        matrix[withheld], matrix[:, withheld] = np.nan, np.nan
        variables["covariance_matrix"] = xr.Variable(dims, matrix)
        variables["search_covariance"] = xr.Variable(dims, search.dense())
    if np.any(search.units != SHARED):
        variables |= {
            "loadings": xr.Variable((rows, "factor"), search.loadings),
            "factor_covariance": xr.Variable(("factor", "other_factor"), estimate.shared),
            "search_factor_covariance": xr.Variable(("factor", "other_factor"), search.shared),
            "unit_loadings": xr.Variable((rows, "unit_factor"), search.unit_loadings),
            "unit_position": xr.Variable(rows, search.units),
            "withheld": xr.Variable(rows, withheld),
        }
    return variables


def read_search_covariance(group: xr.Dataset) -> Covariance:
    """From the group `fit` of a trace of any version."""
    if "loadings" not in group:
        return Covariance.of(group["search_covariance"].values)
    names = "loadings", "search_factor_covariance", "unit_loadings", "unit_position"
    return Covariance(*(group[name].values for name in names))
