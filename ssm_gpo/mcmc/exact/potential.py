"""Put a series' exact log-likelihood in the place of its Potential, whenever PyMC asks for that.

The Potential itself knows only its series. Whether the likelihood is exact depends on the whole
model, as `pm.do` or `pm.set_data` has left it. PyMC makes every log density by passing the
Potentials to `Model.replace_rvs_by_values`, so the exchange is made there, and the model stays as
it is.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import pymc as pm
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from ssm_gpo._compat import MODEL_BASE
from ssm_gpo._types import Tensor
from ssm_gpo.mcmc.exact.loglik import ModelLogliks
from ssm_gpo.spec.graphs.named_dims import has_named_dims
from ssm_gpo.spec.series import attached

# By the id of the model and the positions of the series in it. PyMC builds a log density several
# times for one run of a sampler, and graphs that share a likelihood share a pass of its filter.
_LOGLIKS: WeakValueDictionary[tuple[int, tuple[int, ...]], ModelLogliks] = WeakValueDictionary()


def supply_exact_likelihoods() -> None:
    MODEL_BASE.replace_rvs_by_values = _exchanging(MODEL_BASE.replace_rvs_by_values)
    MODEL_BASE.logp = _summing_series_first(MODEL_BASE.logp)


def _exchanging(original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def replace_rvs_by_values(model: pm.Model, graphs: Any, *arguments: Any, **options: Any) -> Any:
        if not isinstance(graphs, list | tuple) or not (series := _series_among(model, graphs)):
            return original(model, graphs, *arguments, **options)
        logliks = _logliks(model, series)
        terms = {id(potential): logliks[i] for i, potential in enumerate(series)}
        for potential in series:
            terms[id(potential)].name = potential.name
        graphs = [terms.get(id(graph), graph) for graph in graphs]
        return _differentiable(original(model, graphs, *arguments, **options))

    return replace_rvs_by_values


def _summing_series_first(original: Callable[..., Any]) -> Callable[..., Any]:
    """The result is the same, but PyTensor would take minutes to compile hundreds of terms."""

    @functools.wraps(original)
    def logp(model: pm.Model, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        series = _series_among(model, model.potentials)
        if vars is not None or not sum or len(series) < 2 or not model.basic_RVs:
            return original(model, vars, jacobian, sum)
        others = [*model.basic_RVs, *(x for x in model.potentials if not attached(x))]
        rest = original(model, others, jacobian)
        (total,) = _differentiable(model.replace_rvs_by_values([_logliks(model, series).sum()]))
        result = rest + total
        result.name = rest.name
        return result

    return logp


def _series_among(model: pm.Model, graphs: Sequence[Tensor]) -> list[Tensor]:
    """The Potentials of the model's series that are among these graphs, in the model's order."""
    wanted = set(map(id, graphs))
    return [x for x in model.root.potentials if id(x) in wanted and attached(x)]


def _logliks(model: pm.Model, potentials: Sequence[Tensor]) -> Tensor:
    """The graph of a vector, with the log-likelihood of the series behind each Potential."""
    # It imports PyTensor's Numba backend, which is slow to load.
    from ssm_gpo.mcmc.exact.operation import logliks_graph

    model = model.root
    numbers = tuple(map(_series_among(model, model.potentials).index, potentials))
    key = id(model), numbers
    logliks = _LOGLIKS[key] = _LOGLIKS.get(key) or ModelLogliks(model, numbers)
    return logliks_graph(logliks)


def _differentiable(graphs: list[Tensor]) -> list[Tensor]:
    """The transforms of `pymc.dims` have no gradient until they are written on plain tensors."""
    if not any(map(has_named_dims, ancestors(graphs))):
        return graphs
    return list(rewrite_graph(graphs, include=("lower_xtensor",), clone=False))
