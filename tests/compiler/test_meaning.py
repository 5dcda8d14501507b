"""Shapes, invalid arguments, edges and tails, each against a value from NumPy or SciPy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from compiler.stage_runner import step
from oracles import BACKENDS, assert_exact, assert_unbiased, one_series, watching
from scipy import special, stats

import ssm_gpo as ssm

FLOW = np.array([3.0, 1.0, 4.0, 1.5, 9.0, 2.0, 6.0])
AT_MEAN = stats.norm.logpdf(0)


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda x, t: pt.constant(FLOW)[t : t + 3].sum(), [8, 6.5, 14.5]),
        (lambda x, t: pt.constant(FLOW)[: t + 1].max(), [3, 3, 4]),
        (lambda x, t: (x + t)[x + t > 2].sum(), [3, 7, 12]),
        (lambda x, t: pt.arange(t + 1).sum(), [0, 1, 3]),
        (lambda x, t: (x + t)[x + t > 2].shape[0], [1, 2, 3]),
    ],
)
def test_a_shape_that_depends_on_values_on_the_way(mean, expected):
    model = watching(np.array([1.0, 2.0, 3.0]), lambda x, t: pm.Normal("y", mean(x, t)), expected)
    assert ssm.loglik({}, model=model, n_particles=2) == pytest.approx(3 * AT_MEAN)


def test_a_result_whose_shape_depends_on_values_is_refused():
    with pytest.raises(ValueError, match=r"depends on values\. Shapes must be fixed"):
        one_series(lambda: {"x": FLOW}, lambda x: {"x": x[x > 2]}, lambda: pm.Normal("y"), [0.0])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("choose", [pt.switch, pytensor.ifelse])
def test_an_index_out_of_range_in_the_branch_not_taken(choose, backend):
    def observation(k):
        pm.Normal("y", choose(k < 2, pt.constant(FLOW[:2])[k], np.float64(-1)))

    y, k = np.array([2.0, -0.5]), np.arange(50)
    means = np.where(k < 2, FLOW[k.clip(max=1)], -1)
    exact = np.log(stats.norm.pdf(y[:, None], means) @ stats.poisson.pmf(k, 2)).sum()
    model = one_series(lambda: {"k": 0}, lambda: pm.Poisson("k", 2), observation, y)
    assert_unbiased(model, {}, exact, backend=backend, filter_type="bootstrap")


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_invalid_draw_costs_the_weight_only_where_it_is_used(backend):
    def transition(x):
        return {"x": pt.switch(x > -5, pm.Gamma("growth", x, 1), 7.0)}

    model = one_series(lambda: {"x": 0.5}, transition, lambda: pm.Normal("y"), [0.0])
    states, weights = step(model, {}, {"x": [-9.0, -1.0, 2.0]}, backend)
    assert states["x"][0] == 7
    np.testing.assert_allclose(weights, [AT_MEAN, -np.inf, AT_MEAN])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["kalman", "guided", "sqmc", "bootstrap"])
@pytest.mark.parametrize(
    "law",
    [lambda x, sd: pm.Normal("y", x, sd), lambda x, sd: pm.MvNormal("y", x + 0 * sd, pt.diag(sd))],
)
def test_an_invalid_scale_of_a_missing_element(law, filter_type, backend):
    data = {"y": [[0.4, np.nan], [np.nan, -1.0]], "sd": [[1, -3], [0, 1]]}
    model = one_series(lambda: {"x": 0.0}, lambda: pm.Normal("x", 0, 2), law, data)
    exact = stats.norm.logpdf([0.4, -1], 0, np.sqrt(5)).sum()
    assert_unbiased(model, {}, exact, backend=backend, filter_type=filter_type, runs=12)


@pytest.mark.parametrize(
    ("function", "x", "expected"),
    [
        (lambda x: pt.floor(pt.log10(x)), [1e3, 1e2, 1e15, 1e-3], [3, 2, 15, -3]),
        (lambda x: pt.floor(pt.log2(x)), [8.0, 2.0**29], [3, 29]),
        (lambda x: pt.floor(x ** (0 * x + 2)), [7.0, -3.0, 0.0], [49, 9, 0]),
        (lambda x: x ** (0 * x), [0.0, -2.0], [1, 1]),
        (lambda x: pt.exp(pt.log(x)) > 0, [0.0, 1.0], [0, 1]),
        (lambda x: x // 0.1, [1.0, -1.0], [9, -10]),
        (lambda x: x.astype("int64") // 0 + x.astype("int64") % 0, [5.0], [0]),
        (lambda x: pt.clip(x, 0, x), [-1.0, 2.0], [0, 2]),
        (lambda x: pt.clip(x, 3, 1), [0.0, 2.0, 4.0], [3, 3, 1]),
        (lambda x: pt.exp(x) / (1 + pt.exp(x)), [800.0, -800.0], [1, 0]),
        (lambda x: pt.log(pt.erfc(x)), [40.0], np.log(2) + special.log_ndtr([-40 * 2**0.5])),
        (lambda x: pt.log(pt.i0(x)), [900.0], 900 + np.log(special.i0e([900]))),
        (lambda x: pt.zeros(2)[[0, 0]].inc(pt.stack([x, 1]))[1], [np.inf], [0]),
        (lambda x: pt.interp(x, np.arange(7.0), FLOW), [-1.0, 0.5, 6.0, 8.0], [3, 2, 6, 6]),
    ],
)
def test_edges_and_tails_on_both_backends(function, x, expected):
    def transition(x):
        return {"x": function(x) * 1.0}

    model = one_series(lambda: {"x": 0.5}, transition, lambda: pm.Normal("y"), [0.0])
    for backend in BACKENDS:
        np.testing.assert_allclose(step(model, {}, {"x": x}, backend)[0]["x"], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("law", "y", "theirs"),
    [
        (lambda x: pm.SkewNormal("y", mu=x, alpha=12), [-0.5, 2], stats.skewnorm(12, 1)),
        (lambda x: pm.VonMises("y", x, 800 * x), [1.02, 0.9], stats.vonmises(800, 1)),
        (
            lambda x: pm.TruncatedNormal("y", x, 1, lower=31),
            [31.01, 31.2],
            stats.truncnorm(30, np.inf, 1),
        ),
    ],
)
def test_densities_far_out(law, y, theirs):
    assert_exact(watching(1.0, law, y), theirs.logpdf(y).sum())


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("law", "theirs"),
    [
        (lambda: pm.Binomial.dist(10**14, 8e-13), stats.poisson(80)),
        (lambda: pm.Binomial.dist(4 * 10**15, 0.25), stats.norm(1e15, 7.5e14**0.5)),
        (lambda: pm.Gamma.dist(1e14, 1), stats.norm(1e14, 1e7)),
        (lambda: pm.Poisson.dist(1e12), stats.norm(1e12, 1e6)),
        (lambda: pm.VonMises.dist(0, 2.5), stats.vonmises(2.5)),
        (lambda: pm.SkewNormal.dist(alpha=-3), stats.skewnorm(-3)),
        (lambda: pm.TruncatedNormal.dist(0, 1, lower=9), stats.truncnorm(9, np.inf)),
    ],
)
def test_draws(law, theirs, backend):
    model = one_series(lambda: {"x": 0.5}, lambda: {"x": law() * 1.0}, lambda: pm.Normal("y"), [0])
    draws = step(model, {}, {"x": np.zeros(20_000)}, backend)[0]["x"]
    grid = np.quantile(draws, np.linspace(0.02, 0.98, 25), method="lower")
    # Dvoretzky, Kiefer and Wolfowitz: a gap this wide has a chance of 1e-5.
    assert np.abs((draws <= grid[:, None]).mean(axis=1) - theirs.cdf(grid)).max() < 0.0175


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("bounds", [{"lower": 0, "upper": None}, {"lower": None, "upper": 0}])
def test_censoring_on_one_side(bounds, backend):
    model = one_series(
        lambda: {"x": 0.5},
        lambda: pm.Censored("x", pm.Normal.dist(0, 1), **bounds),
        lambda x: pm.Normal("y", x, 0.5),
        [0.0],
    )
    exact = np.log(stats.norm.pdf(0, 0, 0.5) / 2 + stats.norm.pdf(0, 0, 1.25**0.5) / 2)
    assert_unbiased(model, {}, exact, backend=backend, filter_type="bootstrap")


def test_what_depends_on_the_row_or_the_time_alone_stays_on_the_kernel():
    def transition(x, t, dt, week):
        return {"x": x + dt * pt.sort(week)[1] + pt.sort(pt.stack([t, 1.2]))[0]}

    week = np.array([[5.0, 1, 3], [0, 8, 2]])
    means = np.cumsum([3 + (-0.5 + 0), 2 + (0.5 + 1)])
    data = {"y": means, "week": week}
    model = one_series(lambda: {"x": 0.0}, transition, lambda x: pm.Normal("y", x), data, dt=0.5)
    assert_exact(model, 2 * AT_MEAN)
