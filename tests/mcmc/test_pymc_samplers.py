"""`pm.sample` and `pm.find_MAP` on a series, and what our functions make of their results."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from oracles import QUIET, ar_data, ar_exact, ar_model, nile_model, nile_surface
from scipy import optimize

import ssm_gpo as ssm
from ssm_gpo._compat import PYMC_6

SHORT = {"draws": 30, "tune": 60, "compute_convergence_checks": False, **QUIET}
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
Y = ar_data(12)


@pytest.fixture(scope="module")
def model():
    return ar_model(Y)


@pytest.fixture(scope="module")
def trace(model):
    return pm.sample(model=model, chains=1, **SHORT, **UNCOMPILED)


def test_the_sampler_is_nuts_on_the_exact_posterior(trace):
    draws = trace["posterior"]
    phi, sigma = draws["phi"].values[0], draws["sigma"].values[0]
    logliks = [ar_exact(Y, *pair).llf for pair in zip(phi, sigma, strict=True)]
    priors = np.log(0.5) + np.log(2 / np.pi) / 2 - sigma**2 / 2
    jacobians = np.log((1 - phi**2) / 2) + np.log(sigma)
    assert "tree_depth" in trace["sample_stats"]
    np.testing.assert_allclose(trace["sample_stats"]["lp"][0], logliks + priors + jacobians)


def test_our_functions_take_the_trace(model, trace):
    draws = trace["posterior"]
    pairs = zip(draws["phi"].values[0], draws["sigma"].values[0], strict=True)
    exact = [ar_exact(Y, *pair) for pair in pairs]
    options = {"model": model, **QUIET}

    terms = ssm.compute_log_likelihood(trace, extend_inferencedata=False, **options)
    np.testing.assert_allclose(terms["y"][0], [x.llf_obs for x in exact])
    filtered = np.mean([x.filtered_state[0] for x in exact], axis=0)
    np.testing.assert_allclose(ssm.filter_states(trace, **options)["x_mean"], filtered, atol=0.05)
    smoothed = ssm.smooth_states(trace, draws=2000, **options)["x"].mean(["chain", "draw"])
    np.testing.assert_allclose(smoothed, np.mean([x.smoothed_state[0] for x in exact], 0), atol=0.1)
    assert ssm.forecast(trace, periods=2, **options)["y"].shape[-1] == 2
    assert ssm.summary(trace).loc["phi", "estimate"] == pytest.approx(float(draws["phi"].mean()))
    table = ssm.compare({"NUTS": trace, "again": trace})
    assert table["evaluations"].iloc[0] == trace["sample_stats"]["n_steps"].sum()


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_pymc_says_that_its_predictions_leave_the_series_out(model, trace):
    with pytest.warns(ssm.SSMWarning, match=r"leaves out the StateSpace 'ar'. Use ssm\.simulate"):
        pm.sample_posterior_predictive(trace, model, **QUIET)


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_find_map():
    best = optimize.minimize(lambda x: -nile_surface(*x), [40, 120], method="Nelder-Mead").x
    model = nile_model()
    found = pm.find_MAP(model=model, progressbar=False, **UNCOMPILED if PYMC_6 else {})
    np.testing.assert_allclose([found["sigma_level"], found["sigma_obs"]], best, rtol=2e-3)
    assert ssm.loglik(found, model=model) == pytest.approx(nile_surface(*best))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("start_method", ["fork", "spawn", "forkserver"])
def test_several_processes_draw_from_the_posterior(start_method):
    level, noise = np.meshgrid(np.arange(0.5, 200), np.arange(50.5, 250))
    weights = np.exp(nile_surface(level, noise) - nile_surface(38, 123))
    trace = pm.sample(
        400, tune=300, model=nile_model(), chains=2, cores=2, mp_ctx=start_method, **QUIET
    )
    errors = az.mcse(trace)
    for name, grid in {"sigma_level": level, "sigma_obs": noise}.items():
        error = float(errors[name])
        assert error < 1.5
        exact = np.average(grid, weights=weights)
        assert float(trace["posterior"][name].mean()) == pytest.approx(exact, abs=4 * error)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "run", [pm.sample, lambda: pm.sample(step=pm.Metropolis(), cores=1), pm.find_MAP]
)
def test_a_likelihood_that_needs_particles_is_refused(run):
    with (
        ssm.models.stochastic_volatility(Y),
        pytest.raises(RuntimeError, match=r"needs particles.*ssm\.sample\(\)"),
    ):
        run()
