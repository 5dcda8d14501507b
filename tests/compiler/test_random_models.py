"""Random expressions and models on both backends, with PyTensor and PyMC as the judges.

For a long run: SSM_GPO_RANDOM_SEEDS=0:1000 pytest tests/compiler/test_random_models.py
"""

import os

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from compiler.distribution_table import ARGUMENTS
from compiler.pytensor_judge import UNCOMPILED, Judge, same
from compiler.random_expressions import random_expression
from compiler.stage_runner import step
from oracles import BACKENDS
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import ancestors
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo._compat import PYMC_6

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore:::pytensor", "ignore:`~` is applied"
)

SEEDS = range(*map(int, os.environ.get("SSM_GPO_RANDOM_SEEDS", "6").split(":")))
FLOATS = [0.0, 1.0, -1.0, 0.5, 2.0, 3.0, -2.5, 10.0, 1000.0, 40.0, -800.0, 1e-20, np.inf, -np.inf]
INTEGERS = [0, 0, 1, 1, 2, 3, -1, -2, -7, 10, 100]
N, N_EXPRESSIONS, KINDS = 32, 8, "fffffFFib"


def floats(rng, *shape):
    return np.where(rng.random(shape) < 0.5, rng.choice(FLOATS, shape), rng.normal(0, 2, shape))


def expressions(seed, x, z, v, k, j, flag, u, count, holiday, a, w):
    rng = np.random.default_rng(seed)
    # A whole column is a float, and an integer only where the function needs one.
    leaves = {
        "f": [x, x, z, u, a],
        "i": [k, k, j, count.astype("int64")],
        "b": [flag, holiday],
        "F": [v, v, w],
    }
    kinds = rng.choice(list(KINDS), N_EXPRESSIONS)
    return [random_expression(rng, leaves, kind, rng.integers(1, 5)) for kind in kinds]


@pytest.mark.parametrize("seed", SEEDS)
def test_expressions(seed):
    rng = np.random.default_rng([seed, 1])
    states = {"x": floats(rng, N), "z": floats(rng, N), "v": floats(rng, N, 3)}
    states |= {
        "k": rng.choice(INTEGERS, N),
        "j": rng.choice(INTEGERS, N),
        "flag": rng.random(N) < 0.5,
    }
    finite = [x for x in FLOATS if np.isfinite(x)]
    row = {"u": rng.choice(finite), "count": rng.choice(INTEGERS), "holiday": rng.random() < 0.5}
    params = {"a": rng.choice(finite), "w": rng.normal(size=3)}
    symbols = {
        name: pt.tensor(name, dtype=np.asarray(x).dtype.name, shape=np.shape(x))
        for name, x in ({k: x[0] for k, x in states.items()} | row | params).items()
    }
    with pytensor.config.change_flags(cast_policy="numpy+floatX"):
        theirs = expressions(seed, **symbols)

    def transition(x, z, v, k, j, flag, u, count, holiday):
        kept = {"x": x, "z": z, "v": v, "k": k, "j": j, "flag": flag}
        results = expressions(seed, **kept, u=u, count=count, holiday=holiday, a=a, w=w)
        return kept | {f"out{i}": x.astype("float64").copy() for i, x in enumerate(results)}

    start = {name: x[0] * 0 + (0.5 if x.dtype == float else 0) for name, x in states.items()}
    start |= {"flag": True} | {f"out{i}": np.full((3,) * x.ndim, 0.5) for i, x in enumerate(theirs)}
    with pm.Model() as model:
        a, w = pm.Flat("a"), pm.Flat("w", shape=3)
        data = {name: np.array([x]) for name, x in row.items()} | {"y": [0.0]}
        ssm.StateSpace("s", lambda: start, transition, lambda: pm.Normal("y"), data=data)
    results = {backend: step(model, params, states, backend)[0] for backend in BACKENDS}

    n_judged = 0
    for i, output in enumerate(theirs):
        judge = Judge(output)
        for particle in range(N):
            at = {name: x[particle] for name, x in states.items()} | row | params
            value, tolerance = judge({symbols[k]: np.asarray(x) for k, x in at.items()}, rng)
            n_judged += np.all(tolerance < np.inf)
            for backend, result in results.items():
                ours = result[f"out{i}"][particle]
                is_right = same(ours, value) | (np.abs(ours - value) <= tolerance)
                used = {x.name: at[x.name] for x in ancestors([output]) if x.name in at}
                assert np.all(is_right | np.isinf(tolerance)), (
                    f"{backend} gives {ours}, and PyTensor {value}, at {used}, for "
                    f"\n{pytensor.dprint(output, file='str')}"
                )
    assert n_judged > N * N_EXPRESSIONS / 3


SCALAR = [
    *(
        "AsymmetricLaplace",
        "Bernoulli",
        "Beta",
        "BetaBinomial",
        "Binomial",
        "Categorical",
        "Cauchy",
    ),
    *("ChiSquared", "DiscreteUniform", "DiscreteWeibull", "ExGaussian", "Exponential", "Gamma"),
    *("Geometric", "Gumbel", "HalfCauchy", "HalfNormal", "HalfStudentT", "InverseGamma"),
    *("Kumaraswamy", "Laplace", "LogNormal", "Logistic", "LogitNormal", "NegativeBinomial"),
    *("Normal", "Poisson", "SkewNormal", "StudentT", "TruncatedNormal", "Uniform", "VonMises"),
    *("Weibull", "ZeroInflatedPoisson", "ZeroInflatedBinomial", "NormalMixture"),
]
HAS_CDF = ["Normal", "LogNormal", "Gamma", "Poisson", "Laplace", "Logistic", "Weibull", "Binomial"]
HAS_QUANTILE = ["Normal", "LogNormal", "Exponential", "Laplace", "Logistic", "Cauchy"]
LINKS = [lambda x: x, pt.exp, pt.softplus, abs, lambda x: x**2, lambda x: pt.maximum(x, 0)]
BOUNDS = [(1, None), (None, 2), (1, 3)]


def random_distribution(rng):
    """A name to show, and a function from a state to a distribution that the kernel draws from."""
    form = rng.choice(["plain", "plain", "plain", "Censored", "Truncated", "Mixture"])
    name = rng.choice({"Censored": HAS_CDF, "Truncated": HAS_QUANTILE}.get(form, SCALAR))
    link, (lower, upper) = LINKS[rng.integers(len(LINKS))], BOUNDS[rng.integers(len(BOUNDS))]

    def distribution(x):
        def base(x):
            return getattr(pm, name).dist(**ARGUMENTS[name](x))

        if form == "Mixture":
            return pm.Mixture.dist([0.3, 0.7], [base(link(x)), base(link(x) + 1)])
        return (
            base(link(x))
            if form == "plain"
            else getattr(pm, form).dist(base(link(x)), lower=lower, upper=upper)
        )

    return f"{form} {name} {LINKS.index(link)} {lower} {upper}", distribution


@pytest.mark.parametrize("seed", SEEDS)
def test_distributions(seed):
    rng, n = np.random.default_rng([seed, 2]), 1500
    (drawn_name, drawn), (seen_name, seen) = random_distribution(rng), random_distribution(rng)
    state, x = rng.uniform(0.3, 2), pt.dscalar()

    def by_pymc(distribution, size):
        many = change_dist_size(
            distribution(pt.constant(state, dtype="float64")), size, expand=True
        )
        return pm.draw(many, random_seed=seed, mode=UNCOMPILED)

    try:
        data, expected = np.append(by_pymc(seen, 2), [0, 1, 2, 3]), by_pymc(drawn, n).round(9)
    except OverflowError:
        pytest.skip(f"PyMC cannot draw from {seen_name} or {drawn_name}")
    with pm.Model() as model:
        ssm.StateSpace(
            "s",
            lambda: {"x": 0.5, "source": 0.5, "drawn": 0.5},
            lambda x, source: {"x": x, "source": source, "drawn": drawn(source) * 1.0},
            lambda x: pm.modelcontext(None).register_rv(seen(x), "y"),
            data=data,
        )
    value = seen(x).type()
    # By default PyMC 5's own constants, such as the root of 2, have single precision.
    with pytensor.config.change_flags(cast_policy="numpy+floatX"):
        logp = pytensor.function([x, value], pm.logp(seen(x), value), mode=UNCOMPILED)
    states = np.concatenate([[0, 1, -1, 2, np.inf, -np.inf], rng.normal(0.5, 1, 10)])
    for backend in BACKENDS:
        draws = step(model, {}, {"source": np.full(n, state)}, backend, seed=seed)[0]["drawn"]
        assert stats.ks_2samp(draws.round(9), expected, method="asymp").pvalue > 1e-6, drawn_name
        for row, y in enumerate(data):
            ours = step(model, {}, {"x": states, "source": np.full(16, state)}, backend, row)[1]
            for at, weight in zip(states, ours, strict=True):
                try:
                    theirs = float(logp(at, y.astype(value.dtype)))
                except ParameterValueError:
                    theirs = -np.inf
                # Far out in a tail, the uncompiled graph has no digits left and ours has.
                is_lost = not theirs > -25 and weight < -20
                # PyMC 5 refuses a mean of zero, which we take as PyMC 6 does.
                is_lost |= "NegativeBinomial" in seen_name and not PYMC_6 and theirs == -np.inf
                is_right = weight == pytest.approx(
                    np.nan_to_num(theirs, nan=-np.inf, neginf=-np.inf, posinf=np.inf),
                    rel=2e-6,
                    abs=1e-5,
                )
                assert is_right or is_lost, (backend, seen_name, at, y, weight, theirs)
