import numpy as np
import pymc as pm
import pytest
from fitting.fitted_models import (
    autoregression,
    exact_fit,
    exact_loglik,
    fit,
    series,
    standard_model,
    vector,
)
from scipy import stats

import ssm_gpo as ssm


def test_an_exact_likelihood_gives_the_exact_answer_whatever_the_prior(model, exact):
    idata, (estimate, maximum, errors) = fit(model), exact
    assert idata.attrs["filter_type"] == "kalman"
    np.testing.assert_allclose((vector(idata, "mle") - estimate) / errors, 0, atol=0.01)
    np.testing.assert_allclose(vector(idata, "std_error"), errors, rtol=0.02)
    assert float(idata["optimizer_result"]["loglik"]) == pytest.approx(maximum, abs=1e-4)


@pytest.mark.parametrize("filter_type", ["bootstrap", "sqmc"])
def test_a_particle_filter_gives_it_within_the_stated_errors(model, exact, filter_type):
    idata, (estimate, maximum, errors) = fit(model, filter_type=filter_type, random_seed=1), exact
    found, outcome = vector(idata, "mle"), idata["optimizer_result"]
    assert outcome["success"] and maximum - exact_loglik(*found) < 0.05
    assert (np.abs(found - estimate) < 4 * vector(idata, "mc_error")).all()
    assert (vector(idata, "mc_error") < 0.15 * errors).all()
    np.testing.assert_allclose(vector(idata, "std_error"), errors, rtol=0.2)
    assert abs(outcome["loglik"] - exact_loglik(*found)) < 4 * outcome["loglik_se"]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_of_the_data_do_not_matter(exact, scale):
    idata, (estimate, _, errors) = fit(standard_model(scale)), exact
    units = np.array([scale, 1, scale])
    np.testing.assert_allclose((vector(idata, "mle") / units - estimate) / errors, 0, atol=0.01)
    np.testing.assert_allclose(vector(idata, "std_error") / units, errors, rtol=0.02)


@pytest.mark.parametrize(
    "priors",
    [
        lambda: (pm.Flat("mu"), pm.HalfFlat("sigma")),
        lambda: (pm.Uniform("mu", -1e4, 1e4), pm.Uniform("sigma", 0, 1e4)),
        lambda: (pm.Normal("mu", 0, 1e-3), pm.Gamma("sigma", 1e-3, 1e-3)),
    ],
    ids=["flat", "wide", "narrow and vague"],
)
def test_the_priors_only_say_where_to_start(exact, priors):
    with pm.Model():
        mu, sigma = priors()
        autoregression(mu, pm.Uniform("phi", -1, 1), sigma)
        idata = fit()
    assert exact[1] - exact_loglik(*vector(idata, "mle")) < 1e-3
    np.testing.assert_allclose(vector(idata, "std_error"), exact[2], rtol=0.03)


def test_use_prior_gives_the_mode_of_the_posterior():
    estimate, _, errors = exact_fit(lambda x: stats.norm.logpdf(x, [7, 0, 0], [0.5, 1, 0.5]).sum())
    with pm.Model():
        phi = pm.TruncatedNormal("phi", 0, 1, lower=-1, upper=1)
        autoregression(pm.Normal("mu", 7, 0.5), phi, pm.HalfNormal("sigma", 0.5))
        idata = fit(use_prior=True)
    np.testing.assert_allclose((vector(idata, "mle") - estimate) / errors, 0, atol=0.01)
    np.testing.assert_allclose(vector(idata, "std_error"), errors, rtol=0.02)
    loglik = float(idata["optimizer_result"]["loglik"])
    assert loglik == pytest.approx(exact_loglik(*vector(idata, "mle")))


@pytest.mark.parametrize(("filter_type", "slack"), [("kalman", 1e-6), ("sqmc", 0.03)])
def test_a_fit_started_at_the_maximum_does_not_end_below_it(model, exact, filter_type, slack):
    start = dict(zip(["mu", "phi", "sigma"], exact[0], strict=True))
    idata = fit(model, initvals=start, filter_type=filter_type)
    assert float(idata["evaluations"]["phi"][0]) == pytest.approx(start["phi"])
    assert exact_loglik(*vector(idata, "mle")) > exact[1] - slack


def exploding_fit(seed):
    with pm.Model():
        growth = pm.Uniform("growth", -2, 30)

        def transition(x):
            pm.Normal("x", growth * x, 0.5)

        def observation(x):
            pm.Poisson("y", pm.math.exp(x))

        counts = np.random.default_rng(0).poisson(np.exp((series() - 8) / 2))
        ssm.StateSpace("counts", lambda: {"x": 0.0}, transition, observation, data=counts)
        return fit(random_seed=seed)


@pytest.mark.filterwarnings("ignore::ssm_gpo.SSMWarning")
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.slow
def test_no_climb_ends_where_the_state_explodes(seed):
    """The search may still doubt its answer, or need all its evaluations to recover."""
    assert 0.3 < exploding_fit(seed)["mle"]["growth"] < 0.9


def test_an_exploding_state_does_not_stop_the_search():
    idata = exploding_fit(0)
    assert np.isinf(idata["evaluations"]["loglik"]).any()
    assert idata["optimizer_result"]["success"] and abs(idata["mle"]["growth"]) < 1


def test_a_simplex_has_the_multinomials_errors():
    counts = np.array([20, 30, 50])
    with pm.Model(coords={"kind": list("abc")}):
        pm.Multinomial("counts", 100, pm.Dirichlet("p", np.ones(3), dims="kind"), observed=counts)
        autoregression(8.0, 0.7, 1.0)
        table = ssm.summary(fit())
    shares = counts / 100
    assert list(table.index) == ["p[a]", "p[b]", "p[c]"]
    np.testing.assert_allclose(table["estimate"], shares, atol=1e-3)
    np.testing.assert_allclose(table["std_error"], np.sqrt(shares * (1 - shares) / 100), rtol=0.02)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("gpo-paper", {"max_evals": 30}),
        ("spsa", {"max_evals": 101, "spsa_a": 0.03, "spsa_c": 0.04}),
    ],
)
def test_the_papers_methods_find_one_parameter(exact, method, options):
    (mu, phi, sigma), maximum, _ = exact
    with pm.Model():
        autoregression(mu, pm.Uniform("phi", -1, 1), sigma)
        idata = fit(method=method, initvals={"phi": -0.5}, **options)
    assert idata.attrs["filter_type"] == "bootstrap"
    assert idata["optimizer_result"]["nfev"] == options["max_evals"]
    assert float(idata["evaluations"]["search_point"][0, 0]) == pytest.approx(-0.5)
    assert maximum - exact_loglik(mu, float(idata["mle"]["phi"]), sigma) < 0.3
    curvature = (2 * maximum - sum(exact_loglik(mu, phi + h, sigma) for h in (-1e-3, 1e-3))) / 1e-6
    assert float(idata["std_error"]["phi"]) == pytest.approx(curvature**-0.5, rel=0.4)
