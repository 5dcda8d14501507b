"""First and second derivatives, forward and reverse, on both backends, against `pytensor.grad`.

For a long run: SSM_GPO_RANDOM_SEEDS=0:1000 pytest tests/compiler/test_derivatives.py
"""

import os

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from compiler.derivative_runner import Derivatives
from compiler.pytensor_judge import UNCOMPILED
from compiler.random_expressions import random_expression
from pytensor.gradient import NullTypeGradError, disconnected_grad
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Max

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.ir.algebra import scatter, take
from ssm_gpo.compiler.ir.derivatives import pullback, pushforward
from ssm_gpo.compiler.ir.elementwise import ARITHMETIC
from ssm_gpo.compiler.ir.graph import Level, apply, constant, gather, placeholder, toposort
from ssm_gpo.compiler.ir.grid import GridFunction

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore:::pytensor", "ignore:`~` is applied"
)

SEEDS = range(*map(int, os.environ.get("SSM_GPO_RANDOM_SEEDS", "4").split(":")))
BACKENDS = ["numpy", "grid", "native"]
# Values come from so short a list half the time, which makes ties.
ROUND = [0.0, 1.0, -1.0, 0.5, 2.0, 3.0, -2.5]
N, N_JUDGED = 24, 60
X, Z, V = pt.dscalar("x"), pt.dscalar("z"), pt.tensor("v", shape=(3,))
K, FLAG = pt.lscalar("k"), pt.scalar("flag", dtype="bool")


def assert_close(derivatives, values, expected, tolerance=1e-9):
    assert np.isfinite(expected).all()
    for backend in BACKENDS:
        found = derivatives.ours(backend, values)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, err_msg=backend)


def is_pytensor_unreliable(output, symbols, values):
    """For each case, whether PyTensor's gradient is not that of its own value."""
    flags = []
    for x in (x for x in ancestors([output]) if x.owner and getattr(x, "dtype", "") == "float64"):
        name = type(getattr(x.owner.op, "scalar_op", x.owner.op)).__name__
        # It gives each tied element the whole slope, and mistakes bounds that are crossed or NaN.
        flags += [pt.eq(x.owner.inputs[0], x).sum() > 1] if isinstance(x.owner.op, Max) else []
        flags += [~pt.all(x.owner.inputs[1] <= x.owner.inputs[2])] if name == "Clip" else []
        # Its terms then cancel, where we differentiate a stable form.
        flags += [pt.any(x > 1e6)] if name == "Exp" else []
    function = pytensor.function(symbols, flags, mode=UNCOMPILED, on_unused_input="ignore")
    return np.array([any(function(*case)) for case in zip(*values, strict=True)])


@pytest.mark.parametrize("seed", SEEDS)
def test_random_expressions(seed):
    rng = np.random.default_rng([seed, 3])

    def floats(*shape):
        return np.where(rng.random(shape) < 0.5, rng.choice(ROUND, shape), rng.normal(size=shape))

    values = [floats(N), floats(N), floats(N, 3), rng.integers(-3, 4, N), rng.random(N) < 0.5]
    leaves, n_judged = {"f": [X, X, Z], "F": [V], "i": [K], "b": [FLAG]}, 0
    while n_judged < N_JUDGED:
        with pytensor.config.change_flags(cast_policy="numpy+floatX"):
            output = random_expression(rng, leaves, rng.choice(["f", "F"]), rng.integers(2, 4))
            derivatives = Derivatives(output, [X, Z, V], [K, FLAG])
            try:
                expected = derivatives.theirs(values)
            except (NullTypeGradError, NotImplementedError):
                continue
        expected[is_pytensor_unreliable(output, derivatives.symbols, values)] = np.nan
        is_judged = np.isfinite(expected).all(axis=1) & (np.abs(expected).max(axis=1) < 1e6)
        n_judged += np.sum(is_judged & expected.any(axis=1))
        tolerance = 1e-6 * (1 + np.abs(expected).max(axis=1, keepdims=True))
        for backend in BACKENDS:
            found = derivatives.ours(backend, values)
            for case in np.flatnonzero(is_judged & ~(np.abs(found - expected) < tolerance).all(1)):
                pytest.fail(
                    f"{backend} gives {found[case]}, and PyTensor {expected[case]}, at "
                    f"{[x[case] for x in values]}, for\n{pytensor.dprint(output, file='str')}"
                )


# The operations of the table that have a slope, with the ranges of their arguments.
REAL, POSITIVE, UNIT, CENTRED = (-3, 3), (0.3, 6), (0.1, 0.9), (-0.9, 0.9)
RANGES = {
    (REAL,): "neg square abs exp expm1 sigmoid softplus erf erfc erfcx logerfc sin cos tanh sinh "
    "cosh atan asinh log_ndtr i0 i1 i0e i1e j0 j1",
    (POSITIVE,): "sqrt log log2 log10 log1p gammaln gamma psi",
    (UNIT,): "ndtri erfcinv",
    (CENTRED,): "asin acos atanh erfinv tan",
    ((-4, -0.2),): "log1mexp ndtri_exp",
    ((-1.8, -1.2),): "gammaln gamma psi",
    ((1.2, 5),): "acosh",
    (REAL, REAL): "add sub mul strong_mul max min atan2 owens_t",
    (REAL, POSITIVE): "div mod",
    (POSITIVE, REAL): "pow",
    (POSITIVE, POSITIVE): "gammainc gammaincc iv ive jv kve",
    ((1, 6), UNIT): "gammaincinv gammainccinv",
    ((1, 6), (1, 6), UNIT): "betainc betaincinv",
    (UNIT, UNIT, POSITIVE, (-0.5, 0.5)): "hyp2f1",
}
CASES = [(name, ranges) for ranges, names in RANGES.items() for name in names.split()]


def test_every_operation_with_a_slope_has_a_case():
    assert {name for name, x in ARITHMETIC.items() if x.partial(0)} == {name for name, _ in CASES}


@pytest.mark.parametrize(("name", "ranges"), CASES)
def test_each_rule_gives_the_slopes_of_its_own_function(name, ranges):
    """PyTensor lacks some of these operations, and has no derivative by some of the arguments."""
    rng, inputs = np.random.default_rng(1), [placeholder((), Level.PARTICLE) for _ in ranges]
    values = np.array([rng.uniform(*own, 8) for own in ranges])

    def at(nodes, points):
        found = GridFunction(nodes, 1, {})(dict(zip(inputs, points, strict=True)))
        return np.array([np.broadcast_to(x, 8) for x in found])

    result = apply(name, *inputs)
    gradient = pullback([(result, constant(1.0))], inputs)
    for node, unit in zip(inputs, np.eye(len(inputs))[..., None], strict=True):
        outputs, step = [result, *gradient], 1e-5
        ahead, behind = (at(outputs, values + sign * step * unit) for sign in (1, -1))
        slopes = at(pushforward(outputs, {node: constant(1.0)}), values)
        np.testing.assert_allclose(slopes, (ahead - behind) / (2 * step), rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(at([gradient[inputs.index(node)]], values)[0], slopes[0])


TIED = [np.array([0.0, 1, 1, -1, 2]), np.array([0.0, 1, 2, -1, 1])]
TIED.append(np.array([[0.0, 0, 0], [1, 1, 0], [2, 0, 2], [0, 3, -1], [-1, -1, 2]]))


def test_kinks_have_the_slopes_of_pytensor():
    kinks = [pt.maximum(X, Z), pt.minimum(X, Z), pt.maximum(X, X), abs(X - Z), pt.clip(X, Z, 1)]
    kinks += [pt.clip(X, -1, Z), pt.switch(X >= Z, X, 2 * Z), V.prod(), pt.logsumexp(V), X**2]
    derivatives = Derivatives(pt.exp(pt.stack(kinks) / 3), [X, Z, V])
    smooth = pt.stack([*kinks[:7], V[0] * V[1] * V[2], pt.log(pt.exp(V).sum()), X * X])
    assert_close(derivatives, TIED, derivatives.theirs(TIED, pt.exp(smooth / 3)))


@pytest.mark.parametrize("extreme", [pt.max, pt.min])
def test_elements_that_tie_for_an_extreme_share_its_slope(extreme):
    is_tied = disconnected_grad(pt.eq(V, extreme(V)).astype("float64"))
    mean = (is_tied * V).sum() / is_tied.sum()
    derivatives = Derivatives(pt.exp(extreme(V)), [V])
    assert_close(derivatives, TIED[2:], derivatives.theirs(TIED[2:], pt.exp(mean)))


def test_nothing_leaks_from_a_branch_that_is_not_taken():
    zero, taken = X - X, pt.sin(X * Z) * V.sum()
    undefined = [pt.log(zero), pt.sqrt(zero), pt.sqrt(-1 - X**2), Z / zero, pt.exp(1e4 + X) * Z]
    undefined += [(-1 - X**2) ** (Z + 0.5), (V / zero) @ V, (V / zero).prod(), (V / zero).max()]
    undefined += [pt.gammaln(zero), pt.logsumexp(V - np.inf), (V / zero)[(X > 0).astype(int)]]
    # Arguments that fail a distribution's checks.
    undefined += [pm.logp(pm.Normal.dist(X, zero), Z), pm.logp(pm.Gamma.dist(zero, zero - 1), Z)]
    undefined = pt.stack(undefined)
    branches = [pt.switch(X < 9, taken, undefined), pt.switch(X > 9, undefined, taken)]
    branches += [pt.stack([undefined, pt.full_like(undefined, taken)])[(X < 9).astype(int)]]
    derivatives = Derivatives(pt.concatenate(branches), [X, Z, V])
    assert_close(derivatives, TIED, derivatives.theirs(TIED, taken))


def test_a_slope_that_does_not_exist_is_not_hidden():
    derivatives = Derivatives(pt.switch(X < 9, pt.sqrt(X), X), [X])
    for backend in BACKENDS:
        found = derivatives.ours(backend, [np.array([0.0, -1.0])])
        assert found[0, 0] == np.inf and np.isnan(found[1]).all()


def test_the_transpose_of_indexing_is_as_large_as_the_indexing():
    n, rng = 20_000, np.random.default_rng(0)
    table, places = (placeholder((n,), Level.PARAMETER) for _ in range(2))
    # Half of the positions are the same one, which a padded table would make n^2 / 2 floats.
    positions, weights = rng.integers(n, size=n) * (np.arange(n) % 2), rng.normal(size=n)
    sums = np.bincount(positions, weights, n)
    for output, expected in [
        (gather([table], positions), sums),
        (take(table, places), sums),
        (scatter(table, places, n), weights[positions]),
    ]:
        gradient = pullback([(output * table[0], constant(weights))], [table])
        assert sum(node.size for node in toposort(gradient)) < 20 * n
        known = {table: np.ones((1, n)), places: positions[None] * 1.0}
        (found,) = GridFunction(gradient, 1, {})(known)
        np.testing.assert_allclose(found[0, 1:], expected[1:], atol=1e-12)


def test_a_random_draw_is_refused():
    with pytest.raises(NotApplicableError, match="a random draw has no derivative"):
        Derivatives(pm.Gamma.dist(X, 1), [X])
