"""`lags=`, against statsmodels and recursions written out."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from oracles import BACKENDS, QUIET
from scipy import stats

import ssm_gpo as ssm

NOISE = np.random.default_rng(3).normal(size=120)
Y = pd.Series(sm.tsa.ArmaProcess([1, -0.5, -0.3]).generate_sample(120, distrvs=lambda size: NOISE))
PHI = {"phi": [0.5, 0.3], "s": 1.0}


def series(initial, transition, observation, data, **options):
    with pm.Model() as model:
        ssm.StateSpace("m", initial, transition, observation, data=data, **options)
    return model


def autoregression(data=Y, **options):
    with pm.Model() as model:
        phi, s = pm.Normal("phi", shape=2), pm.HalfNormal("s")
        ssm.StateSpace(
            "m",
            lambda: {"x": 0.0},
            lambda x: {"x": x},
            lambda y_lags: pm.Normal("y", phi @ y_lags, s),
            data=data,
            **{"lags": {"y": 2}, **options},
        )
    return model


def conditional(y):
    y = np.asarray(y)
    return stats.norm.logpdf(y[2:], 0.5 * y[1:-1] + 0.3 * y[:-2]).sum()


def test_an_autoregression_is_fitted_forecast_and_bootstrapped_as_in_statsmodels():
    model, peer = autoregression(), sm.tsa.AutoReg(Y, 2, trend="n").fit()
    fit = ssm.fit(model=model, **QUIET)
    np.testing.assert_allclose(fit["mle"]["phi"], peer.params, atol=1e-3)
    assert ssm.summary(fit).attrs["loglik"] == pytest.approx(peer.llf, abs=1e-4)
    assert fit["observed_data"]["time"].values[0] == 2

    ahead = ssm.forecast(fit["mle"], periods=6, draws=4000, model=model, **QUIET)["y"]
    right = peer.get_prediction(120, 125)
    assert (
        np.abs((ahead.mean(["chain", "draw"]) - right.predicted_mean) / right.se_mean).max() < 0.07
    )
    np.testing.assert_allclose(ahead.std(["chain", "draw"]), right.se_mean, rtol=0.05)

    # With the observed lags in each replicate, the estimate would have no bias.
    short = autoregression(Y[:25])
    replicates = ssm.bootstrap(ssm.fit(model=short, **QUIET), draws=60, model=short, **QUIET)
    assert replicates["bias"][:2].sum() < -0.03


def test_simulation_feeds_its_own_draws_back():
    paths = ssm.simulate(PHI, draws=50, model=autoregression(), random_seed=1)["y"].values[0]
    paths = np.hstack([np.tile(Y[:2], (50, 1)), paths])
    residuals = paths[:, 2:] - 0.5 * paths[:, 1:-1] - 0.3 * paths[:, :-2]
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 0.001


def test_residuals_are_given_the_observed_lags():
    pit = ssm.filter_states(PHI, model=autoregression(), **QUIET)["y_pit"]
    np.testing.assert_allclose(pit, stats.norm.cdf(NOISE[2:]), atol=0.04)


@pytest.mark.parametrize("backend", BACKENDS)
def test_garch_starts_at_the_row_that_is_conditioned_on(backend):
    model = series(
        lambda: {"h": 2.0},
        lambda h, y_lags: {"h": 0.1 + 0.2 * y_lags[0] ** 2 + 0.7 * h},
        lambda h: pm.Normal("y", 0, h**0.5),
        NOISE[:30],
        lags={"y": 1},
    )
    h = [2.0]
    for last in NOISE[:30]:
        h.append(0.1 + 0.2 * last**2 + 0.7 * h[-1])
    right = stats.norm.logpdf(NOISE[1:30], 0, np.sqrt(h[1:30])).sum()
    assert ssm.loglik({}, model=model, backend=backend) == pytest.approx(right, abs=1e-5)
    ahead = ssm.forecast({}, periods=2, draws=5, model=model, **QUIET).isel(chain=0)
    np.testing.assert_allclose(ahead["h"][:, 0], h[30])
    np.testing.assert_allclose(ahead["h"][:, 1], 0.1 + 0.2 * ahead["y"][:, 0] ** 2 + 0.7 * h[30])


def switching(data, **options):
    moves, mu = pm.math.as_tensor([[0.8, 0.2], [0.1, 0.9]]), pm.math.as_tensor([-1.0, 0.5])
    return series(
        lambda: pm.Bernoulli("k", 2 / 3),
        lambda k: pm.Categorical("k", moves[k]),
        lambda k, k_lags, y_lags: pm.Normal(
            "y", mu[k] + (np.array([0.4, -0.2, 0.1]) * (y_lags - mu[k_lags])).sum(), 1
        ),
        data,
        lags={"y": 3, "k": 3},
        **options,
    )


def test_hamiltons_model_has_the_likelihood_and_regimes_of_statsmodels():
    peer = sm.tsa.MarkovAutoregression(Y, 2, order=3, switching_ar=False)
    right, model = peer.smooth([0.8, 0.1, -1, 0.5, 1, 0.4, -0.2, 0.1]), switching(Y)
    assert ssm.loglik({}, model=model) == pytest.approx(right.llf, abs=1e-6)
    smoothed = ssm.smooth_states({}, summaries=True, model=model, **QUIET)
    assert smoothed.attrs["filter_type"] == "forward"
    np.testing.assert_allclose(
        smoothed["k_mean"][3:], right.smoothed_marginal_probabilities[1], atol=1e-6
    )
    paths = ssm.simulate({}, draws=3, model=model, random_seed=1).isel(chain=0)
    np.testing.assert_array_equal(paths["y"][:, :3], np.tile(Y[:3], (3, 1)))
    np.testing.assert_array_equal(paths["k_lags"][:, 2:, 1], paths["k"][:, :-2])


def test_a_moving_average_draws_its_earlier_shocks_from_initial():
    model = series(
        lambda: pm.Normal("e"),
        lambda: pm.Normal("e"),
        lambda e, e_lags: pm.Normal("y", e + 0.6 * e_lags[0] - 0.3 * e_lags[1], 0.5),
        Y[:20],
        lags={"e": 2},
    )
    peer = sm.tsa.SARIMAX(Y[:20], order=(0, 0, 2), measurement_error=True)
    assert ssm.loglik({}, model=model) == pytest.approx(peer.loglike([0.6, -0.3, 0.25, 1]))
    explicit = ssm.to_pymc(model=model)
    assert sum(np.size(x) for x in explicit.initial_point().values()) >= 22


def path(name, initial, transition, observation=lambda: pm.Normal("y"), **options):
    model = series(initial, transition, observation, pd.Series(0.0, index=[1, 2, 3, 4]), **options)
    return ssm.simulate({}, model=model, random_seed=1)[name].values[0, 0].tolist()


def test_a_step_sees_the_lags_of_the_time_at_which_it_ends():
    def fibonacci(x_lags):
        return {"x": x_lags[0] + x_lags[1]}

    assert path("x", lambda: {"x": 1}, fibonacci, lags={"x": 2}) == [2, 3, 5, 8]
    assert path("x", lambda: {"x": 1, "x_lags": 0}, fibonacci, lags={"x": 2}) == [1, 2, 3, 5]
    assert path("x", lambda: {"x": 1}, fibonacci, lags={"x": 2}, dt=0.5) == [3, 8, 21, 55]
    with pytest.warns(ssm.SSMWarning, match=r"both x and x_lags\[0\]"):
        path("x", lambda: {"x": 1}, lambda x, x_lags: {"x": x + x_lags[0]}, lags={"x": 2})


@pytest.mark.parametrize(("dt", "right"), [(None, [0, 0, 1, 2]), (0.5, [0, 0, 1.5, 3.5])])
def test_the_observation_sees_earlier_rows_even_of_an_accumulator(dt, right):
    options = {"lags": {"C": 2}, "accumulators": ["C"], "t0": 0, "dt": dt}
    functions = (
        lambda: {"C": 0},
        lambda C, t: {"C": C + t},
        lambda C_lags: pm.DiracDelta("y", C_lags[1]),
    )
    assert path("y", *functions, **options) == right
    model = series(
        *functions[:2],
        lambda C_lags: pm.Normal("y", C_lags[1], 1e-9),
        pd.Series(right, index=[1, 2, 3, 4]),
        **options,
    )
    ahead = ssm.forecast({}, periods=3, draws=1, model=model, **QUIET)["y"].values[0, 0]
    np.testing.assert_allclose(ahead, [3, 4, 5] if dt is None else [5.5, 7.5, 9.5], atol=1e-6)


def test_with_an_earlier_t0_the_states_pass_through_the_first_rows():
    model = series(
        lambda: {"C": 0.0},
        lambda C, dt: {"C": C + dt},
        lambda C, y_lags: pm.Normal("y", C + y_lags[0], 1),
        pd.Series([5.0, 6, 7], index=[1, 2, 3]),
        lags={"y": 1},
        accumulators=["C"],
        t0=0,
    )
    assert ssm.loglik({}, model=model) == pytest.approx(2 * stats.norm.logpdf(0))


def test_each_unit_is_conditioned_on_its_own_rows():
    frame = pd.DataFrame({"y": Y[:22], "unit": list("a" * 12 + "b" * 8 + "cc")}).sample(
        frac=1, random_state=0
    )
    model = autoregression(frame.rename_axis("time"), by="unit")
    right = conditional(Y[:12]) + conditional(Y[12:20])
    assert ssm.loglik(PHI, model=model) == pytest.approx(right)
    ahead = ssm.forecast(PHI | {"s": 1e-9}, periods=1, draws=1, model=model, **QUIET)["y"]
    assert ahead.sel(time=20, unit="b").item() == pytest.approx(0.5 * Y[19] + 0.3 * Y[18])


def test_lags_that_no_function_takes_still_set_the_rows():
    model = series(lambda: {"x": 0.0}, lambda x: {"x": x}, lambda: pm.Normal("y"), Y, lags={"y": 5})
    assert ssm.loglik({}, model=model) == pytest.approx(stats.norm.logpdf(Y[5:]).sum())


def test_the_last_row_may_be_missing_until_a_forecast_needs_it():
    model = autoregression([*Y[:9], np.nan])
    assert ssm.loglik(PHI, model=model) == pytest.approx(conditional(Y[:9]))
    with pytest.raises(ValueError, match="last value of 'y', which is missing"):
        ssm.forecast(PHI, periods=1, model=model, **QUIET)


def moved_by_lags(**options):
    functions = lambda: {"x": 0.0}, lambda y_lags: {"x": y_lags[0]}, lambda x: pm.Normal("y", x)
    return series(*functions, Y, lags={"y": 1}, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: autoregression(Y.mask(Y.index == 7)), r"row 7 \(time 7\), but later rows take it"),
        (lambda: autoregression(Y[:2]), "conditions on the first 2 rows"),
        (lambda: autoregression(lags={"y": 0}), "whole number of at least 1"),
        (lambda: autoregression(Y.to_frame("y"), lags={"z": 2}), "lags has 'z', which is not a"),
        (lambda: autoregression(Y.to_frame("y").assign(u=1), lags={"y": 2, "u": 1}), r"shift\(\)"),
        (lambda: autoregression(Y.to_frame("y").assign(y_lags=1)), "needs the name 'y_lags'"),
        (lambda: moved_by_lags(t0=-1), "cannot start before the last row that is conditioned"),
        (
            lambda: path(
                "x", lambda: {"x": 1, "x_lags": [1, 2, 3]}, lambda x: {"x": x}, lags={"x": 2}
            ),
            r"needs \(2,\)",
        ),
        (
            lambda: path(
                "x",
                lambda: {"x": 1},
                lambda x_lags: {"x": x_lags[1]},
                lambda x_lags: pm.Normal("y", x_lags[0]),
                lags={"x": 2},
                dt=0.5,
            ),
            "sub-steps in transition and rows in observation",
        ),
    ],
)
def test_refusals_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
