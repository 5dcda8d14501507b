"""Several maxima, circles, constraints and a wrong model, against other programs."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from fitting.fitted_models import fit
from oracles import nile_model
from scipy import signal, stats

import ssm_gpo as ssm


def regimes(y, prior_sd=3, **options):
    with pm.Model() as model:
        moves = pm.Dirichlet("moves", np.ones(2), shape=(2, 2))
        mu, sigma = pm.Normal("mu", 0, prior_sd, shape=2, **options), pm.HalfNormal("sigma", 2)
        steady = pt.linalg.solve((np.eye(2) - moves + 1).T, np.ones(2))
        ssm.StateSpace(
            "s",
            lambda: pm.Categorical("s", steady),
            lambda s: pm.Categorical("s", moves[s]),
            lambda s: pm.Normal("y", mu[s], sigma),
            data=y,
        )
    return model


@pytest.mark.parametrize("is_ordered", [False, True])
def test_regimes_match_statsmodels_under_either_labelling(is_ordered):
    rng = np.random.default_rng(0)
    y = 2.5 * (np.cumsum(rng.random(200) < 0.1) % 2) + rng.normal(size=200)
    theirs = sm.tsa.MarkovRegression(y, 2).fit(cov_type="approx")
    order = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 1]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = fit(regimes(y, **(order if is_ordered else {})))
    notes = [str(x.message) for x in caught if x.category is ssm.SSMWarning]
    assert ["is arbitrary" in note for note in notes] == [True] * (not is_ordered)
    assert ours["optimizer_result"]["success"]
    assert ours["optimizer_result"]["loglik"] == pytest.approx(theirs.llf, abs=1e-4)
    np.testing.assert_allclose(
        np.sort(ours["std_error"]["mu"]), np.sort(theirs.bse[2:4]), rtol=0.01
    )


def test_a_share_at_zero_is_on_a_bound_and_the_rest_keep_their_errors():
    rng = np.random.default_rng(0)
    y = 8.0 * (np.arange(90) % 9 == 4) + rng.normal(size=90)
    with pytest.warns(ssm.SSMWarning) as caught:
        ours = fit(regimes(y, transform=pm.distributions.transforms.ordered, initval=[0, 1]))
    assert [x for x in caught if "'moves' is on a bound" in str(x.message)] == list(caught)
    expected = ours["mle"]["sigma"].item() / np.sqrt([80, 10])
    np.testing.assert_allclose(ours["std_error"]["mu"], expected, rtol=0.01)


def test_an_angle_at_the_end_of_the_circle():
    y = stats.vonmises.rvs(2.0, size=150, random_state=1)
    y = np.angle(np.exp(1j * (y - stats.circmean(y) + np.pi - 0.01)))
    with pm.Model():
        heading, kappa = pm.VonMises("heading", 0, 0.1), pm.HalfNormal("kappa", 3)
        ssm.StateSpace(
            "s",
            lambda: {"x": 0},
            lambda x: {"x": x},
            lambda x: pm.VonMises("y", heading + x, kappa),
            data=y,
        )
        row = ssm.summary(fit()).loc["heading"]
    concentration = stats.vonmises.fit(y, fscale=1)[0]
    error = 1 / np.sqrt(concentration * np.cos(y - np.pi + 0.01).sum())
    expected = np.pi - 0.01 + error * np.array([0, -1.96, 1.96])
    np.testing.assert_allclose(row[["estimate", "lower", "upper"]], expected, atol=1e-3)
    assert row["std_error"] == pytest.approx(error, rel=0.01)


def autoregression(y, phi, sigma, noise):
    ssm.StateSpace(
        "s",
        lambda: pm.Normal("x", 0, 1),
        lambda x: pm.Normal("x", phi * x, sigma),
        lambda x: pm.Normal("y", x, noise),
        data=y,
    )


class Autoregression(sm.tsa.statespace.MLEModel):
    def __init__(self, y):
        super().__init__(y, k_states=1)
        self["design"], self["selection"], self["obs_cov"] = [[1.0]], [[1.0]], [[1.0]]

    def update(self, params, **options):
        phi, sigma = super().update(params, **options)
        self["transition"], self["state_cov"] = [[phi]], [[sigma**2]]
        self.ssm.initialize_known(np.zeros(1), np.array([[phi**2 + sigma**2]]))


@pytest.fixture(scope="module")
def heavy_tailed():
    rng = np.random.default_rng(3)
    y = signal.lfilter([0.6], [1, -0.7], rng.standard_t(5, 300)) + rng.laplace(0, 0.7, 300)
    options = {"method": "nm", "disp": False, "xtol": 1e-7}
    return y, *(
        Autoregression(y).fit([0.7, 0.7], cov_type=x, **options)
        for x in ("approx", "robust_approx")
    )


@pytest.mark.parametrize(("filter_type", "tolerance"), [("kalman", 0.01), ("sqmc", 0.25)])
def test_sandwich_errors_match_statsmodels(heavy_tailed, filter_type, tolerance):
    y, plain, robust = heavy_tailed
    assert robust.bse[1] > 1.1 * plain.bse[1]
    with pm.Model():
        autoregression(y, pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma"), 1.0)
        ours = fit(covariance="sandwich", filter_type=filter_type)
    assert ours.attrs["covariance"] == "sandwich"
    np.testing.assert_allclose(ssm.summary(ours)["std_error"], robust.bse, rtol=tolerance)


@pytest.mark.parametrize("filter_type", ["kalman", "sqmc"])
@pytest.mark.parametrize("form", ["potential", "support"])
def test_a_constraint_that_is_near_but_not_active(heavy_tailed, filter_type, form):
    y, plain, _ = heavy_tailed
    limit = plain.params.sum() + 1.5 * np.sqrt(plain.cov_params().sum())
    with pm.Model():
        phi = pm.Uniform("phi", -1, 1)
        if form == "potential":
            sigma = pm.HalfNormal("sigma")
            pm.Potential("below", pt.switch(phi + sigma < limit, 0.0, -np.inf))
        else:
            sigma = pm.Uniform("sigma", 0, limit - phi)
        autoregression(y, phi, sigma, 1.0)
        table = ssm.summary(fit(filter_type=filter_type))
    assert np.all(np.abs(table["estimate"] - plain.params) < 0.25 * plain.bse)
    np.testing.assert_allclose(table["std_error"], plain.bse, rtol=0.25)


@pytest.mark.parametrize(("filter_type", "seed"), [("kalman", 0), ("kalman", 1), ("sqmc", 0)])
def test_the_narrow_peak_of_a_frequency(filter_type, seed):
    rng, t = np.random.default_rng(seed), np.arange(200.0)
    y = 1.5 * np.cos(0.9 * t + 1) + signal.lfilter([0.5], [1, -0.5], rng.normal(size=200))
    with pm.Model():
        frequency, parts = pm.Uniform("frequency", 0, np.pi), pm.Normal("parts", 0, 2, shape=2)

        def observation(x, u):
            pm.Normal(
                "y", x + parts[0] * pt.cos(frequency * u) + parts[1] * pt.sin(frequency * u), 1
            )

        sigma, data = pm.HalfNormal("sigma"), {"y": y + rng.normal(size=200), "u": t}
        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x"),
            lambda x: pm.Normal("x", x / 2, sigma),
            observation,
            data=data,
        )
        with warnings.catch_warnings(action="ignore", category=ssm.SSMWarning):
            ours = fit(filter_type=filter_type, random_seed=seed)
    assert ours["mle"]["frequency"] == pytest.approx(0.9, abs=0.006)


@pytest.mark.parametrize("filter_type", ["kalman", "sqmc"])
def test_one_climb_gives_the_estimate_and_its_errors(heavy_tailed, filter_type):
    y, plain, _ = heavy_tailed
    with pm.Model():
        autoregression(y, pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma"), 1.0)
        ours = fit(search="local", initvals={"phi": 0.2}, filter_type=filter_type)
    table = ssm.summary(ours)
    assert ours.attrs["search"] == "local" and "global" not in ours["evaluations"]["stage"]
    assert np.all(np.abs(table["estimate"] - plain.params) < 0.25 * plain.bse)
    np.testing.assert_allclose(table["std_error"], plain.bse, rtol=0.25)


@pytest.mark.parametrize(("unit", "prior_sd"), [(1e7, 3), (1e-7, 3), (1.0, 1e4)])
def test_regimes_need_no_prior_of_the_right_size(unit, prior_sd):
    rng = np.random.default_rng(0)
    y = 5 + 2.5 * (np.cumsum(rng.random(200) < 0.1) % 2) + rng.normal(size=200)
    theirs = sm.tsa.MarkovRegression(y, 2).fit([0.9, 0.1, 5, 7.5, 1], cov_type="approx")
    with pytest.warns(ssm.SSMWarning, match="is arbitrary"):
        ours = fit(regimes(unit * y, prior_sd))
    assert ours["optimizer_result"]["success"]
    for group, expected in (("mle", theirs.params), ("std_error", theirs.bse)):
        np.testing.assert_allclose(
            np.sort(ours[group]["mu"]) / unit, np.sort(expected[2:4]), rtol=0.01
        )


def test_hundreds_of_parameters():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(300, 159))
    y = u @ rng.normal(size=159) + rng.normal(size=300)
    with pm.Model():
        beta, sigma = pm.Normal("beta", 0, 2, shape=159), pm.HalfNormal("sigma", 2)
        ssm.StateSpace(
            "s",
            lambda: {"x": 0},
            lambda x: {"x": x},
            lambda x, u: pm.Normal("y", x + u @ beta, sigma),
            data={"y": y, "u": u},
        )
        ours = fit()
    theirs = sm.OLS(y, u).fit()
    np.testing.assert_allclose(ours["mle"]["beta"], theirs.params, atol=1e-3)
    np.testing.assert_allclose(
        ours["std_error"]["beta"], theirs.bse * np.sqrt(141 / 300), rtol=0.01
    )


@pytest.mark.filterwarnings("ignore::ssm_gpo.SSMWarning")
def test_a_floor_keeps_one_deep_value_from_flattening_the_papers_surrogate():
    model = nile_model(1, 400)
    options = {"method": "gpo-paper", "max_evals": 60, "filter_type": "kalman"}
    options["initvals"] = {"sigma_level": 2, "sigma_obs": 2}
    top, floored, literal = (
        fit(model, **own)["optimizer_result"]["loglik"]
        for own in ({}, options, options | {"floor": None})
    )
    assert top - floored < 0.5 < top - literal


def test_a_scale_whose_prior_lies_on_a_plain_far_below_it():
    y = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    with pm.Model():
        level, noise = pm.LogNormal("level", -6, 1), pm.HalfNormal("noise", 200)
        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x", 1100, 300),
            lambda x: pm.Normal("x", x, level),
            lambda x: pm.Normal("y", x, noise),
            data=y,
        )
        with warnings.catch_warnings(action="ignore", category=ssm.SSMWarning):
            found = [fit(filter_type="sqmc", random_seed=i)["mle"]["level"] for i in range(6)]
    # Durbin and Koopman's estimate, whose standard error is 17.
    np.testing.assert_allclose(found, 38.3, atol=5)
