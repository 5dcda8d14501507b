"""Put a series' exact log-likelihood in the place of its Potential, whenever PyMC asks for that.

The Potential itself knows only its series. Whether the likelihood is exact depends on the whole
model, as `pm.do` or `pm.set_data` has left it. PyMC makes every log density by passing the
Potentials to `Model.replace_rvs_by_values`, so the exchange is made there, and the model stays as
it is.
"""

import functools
from typing import Any
from weakref import WeakValueDictionary

import pymc as pm
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from ssm_gpo._compat import MODEL_BASE
from ssm_gpo._types import Tensor
from ssm_gpo.mcmc.exact.loglik import SeriesLoglik
from ssm_gpo.spec.graphs.named_dims import has_named_dims
from ssm_gpo.spec.series import attached

# By the id of the model and the series' position in it. PyMC builds a log density several times
# for one run of a sampler, and graphs that share a likelihood can share a pass of its filter.
_LOGLIKS: WeakValueDictionary[tuple[int, int], SeriesLoglik] = WeakValueDictionary()


def supply_exact_likelihoods() -> None:
    original = MODEL_BASE.replace_rvs_by_values

    @functools.wraps(original)
    def replace_rvs_by_values(model: pm.Model, graphs: Any, *arguments: Any, **options: Any) -> Any:
        potentials = filter(attached, model.root.potentials)
        numbers = {id(potential): number for number, potential in enumerate(potentials)}
        if not isinstance(graphs, list | tuple) or numbers.keys().isdisjoint(map(id, graphs)):
            return original(model, graphs, *arguments, **options)
        graphs = [_loglik(model.root, numbers[id(x)]) if id(x) in numbers else x for x in graphs]
        return _differentiable(original(model, graphs, *arguments, **options))

    MODEL_BASE.replace_rvs_by_values = replace_rvs_by_values


def _loglik(model: pm.Model, number: int) -> Tensor:
    """The graph of the log-likelihood of the series at that position."""
    # It imports PyTensor's Numba backend, which is slow to load.
    from ssm_gpo.mcmc.exact.operation import loglik_graph

    key = id(model), number
    loglik = _LOGLIKS[key] = _LOGLIKS.get(key) or SeriesLoglik(model, number)
    return loglik_graph(loglik)


def _differentiable(graphs: list[Tensor]) -> list[Tensor]:
    """The transforms of `pymc.dims` have no gradient until they are written on plain tensors."""
    if not any(map(has_named_dims, ancestors(graphs))):
        return graphs
    return list(rewrite_graph(graphs, include=("lower_xtensor",), clone=False))
