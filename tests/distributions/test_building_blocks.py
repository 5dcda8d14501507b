"""`ssm.distributions`, against SciPy."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import BACKENDS
from scipy import special, stats

import ssm_gpo as ssm
from ssm_gpo.distributions import EulerMultinomial, GammaWhiteNoise, RoundedNormal

RATES, DT = np.array([2.0, 0.0, 0.5]), 0.3
SHARES = np.append(-np.expm1(-RATES.sum() * DT) * RATES / RATES.sum(), np.exp(-RATES.sum() * DT))


def value(tensor):
    return tensor.eval(mode="FAST_COMPILE")


def draws(variable, n=4000):
    return pm.draw(variable, n, random_seed=1, mode="FAST_COMPILE")


def series(transition, observation, data):
    with pm.Model() as model:
        ssm.StateSpace("m", lambda: {"x": 20}, transition, observation, data=data)
    return model


def on_kernel(model, backend="numba", n_particles=100_000):
    options = {"filter_type": "bootstrap", "backend": backend, "n_particles": n_particles}
    return ssm.loglik({}, model=model, random_seed=1, **options)


def test_exits_are_multinomial():
    exits = EulerMultinomial.dist(20, RATES, DT)
    counts = np.array([[7, 0, 2], [0, 0, 0], [20, 0, 0], [3, 1, 0], [15, 0, 6], [-1, 0, 2]])
    right = stats.multinomial.logpmf(np.c_[counts, 20 - counts.sum(1)][:4], 20, SHARES)
    np.testing.assert_allclose(value(pm.logp(exits, counts)), [*right, -np.inf, -np.inf])
    drawn = draws(EulerMultinomial.dist(20, RATES, DT, size=4000), 1)
    np.testing.assert_allclose(drawn.mean(axis=0), 20 * SHARES[:3], atol=0.15)
    np.testing.assert_allclose(np.cov(drawn.T), stats.multinomial.cov(20, SHARES)[:3, :3], atol=0.4)


def test_exits_take_groups_and_rates_of_zero():
    by_group = EulerMultinomial.dist([10, 0, 1000], [pt.as_tensor([0.0, 1, 1e9]), 0.0], 1)
    np.testing.assert_array_equal(draws(by_group, 1), [[0, 0], [0, 0], [1000, 0]])
    assert value(pm.logp(EulerMultinomial.dist(5, [0, 0], 1), [0, 0])) == pytest.approx(0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_exits_in_a_transition(backend):
    def transition(x):
        first, _, third = EulerMultinomial("exits", x, RATES, DT)
        return {"x": first + 2 * third}

    model = cloudpickle.loads(
        cloudpickle.dumps(series(transition, lambda x: pm.Poisson("y", x), [9]))
    )
    a, b = np.array([(a, b) for a in range(21) for b in range(21 - a)]).T
    mass = stats.multinomial.pmf(np.c_[a, 0 * a, b, 20 - a - b], 20, SHARES)
    right = np.log(mass @ stats.poisson.pmf(9, a + 2 * b))
    assert on_kernel(model, backend) == pytest.approx(right, abs=0.01)


def test_a_negative_rate_is_invalid_even_if_the_total_is_not():
    def transition(x):
        return {"x": EulerMultinomial("exits", x, [-0.5 + 0 * x, 1.0], DT)[1]}

    assert on_kernel(series(transition, lambda x: pm.Normal("y", x), [1.0])) == -np.inf


@pytest.mark.parametrize("sigma", [0.0, 0.4])
def test_gamma_white_noise(sigma):
    model = series(
        lambda: {"x": GammaWhiteNoise("dw", sigma, DT)}, lambda x: pm.Normal("y", x, 0.2), [0.5]
    )
    law = stats.gamma(DT / sigma**2, scale=sigma**2) if sigma else stats.uniform(DT, 1e-12)
    right = np.log(stats.norm.pdf(0.5, law.ppf((np.arange(10**4) + 0.5) / 10**4), 0.2).mean())
    assert on_kernel(model) == pytest.approx(right, abs=0.015 if sigma else 1e-5)
    drawn = draws(GammaWhiteNoise.dist(sigma, DT, size=20_000), 1)
    np.testing.assert_allclose(
        [drawn.mean(), drawn.var()], [DT, sigma**2 * DT], rtol=0.08, atol=1e-12
    )


def rounded(y, mu, sigma):
    low, high = np.where(y > 0, y - 0.5, -np.inf), y + 0.5
    lower = stats.norm.logcdf([high, low], mu, sigma)
    upper = stats.norm.logsf([low, high], mu, sigma)
    return special.logsumexp(np.where(low > mu, upper, lower), b=[[1], [-1]], axis=0)


@pytest.mark.parametrize(("mu", "sigma"), [(1.2, 2.0), (300.0, 3.0), (-4.0, 0.5), (50.0, 1e4)])
def test_rounded_reports_hold_far_into_both_tails(mu, sigma):
    y = np.array([0, 1, 2, 40, 300, 900])
    right = rounded(y, mu, sigma)
    np.testing.assert_allclose(value(pm.logp(RoundedNormal.dist(mu, sigma), y)), right, 1e-7, 1e-20)
    model = series(lambda x: {"x": x}, lambda x: RoundedNormal("y", mu + x - 20, sigma), y)
    assert on_kernel(model, n_particles=2) == pytest.approx(right.sum(), rel=1e-6)


def test_rounded_reports_draw_what_their_density_says():
    drawn, reports = draws(RoundedNormal.dist(1.2, 2, size=20_000), 1), RoundedNormal.dist(1.2, 2)
    assert drawn.dtype.kind == "i"
    shares = np.exp(rounded(np.arange(6), 1.2, 2))
    np.testing.assert_allclose(np.bincount(drawn)[:6] / 20_000, shares, atol=0.012)
    np.testing.assert_allclose(np.exp(value(pm.logcdf(reports, np.arange(6)))), shares.cumsum())


def test_no_spread_is_a_point_mass_and_a_floor_is_added():
    assert value(pm.logp(RoundedNormal.dist(0, 0), [0, 1, -1])).tolist() == [0, -np.inf, -np.inf]
    floored = value(pm.logp(RoundedNormal.dist(0, [0, 0, 2], floor=1e-3), [0, 1, 1]))
    np.testing.assert_allclose(
        np.exp(floored) - 1e-3, [1, 0, *np.exp(rounded(np.ones(1), 0, 2))], atol=1e-12
    )
    model = series(lambda x: {"x": 0 * x}, lambda x: RoundedNormal("y", x, x, floor=1e-18), [0, 3])
    assert on_kernel(model, n_particles=2) == pytest.approx(np.log(1e-18))


def test_they_are_ordinary_variables_of_a_model():
    with pm.Model(coords={"exit": ["ill", "none", "dead"]}) as model:
        EulerMultinomial("exits", 20, RATES, DT, dims="exit", observed=[7, 0, 2])
        RoundedNormal("reports", GammaWhiteNoise("dw", 0.4, DT), 1, observed=[0, 2])
    found = model.compile_logp(jacobian=False, mode="FAST_COMPILE")({"dw_log__": 0.0})
    right = (
        stats.multinomial.logpmf([7, 0, 2, 11], 20, SHARES) + rounded(np.array([0, 2]), 1, 1).sum()
    )
    assert found == pytest.approx(right + stats.gamma.logpdf(1, DT / 0.16, scale=0.16))
