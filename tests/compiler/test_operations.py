"""Deterministic graphs against PyTensor's own evaluation, on both backends."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo.compiler.ir.graph import Level, placeholder
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.lowering.walk import Lowering
from ssm_gpo.compiler.numpy_code import NumpyFunction

M = np.array([[2.0, 0.5, 0.1], [0.5, 1.5, 0.2], [0.1, 0.2, 1.0]])
TABLE = pt.constant(np.arange(24.0).reshape(2, 3, 4) ** 1.5)


def spd(v):
    return M + pt.outer(v, v)


def running(v):
    return pytensor.scan(lambda a, b: a + b / 2, [v], [v[0]], return_updates=False)


# Of a positive vector of three, and an integer from 0 to 2.
IN_THE_KERNEL = {
    "arithmetic": lambda v, k: (v + 1) * v / (v[0] - 4) - v**3 + v**k + v**0.3 + 2.0**-v,
    "rounding": lambda v, k: pt.floor(v) + pt.ceil(v) + pt.round(v) + (-3 * v).astype("int64"),
    "division": lambda v, k: (-7 * v) // 2 + (-7 * v) % 3 + k % 2,
    "trigonometry": lambda v, k: pt.sin(v) + pt.tanh(v) + pt.arctan2(v, 2) + pt.erf(v),
    "logarithms": lambda v, k: (
        pt.log1p(v) + pt.expm1(-v) + pt.log10(v) + pt.gammaln(v) + pt.softplus(v)
    ),
    "logic": lambda v, k: pt.switch((v > 1) & ~pt.eq(k, 1) | (v < 0.6), v, k) + (k & 1) + (v > 1),
    "clip": lambda v, k: pt.clip(v, 0.7, 1.2) + pt.maximum(v, k) + pt.sign(v - 1),
    "reductions": lambda v, k: pt.stack(
        [v.sum(), v.prod(), v.max(), v.min(), v.mean(), v.argmax(), v.std()]
    ),
    "axes": lambda v, k: (TABLE * v[:, None]).sum(axis=(0, 2)) + spd(v).max(axis=0),
    "cumulative": lambda v, k: spd(v).cumsum(axis=0) + v.cumprod(),
    "softmax": lambda v, k: pt.special.softmax(v, axis=-1) + pt.logsumexp(v) + pt.logaddexp(v, 1.0),
    "slices": lambda v, k: pt.concatenate(
        [v[::-1], v[1:], v[[0, 0, 2]], pt.roll(v, 1), pt.repeat(v, 2)]
    ),
    "reshapes": lambda v, k: pt.tile(v, (2, 2)).T.reshape((3, 4)).dimshuffle(1, "x", 0),
    "updates": lambda v, k: v[1].set(k) + v[[0, 2]].inc(v[:2]) + v[[1, 1]].inc(v[1:]) + pt.diag(v),
    "lookups": lambda v, k: v[k] + v[k - 3] + pt.constant(M)[k] + spd(v)[:, k] + TABLE[1, k, k + 1],
    "array lookups": lambda v, k: TABLE[:, pt.stack([k, 2 - k, 0]), [0, 1, 3]] * v,
    "products": lambda v, k: M @ v + v @ spd(v) + pt.dot(v, v) + pt.einsum("i,ij->j", v, M),
    "factors": lambda v, k: pt.linalg.solve_triangular(pt.linalg.cholesky(spd(v)), v, lower=True),
}
BY_FALLBACK = {
    "solve": lambda v, k: pt.linalg.solve(spd(v), v) + pt.linalg.det(spd(v)),
    "two outputs": lambda v, k: pt.linalg.eigh(spd(v))[0],
    "sort": lambda v, k: pt.sort(v),
    "special": lambda v, k: pt.psi(v) + pt.gammainc(v, 2.0),
    "computed update": lambda v, k: v[k].set(9.0),
    "scan": lambda v, k: running(v),
}
VECTORS = np.random.default_rng(0).uniform(0.3, 2.0, (6, 3))
INTEGERS = np.arange(6) % 3


def by_pytensor(expression):
    v, k = pt.tensor(shape=(3,)), pt.lscalar()
    output = expression(v, k)
    function = pytensor.function([v, k], output, mode=Mode("py", None), on_unused_input="ignore")
    return v, k, output, np.array([function(*row) for row in zip(VECTORS, INTEGERS, strict=True)])


@pytest.mark.parametrize("name", IN_THE_KERNEL | BY_FALLBACK)
def test_numpy_code(name):
    v, k, output, expected = by_pytensor((IN_THE_KERNEL | BY_FALLBACK)[name])
    inputs = [placeholder((3,), Level.PARTICLE), placeholder((), Level.PARTICLE)]
    node = Lowering(dict(zip([v, k], inputs, strict=True))).value(output)
    (values,) = NumpyFunction(simplify([node]), inputs)({}, 6, VECTORS, INTEGERS * 1.0)
    np.testing.assert_allclose(values, expected, rtol=1e-7)


def observing(expression, data):
    """The states are the covariates, so the likelihood is exact and shows the expression."""
    with pm.Model() as model:
        ssm.StateSpace(
            "s",
            lambda: {"v": np.full(3, 0.5), "k": 0},
            lambda v, k, vector, integer: {"v": vector + 0 * v, "k": integer + 0 * k},
            lambda v, k: pm.Normal("y", expression(v, k), 1),
            data={"y": data, "vector": VECTORS, "integer": INTEGERS},
        )
    return model


@pytest.mark.parametrize("name", IN_THE_KERNEL)
def test_kernel(name):
    *_, expected = by_pytensor(IN_THE_KERNEL[name])
    residuals = np.random.default_rng(1).normal(size=expected.shape)
    model = observing(IN_THE_KERNEL[name], expected + residuals)
    value = ssm.loglik({}, model=model, backend="numba", filter_type="bootstrap", n_particles=5)
    assert value == pytest.approx(stats.norm.logpdf(residuals).sum(), rel=1e-6)


def test_a_backend_that_cannot_serve_names_the_operation():
    model = observing(lambda v, k: pt.sort(v), np.sort(VECTORS))
    with pytest.raises(ValueError, match=r"backend='numba' cannot run 's'.*Sort.*backend='numpy'"):
        ssm.loglik({}, model=model, backend="numba")
    assert ssm.loglik({}, model=model, n_particles=5) == pytest.approx(18 * stats.norm.logpdf(0))


@pytest.mark.parametrize(
    ("expression", "x", "expected"),
    [
        (lambda x: pt.log(pt.exp(x)), 900.0, 900.0),
        (lambda x: pt.log(pt.exp(x) + pt.exp(x - 1)), -900.0, np.logaddexp(-900, -901)),
        (lambda x: pt.logsumexp(pt.stack([x, x])), -900.0, -900 + np.log(2)),
        (lambda x: pt.log(pt.sigmoid(x)), -900.0, -900.0),
        (lambda x: pt.log(1 - pt.sigmoid(x)), 900.0, -900.0),
        (lambda x: pt.log(1 + pt.exp(x)), 900.0, 900.0),
        (lambda x: 1 - pt.exp(x), -1e-30, 1e-30),
        (lambda x: pt.floor(x / 49), 49.0, 1.0),
    ],
)
def test_accuracy_in_the_tails(expression, x, expected):
    symbol, node = pt.dscalar(), placeholder((), Level.PARTICLE)
    function = NumpyFunction(simplify([Lowering({symbol: node}).value(expression(symbol))]), [node])
    assert function({}, 1, np.array([x]))[0][0] == pytest.approx(expected, rel=1e-12, abs=0)
