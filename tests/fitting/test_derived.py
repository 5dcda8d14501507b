"""Errors and profiles of a `pm.Deterministic`, against the closed forms of a normal sample."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import QUIET
from scipy import optimize, stats

import ssm_gpo as ssm

Y = np.random.default_rng(1).normal(3, 1.5, 80)
MEAN, SD = Y.mean(), Y.std()
ERROR = SD / np.sqrt(len(Y))


def sample_of(mean, sd, *, is_noisy=False):
    """With a state that carries a part of the spread, a particle filter is noisy."""
    part = 0.6 * is_noisy
    ssm.StateSpace(
        "m",
        lambda: {"x": 0.0},
        lambda: pm.Normal("x", 0, part * sd),
        lambda x: pm.Normal("y", mean + x, np.sqrt(1 - part**2) * sd),
        data=Y,
    )


@pytest.fixture(scope="module")
def plain():
    with pm.Model(coords={"power": ["one", "two"]}) as model:
        mu, sigma = pm.Normal("mu", 0, 5), pm.HalfNormal("sigma", 3)
        pm.Deterministic("ratio", mu / sigma)
        pm.Deterministic("powers", sigma ** np.array([1, 2]), dims="power")
        pm.Deterministic("miss", (mu - MEAN - ERROR) ** 2)
        pm.Deterministic("is_high", mu > MEAN - ERROR)
        sample_of(mu, sigma)
        return model, ssm.fit(**QUIET)


def test_the_delta_method_and_intervals_that_follow_a_transform(plain, tmp_path):
    plain[1].to_netcdf(tmp_path / "fit.nc")
    fit = az.from_netcdf(tmp_path / "fit.nc")
    table = ssm.summary(fit, var_names=["sigma", "ratio", "powers", "miss", "is_high"])
    ratio = MEAN / SD
    right = [ratio, np.sqrt((1 + ratio**2 / 2) / len(Y))]
    np.testing.assert_allclose(table.loc["ratio", ["estimate", "std_error"]], right, rtol=1e-3)
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(table.loc["powers[two]", ends], table.loc["sigma", ends] ** 2, 1e-5)
    np.testing.assert_allclose(table.loc["miss", ends] / ERROR**2, [1, 0, 2.96**2], atol=0.02)
    assert table.loc["is_high", "estimate"] == 1
    assert table.loc["is_high"][1:].isna().all()
    assert list(ssm.summary(fit).index) == ["mu", "sigma"]
    assert "by var_names: ratio, powers" in repr(ssm.summary(fit))


def ratio_interval():
    def fall(ratio):
        best = optimize.minimize_scalar(
            lambda s: -stats.norm.logpdf(Y, ratio * s, s).sum(), bounds=(0.3, 5), method="bounded"
        )
        return stats.norm.logpdf(Y, MEAN, SD).sum() + best.fun - 1.96**2 / 2

    return [optimize.brentq(fall, MEAN / SD, end) for end in (1, 4)]


def test_its_profile_holds_it_fixed(plain):
    model, fit = plain
    found = ssm.profile(fit, var_names=["ratio", "powers[1]", "sigma"], model=model, **QUIET)
    ends = found[["lower", "upper"]].to_dataframe()
    np.testing.assert_allclose(
        ends.loc["ratio", ["lower", "upper"]].astype(float), ratio_interval(), atol=0.004
    )
    np.testing.assert_allclose(found["upper"][1], found["upper"][2] ** 2, rtol=1e-3)
    with pytest.raises(ValueError, match="'is_high' does not change smoothly"):
        ssm.profile(fit, var_names="is_high", model=model, **QUIET)


RIDGES = {
    "straight": (pm.LogNormal, lambda a, b: a * b, lambda a, b: a + b),
    "bent": (pm.LogNormal, lambda a, b: a + b, lambda a, b: a * b),
    "free": (lambda name: pm.Normal(name, 2, 1), lambda a, b: a * b, lambda a, b: a + b),
    "narrow priors": (lambda name: pm.Normal(name, 1.5, 0.01), lambda a, b: a + b, lambda a, b: a),
}


def ridge_model(kind, is_noisy=False):
    prior, known, unknown = RIDGES[kind]
    with pm.Model() as model:
        a, b = prior("a"), prior("b")
        pm.Deterministic("unknown", unknown(a, b))
        sample_of(pm.Deterministic("known", known(a, b)), pm.HalfNormal("s", 3), is_noisy=is_noisy)
    return model


def ridge(kind, **options):
    with ridge_model(kind) as model, pytest.warns(ssm.SSMWarning, match="flat along"):
        return model, ssm.fit(**QUIET | options)


@pytest.mark.parametrize("kind", RIDGES)
def test_on_a_ridge_only_what_the_data_determine_has_an_error(kind):
    _, fit = ridge(kind)
    table = ssm.summary(fit, var_names=["known", "unknown", "a"])
    np.testing.assert_allclose(table.loc["known"][:2], [MEAN, ERROR], atol=ERROR / 100)
    assert table["std_error"][1:].isna().all()
    assert fit["posterior"]["known"].std() == pytest.approx(ERROR, rel=0.1)
    assert fit["posterior"]["unknown"].isnull().all()


@pytest.mark.filterwarnings("ignore::ssm_gpo.SSMWarning")
@pytest.mark.parametrize("kind", RIDGES)
def test_the_same_through_a_noisy_filter(kind):
    options = {"model": ridge_model(kind, True), "filter_type": "bootstrap", "progressbar": False}
    fits = [ssm.fit(random_seed=seed, **options) for seed in range(5)]
    known, unknown = np.swapaxes(
        [ssm.summary(x, var_names=["known", "unknown"]) for x in fits], 0, 1
    )
    # In nats: what a fit may lose to noise without a word.
    assert np.max((known[:, 0] - MEAN) ** 2 / (2 * ERROR**2)) < 0.15
    assert np.nanmedian(known[:, 1]) == pytest.approx(ERROR, rel=0.15)
    # Noise can hide that a ridge is level, and then the warning is another.
    assert np.sum(np.isnan(unknown[:, 1]) & np.isfinite(known[:, 1])) >= 3
    assert not any(fit["optimizer_result"]["success"] for fit in fits)


def test_a_quantity_that_turns_at_the_estimate_is_not_taken_for_determined():
    _, fit = ridge("straight", initvals={"a": MEAN**0.5, "b": MEAN**0.5, "s": SD})
    assert ssm.summary(fit, var_names="unknown")["std_error"].isna().all()


def test_a_profile_across_a_bent_ridge():
    model, fit = ridge("bent")
    found = ssm.profile(fit, var_names="known", model=model, **QUIET)
    half = SD * np.sqrt(np.expm1(1.96**2 / len(Y)))
    np.testing.assert_allclose(
        [found["lower"][0], found["upper"][0]], MEAN + half * np.array([-1, 1]), atol=0.005
    )


def test_an_element_of_a_simplex_has_a_profile():
    counts = np.array([12, 30, 18])
    with pm.Model():
        p = pm.Dirichlet("p", np.ones(3))
        data = np.repeat(range(3), counts)
        ssm.StateSpace(
            "m", lambda: {"x": 0}, lambda x: {"x": x}, lambda: pm.Categorical("y", p), data=data
        )
        found = ssm.profile(ssm.fit(**QUIET), var_names="p[0]", **QUIET)
    falls = stats.binom.logpmf(12, 60, 0.2) - stats.binom.logpmf(
        12, 60, [found["lower"][0], found["upper"][0]]
    )
    np.testing.assert_allclose(falls, 1.96**2 / 2, atol=0.03)


def test_a_contrast_between_units_has_a_profile():
    frame = pd.DataFrame({"y": Y, "unit": np.arange(80) % 5})
    with pm.Model(coords={"unit": range(5)}):
        mu = pm.Normal("mu", 0, 5, dims="unit")
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Deterministic("twice", 2 * mu)
        functions = lambda: {"x": 0}, lambda x: {"x": x}, lambda unit: pm.Normal("y", mu[unit], 1)
        ssm.StateSpace("m", *functions, data=frame, by="unit")
        found = ssm.profile(ssm.fit(**QUIET), var_names=["gap", "twice[3]"], **QUIET)
    np.testing.assert_allclose(
        found["upper"] - found["estimate"], 1.96 * np.sqrt([2 / 16, 4 / 16]), rtol=0.01
    )


@pytest.mark.parametrize("compute_corr", [True, False])
def test_a_cholesky_factor_shows_as_deviations_and_correlations(compute_corr):
    y = np.random.default_rng(2).multivariate_normal([0, 0], [[4, 1.2], [1.2, 1]], 150)
    with pm.Model():
        made = pm.LKJCholeskyCov(
            "c", n=2, eta=2, sd_dist=pm.HalfNormal.dist(2), compute_corr=compute_corr
        )
        factor = made[0] if compute_corr else pm.math.expand_packed_triangular(2, made)
        functions = (
            lambda: {"x": 0},
            lambda x: {"x": x},
            lambda: pm.MvNormal("y", np.zeros(2), chol=factor),
        )
        ssm.StateSpace("m", *functions, data={"y": y})
        table = ssm.summary(ssm.fit(**QUIET))
    deviations = np.sqrt(np.mean(y**2, axis=0))
    correlation = np.mean(y.prod(axis=1)) / deviations.prod()
    found = table.loc[["c_stds[0]", "c_stds[1]", "c_corr[0, 1]"]]
    assert len(table) == 6
    np.testing.assert_allclose(found["estimate"], [*deviations, correlation], rtol=1e-3)
    errors = np.array([*deviations / np.sqrt(2), 1 - correlation**2]) / np.sqrt(150)
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.01)


def test_a_ridge_that_runs_through_the_units_of_a_panel():
    frame = pd.DataFrame({"y": Y, "unit": np.arange(80) % 5})
    with pm.Model(coords={"unit": range(5)}):
        offsets = pm.Normal("offset", 0, 5, dims="unit")
        levels = pm.Deterministic("level", pm.Normal("mu", 0, 5) + offsets)
        pm.Deterministic("twice", 2 * offsets)
        functions = lambda: {"x": 0}, lambda x: {"x": x}, lambda unit: pm.Normal("y", levels[unit])
        ssm.StateSpace("m", *functions, data=frame, by="unit")
        with pytest.warns(ssm.SSMWarning, match="flat along"):
            fit = ssm.fit(**QUIET)
    np.testing.assert_allclose(fit["derived_std_error"]["level"], 1 / 4, rtol=0.01)
    assert fit["derived_std_error"]["twice"].isnull().all()
