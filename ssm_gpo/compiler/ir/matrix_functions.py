"""Linear systems and the matrix exponential, with their derivatives (Giles 2008; Higham 2008).

Each works on the last two axes. A cotangent rule takes the result, its cotangent and the operands.
"""

import functools

import numpy as np
from scipy import linalg

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import concatenate, strong_matmul, sum_to, transpose
from ssm_gpo.compiler.ir.graph import Call, Node, constant, make
from ssm_gpo.compiler.ir.primitives import solved


def solve(a: Node, b: Node) -> Node:
    """X such that a X = b, or NaN if `a` is singular. Both have the same number of axes."""
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return make("call", [a, b], _SOLVE, batch + b.shape[-2:])


def solve_cotangent(index: int, x: Node, cotangent: Node, a: Node, b: Node) -> Node:
    of_b = solve(transpose(a), cotangent)
    return sum_to(of_b, b.shape) if index else -sum_to(strong_matmul(of_b, transpose(x)), a.shape)


def exponential(matrices: Array) -> Array:
    """NaN for those that are not finite."""
    is_finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    return np.where(is_finite, linalg.expm(np.where(is_finite, matrices, 0.0)), np.nan)


def exponential_cotangent(_index: int, _result: Node, cotangent: Node, a: Node) -> Node:
    """PyTensor's rule needs a full set of eigenvectors, which a chain of equal rates lacks."""
    return _frechet(transpose(a), cotangent)


def _frechet(a: Node, direction: Node) -> Node:
    """The derivative of expm at `a` in a direction E: the corner of expm([[a, E], [0, a]])."""
    return make("call", [a, direction], _FRECHET, a.shape)


def _frechet_value(_rng: object, _n: object, a: Array, direction: Array) -> Array:
    # A long direction would make SciPy square more often than `a` needs, and lose digits.
    size, length = a.shape[-1], np.abs(direction).max(axis=(-2, -1), keepdims=True)
    block = np.zeros((*a.shape[:-2], 2 * size, 2 * size))
    block[..., :size, :size] = block[..., size:, size:] = a
    block[..., :size, size:] = direction / np.where(length > 0, length, 1.0)
    return exponential(block)[..., :size, size:] * length


def _frechet_cotangent(index: int, node: Node, cotangent: Node) -> Node:
    a, direction = node.inputs
    if index:
        return _frechet(transpose(a), cotangent)
    size, zeros = a.shape[-1], constant(np.zeros(a.shape))

    def block(diagonal: Node, corner: Node) -> Node:
        return concatenate([concatenate([diagonal, corner]), concatenate([zeros, diagonal])], -2)

    whole = _frechet(transpose(block(a, direction)), block(zeros, cotangent))
    return whole[..., :size, :size] + whole[..., size:, size:]


_SOLVE = Call(
    "solve",
    lambda _rng, _n, a, b: solved(a, b),
    rule=lambda i: lambda node, cotangent: solve_cotangent(i, node, cotangent, *node.inputs),
)
_FRECHET = Call("frechet", _frechet_value, rule=lambda i: functools.partial(_frechet_cotangent, i))
