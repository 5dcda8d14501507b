"""A `SeriesLoglik` as an operation of PyTensor, for its Python, C and Numba backends."""

from typing import Any

import numba
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from ssm_gpo._types import Array, Tensor
from ssm_gpo.mcmc.exact.loglik import SeriesLoglik


def loglik_graph(loglik: SeriesLoglik) -> Tensor:
    """A scalar, as a function of the model's random variables."""
    graph = ExactLoglik(loglik, with_gradient=False)(*loglik.inputs())[0]
    graph.name = loglik.name
    return graph


class ExactLoglik(Op):
    """Its output is a vector of the log-likelihood and then, if `with_gradient`, the gradient."""

    __props__ = ("loglik", "with_gradient")

    def __init__(self, loglik: SeriesLoglik, with_gradient: bool) -> None:
        self.loglik, self.with_gradient = loglik, with_gradient

    def __str__(self) -> str:
        """This is all that a backend shows of an operation that it cannot run."""
        return (
            f"Likelihood of the StateSpace {self.loglik.name!r} (not for JAX: use "
            "nuts_sampler='pymc' or 'nutpie', with the default backend)"
        )

    def make_node(self, parameters: Tensor, data: Tensor) -> Apply:
        output = pt.tensor(dtype="float64", shape=(None if self.with_gradient else 1,))
        return Apply(self, [parameters, data], [output])

    def perform(self, _node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        parameters, data = inputs
        outputs[0][0] = self.loglik(parameters, data, self.with_gradient)

    def pullback(self, inputs: list[Tensor], _outputs: Any, cotangents: list[Tensor]) -> Any:
        if self.with_gradient:
            raise NotImplementedError(
                f"PyMC has no second derivatives of the StateSpace {self.loglik.name!r}. For the "
                "posterior's mode and its curvature, use ssm.fit(use_prior=True)."
            )
        self.loglik.warn_of_differences()
        gradient = ExactLoglik(self.loglik, with_gradient=True)(*inputs)[1:]
        by_data = grad_not_implemented(self, 1, inputs[1], "Make that pm.Data a parameter.")
        return [cotangents[0][0] * gradient, by_data]

    # Its name in PyTensor 2.
    L_op = pullback


@register_specialize
@register_canonicalize("fast_compile")
@node_rewriter([ExactLoglik])
def value_from_the_gradients_pass(fgraph: Any, node: Apply) -> list[Tensor] | None:
    """A function that needs both the value and the gradient runs the filter once."""
    if node.op.with_gradient:
        return None
    both = ExactLoglik(node.op.loglik, with_gradient=True)
    for other, _ in fgraph.clients[node.inputs[0]]:
        if other.op == both and list(other.inputs) == list(node.inputs):
            return [pt.specify_shape(other.outputs[0][:1], (1,))]
    return None


# Numba would work on a pickled copy of an object that its code names, so that code gets a key. No
# entry is removed, since machine code can outlive the graph that it came from.
_BY_KEY: dict[int, SeriesLoglik] = {}


def _evaluate(key: int, parameters: Array, data: Array, with_gradient: bool) -> Array:
    return _BY_KEY[key](parameters, data, with_gradient)


@numba.njit
def _call_python(key: int, parameters: Array, data: Array, with_gradient: bool) -> Array:
    with numba.objmode(result="float64[::1]"):
        result = _evaluate(key, parameters, data, with_gradient)
    return result


@numba_funcify.register(ExactLoglik)
def _for_numba(op: ExactLoglik, **_: Any) -> Any:
    key, with_gradient = id(op.loglik), op.with_gradient
    _BY_KEY[key] = op.loglik

    @numba.njit
    def exact_loglik(parameters: Array, data: Array) -> Array:
        return _call_python(key, parameters, data, with_gradient)

    return exact_loglik
