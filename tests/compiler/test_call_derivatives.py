"""Derivatives of matrix operations, and of those that PyTensor runs."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from compiler.derivative_runner import Derivatives
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import linalg

from ssm_gpo._compat import PYMC_6
from ssm_gpo.compiler.ir.derivatives import differenced
from ssm_gpo.compiler.ir.graph import Level

WAYS = ["one by one", "grid", "numpy"]
A, B = (pt.tensor(name, shape=(3, 3)) for name in "AB")
RNG = np.random.default_rng(0)
VALUES = [np.eye(3) / 2 + RNG.normal(0, 0.1, (2, 3, 3)), RNG.normal(size=(2, 3, 3))]
FIXED = np.array([[2, 1, 0], [0, 3, 1], [1, 0, 4]])


def derived(output, sources=(A, B)):
    return Derivatives(output, list(sources), level=Level.PARAMETER)


def assert_close(derivatives, values, expected, tolerance=1e-9, ways=WAYS):
    assert np.isfinite(expected).all()
    for way in ways:
        found = derivatives.ours(way, values)[:, : expected.shape[1]]
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def by_scan(a, b):
    states = pytensor.scan(
        lambda row, x, a: pt.tanh(a @ x + row),
        sequences=[b],
        outputs_info=[b[0]],
        non_sequences=[a],
        return_updates=False,
        **({} if PYMC_6 else {"mode": "FAST_COMPILE"}),
    )
    return states[-1]


WITH_A_GRADIENT = {
    "inverse": lambda: pt.linalg.inv(A) @ B,
    "solve": lambda: pt.linalg.solve(A, B),
    "solve for a vector": lambda: pt.linalg.solve(A, B[0]),
    "solve with a fixed matrix": lambda: pt.linalg.solve(FIXED, B) * pt.linalg.solve(A, FIXED),
    "solve for each row": lambda: pt.linalg.solve(A, B, b_ndim=1),
    "solve a stack": lambda: pt.linalg.solve(pt.stack([A, A @ A]), B),
    "solve by Cholesky": lambda: pt.linalg.solve(A @ A.T, B, assume_a="pos"),
    "lower triangle": lambda: pt.linalg.solve_triangular(pt.tril(A), B, lower=True),
    "upper triangle": lambda: pt.linalg.solve_triangular(pt.triu(A), B, lower=False),
    "Cholesky": lambda: pt.linalg.cholesky(A @ A.T + B @ B.T),
    "determinant": lambda: pt.linalg.det(A @ B),
    "Lyapunov": lambda: pt.linalg.solve_discrete_lyapunov(A, B @ B.T, method="direct"),
    "sort": lambda: pt.sort(A[0] * B[0]) ** 2,
}


@pytest.mark.parametrize("name", WITH_A_GRADIENT)
def test_an_operation_has_the_derivatives_of_pytensor(name):
    derivatives = derived(WITH_A_GRADIENT[name]())
    assert_close(derivatives, VALUES, derivatives.theirs(VALUES))
    assert not differenced([derivatives.value], derivatives.inputs)


@pytest.mark.slow
def test_a_scan_has_the_derivatives_of_the_same_steps_written_out():
    state = B[0]
    for i in range(3):
        state = pt.tanh(A @ state + B[i])
    derivatives = derived(by_scan(A, B))
    assert_close(derivatives, VALUES, derivatives.theirs(VALUES, state), 1e-8, WAYS[:2])
    assert not differenced([derivatives.value], derivatives.inputs)


def tiled(kron, a):
    """Too large for the Lyapunov equation to be solved as one system."""
    return kron(np.eye(4), a)


# PyTensor has no second derivatives of these, or no first ones where eigenvalues are repeated.
EQUATIONS = {
    "expm": lambda m, a, b: m.expm(a) @ b,
    "discrete": lambda m, a, b: m.solve_discrete_lyapunov(a, b @ b.T),
    "large": lambda m, a, b: m.solve_discrete_lyapunov(*(tiled(m.kron, x) for x in (a, b)))[:3, :3],
    "continuous": lambda m, a, b: m.solve_continuous_lyapunov(a, b),
    "Riccati": lambda m, a, b: m.solve_discrete_are(a, b[:, :2], b @ b.T, np.eye(2)),
}


class SciPy:
    kron = staticmethod(np.kron)

    def __getattr__(self, name):
        return getattr(linalg, name)


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_matrix_equation_has_the_slopes_of_scipys_solution(name):
    # An ordinary matrix, one that is a multiple of the identity, and a Jordan block.
    values = [np.stack([VALUES[0][0], np.eye(3) / 2, (np.eye(3) + np.eye(3, k=1)) / 2])]
    values.append(np.stack([VALUES[1][0]] * 3))
    derivatives = derived(EQUATIONS[name](pt.linalg, A, B))
    expected = derivatives.by_differences(lambda *xs: EQUATIONS[name](SciPy(), *xs), values)
    assert_close(derivatives, values, expected, 1e-6, WAYS[:2])
    assert not differenced([derivatives.value], derivatives.inputs)


def test_the_gradient_of_expm_is_pytensors():
    derivatives = derived(pt.linalg.expm(A @ B) * 1e12)
    expected = derivatives.theirs(VALUES, order=1)[:, : derivatives.n_first]
    assert_close(derivatives, VALUES, expected)


@pytest.mark.parametrize("level", [Level.PARAMETER, Level.PARTICLE])
@pytest.mark.parametrize("rows", [[0, 1, 2], [0, 0, 1], [0, 1, 1]])
def test_a_covariance_of_reduced_rank_has_derivatives_through_its_factor(level, rows):
    root = pt.tensor(shape=(3, 2))
    covariance = root[rows] @ root[rows].T
    factor = pt.linalg.cholesky(covariance)
    derivatives = Derivatives(factor @ factor.T, [root], level=level)
    values = [VALUES[1][..., :2]]
    ways = WAYS if level == Level.PARAMETER else ["numpy", "native"]
    assert_close(derivatives, values, derivatives.theirs(values, covariance), 1e-7, ways)


@pytest.mark.parametrize("operation", ["inv", "cholesky", "expm"])
def test_a_failed_operation_in_a_branch_that_is_not_taken_does_not_leak(operation):
    failing = {"inv": A[[0, 0, 0]], "cholesky": -A @ A.T, "expm": pt.log(-A @ A.T)}
    unused = getattr(pt.linalg, operation)(failing[operation])
    derivatives = derived(pt.switch(A[0, 0] > 0, A @ B, unused @ B))
    assert_close(derivatives, VALUES, derivatives.theirs(VALUES, A @ B))


class Opaque(Op):
    """x log x, with no gradient."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] * np.log(inputs[0])


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_an_operation_with_no_gradient_gets_differences_and_is_named(scale):
    x, other = pt.tensor(shape=(2,)), pt.dscalar()
    derivatives, values = derived(Opaque()(x), [x]), [scale * np.array([[0.7, 2], [3, 1.5]])]
    expected, first = derivatives.theirs(values, x * pt.log(x)), slice(derivatives.n_first)
    assert_close(derivatives, values, expected[:, first], 1e-8)
    second = derivatives.ours("grid", values)[:, first.stop :]
    np.testing.assert_allclose(second, expected[:, first.stop :], rtol=1e-3)
    (description,) = differenced([derivatives.value], derivatives.inputs)
    assert description.startswith("Opaque") and "test_call_derivatives.py" in description

    derivatives = derived(Opaque()(x) * other, [other, x])
    assert not differenced([derivatives.value], derivatives.inputs[:1])


def test_the_common_matrix_operations_are_never_compiled(monkeypatch):
    monkeypatch.delattr(pytensor, "function")
    monkeypatch.delattr(pytensor, "grad")
    moved = pt.linalg.solve(pt.linalg.inv(A), pt.linalg.expm(B)) / 100
    derivatives = derived(pt.linalg.cholesky(pt.linalg.solve_discrete_lyapunov(moved, B @ B.T)))
    for way in WAYS:
        assert np.isfinite(derivatives.ours(way, VALUES)).all()
