"""`ModelLogliks` as an operation of PyTensor, for its Python, C and Numba backends.

One operation serves all the series, since PyTensor takes minutes to compile hundreds.
"""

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
from ssm_gpo.mcmc.exact.loglik import ModelLogliks


def logliks_graph(logliks: ModelLogliks) -> Tensor:
    """A vector over the series, as a function of the model's random variables."""
    return ExactLoglik(logliks, with_gradient=False)(*logliks.inputs())[:, 0]


class ExactLoglik(Op):
    """Its output is the table that `logliks` gives."""

    __props__ = ("logliks", "with_gradient")

    def __init__(self, logliks: ModelLogliks, with_gradient: bool) -> None:
        self.logliks, self.with_gradient = logliks, with_gradient

    def __str__(self) -> str:
        """This is all that a backend shows of an operation that it cannot run."""
        return (
            "Likelihood of a StateSpace (not for JAX: use nuts_sampler='pymc' or 'nutpie', with "
            "the default backend)"
        )

    def make_node(self, parameters: Tensor, data: Tensor) -> Apply:
        shape = self.logliks.n_series, None if self.with_gradient else 1
        return Apply(self, [parameters, data], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, _node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        parameters, data = inputs
        outputs[0][0] = self.logliks(parameters, data, self.with_gradient)

    def pullback(self, inputs: list[Tensor], _outputs: Any, cotangents: list[Tensor]) -> Any:
        if self.with_gradient:
            raise NotImplementedError(
                "PyMC has no second derivatives of a StateSpace. For the posterior's mode and its "
                "curvature, use ssm.fit(use_prior=True)."
            )
        self.logliks.warn_of_differences()
        gradients = ExactLoglik(self.logliks, with_gradient=True)(*inputs)[:, 1:]
        by_data = grad_not_implemented(self, 1, inputs[1], "Make that pm.Data a parameter.")
        return [(cotangents[0] * gradients).sum(axis=0), by_data]

    # Its name in PyTensor 2.
    L_op = pullback


@register_specialize
@register_canonicalize("fast_compile")
@node_rewriter([ExactLoglik])
def value_from_the_gradients_pass(fgraph: Any, node: Apply) -> list[Tensor] | None:
    """A function that needs both the value and the gradient runs the filter once."""
    if node.op.with_gradient:
        return None
    both = ExactLoglik(node.op.logliks, with_gradient=True)
    for other, _ in fgraph.clients[node.inputs[0]]:
        if other.op == both and list(other.inputs) == list(node.inputs):
            return [pt.specify_shape(other.outputs[0][:, :1], node.outputs[0].type.shape)]
    return None


# Numba would work on a pickled copy of an object that its code names, so that code gets a key. No
# entry is removed, since machine code can outlive the graph that it came from.
_BY_KEY: dict[int, ModelLogliks] = {}


def _evaluate(key: int, parameters: Array, data: Array, with_gradient: bool) -> Array:
    return _BY_KEY[key](parameters, data, with_gradient)


@numba.njit
def _call_python(key: int, parameters: Array, data: Array, with_gradient: bool) -> Array:
    with numba.objmode(result="float64[:, ::1]"):
        result = _evaluate(key, parameters, data, with_gradient)
    return result


@numba_funcify.register(ExactLoglik)
def _for_numba(op: ExactLoglik, **_: Any) -> Any:
    key, with_gradient = id(op.logliks), op.with_gradient
    _BY_KEY[key] = op.logliks

    @numba.njit
    def exact_loglik(parameters: Array, data: Array) -> Array:
        return _call_python(key, parameters, data, with_gradient)

    return exact_loglik
