"""A panel with weights gives what the table with its units written out gives."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import QUIET
from panel_models import add_panel, marginal_loglik, maximum
from scipy import optimize, special, stats
from weighted_models import COUNTS, panel, tables

import ssm_gpo as ssm
from ssm_gpo._seeds import generator
from ssm_gpo.intervals.refit import read_fit
from ssm_gpo.intervals.replicates import replicate
from ssm_gpo.likelihood.weights import pooled_runs, weighted_sum

NUMBERS = ["estimate", "std_error"]


@pytest.mark.parametrize(
    ("effects", "options"),
    [
        (False, {"use_prior": True, "covariance": "sandwich"}),
        (True, {"use_prior": True}),
        (True, {"covariance": "sandwich"}),
    ],
)
def test_a_fit_is_that_of_the_units_written_out(effects, options):
    options = options | {"marginalize": ["level"] * effects, **QUIET}
    ours, theirs = (ssm.fit(model=panel(x, effects=effects), **options) for x in tables()[:2])
    found, expected = ssm.summary(ours), ssm.summary(theirs)
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=2e-3)
    assert found.attrs["loglik"] == pytest.approx(expected.attrs["loglik"], abs=2e-3)
    best = ours["evaluations"]["objective"].values.argmax()
    assert ours["evaluations"]["loglik"][best] == pytest.approx(found.attrs["loglik"], abs=0.05)
    for name in ["level", "level_std_error"] * effects:
        own = np.repeat(ours["random_effects"][name].values, COUNTS)
        np.testing.assert_allclose(own, theirs["random_effects"][name], atol=1e-3)


def test_a_particle_filter_finds_the_weighted_maximum():
    table, _, y = tables()
    point, errors, top = maximum(lambda x: marginal_loglik(y, x[0], 0, x[1]), [2, 1])
    fit = ssm.fit(model=panel(table), filter_type="guided", n_particles=256, **QUIET)
    found = ssm.summary(fit)
    assert np.all(np.abs(found["estimate"] - point) < 0.3 * errors)
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.15)
    at_estimate = marginal_loglik(y, found["estimate"]["mu"], 0, found["estimate"]["sigma"])
    assert abs(found.attrs["loglik"] - at_estimate) < 4 * found.attrs["loglik_se"] < 0.3
    assert top - at_estimate < 0.05


def test_pooled_runs_have_no_bias_from_the_power_and_state_their_error():
    """Each unit's likelihood is 1, and its estimate is log-normal."""
    rng, weights, noise = np.random.default_rng(0), np.array([1.0, 30.0, 30.0, 0.0]), 0.05
    runs = rng.normal(-(noise**2) / 2, noise, (600, 8, 4)) + np.log([1, 1, 1, 1e-300])
    logliks, errors, noises = np.transpose([pooled_runs(x, weights) for x in runs])
    of_one_run = noise * np.linalg.norm(weights)
    assert abs(logliks.mean()) < 0.1
    spreads = [logliks.std(), np.sqrt(np.mean(errors**2)), np.sqrt(np.mean(noises**2) / 8)]
    np.testing.assert_allclose(spreads, of_one_run / np.sqrt(8), rtol=0.09)


def test_a_profile_counts_the_weights_and_refuses_others(tmp_path):
    table, _, y = tables()
    model = panel(table, effects=True)
    ssm.fit(model=model, marginalize="level", **QUIET).to_netcdf(tmp_path / "fit.nc")
    fit = az.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(fit["weights"]["panel"], COUNTS)
    end = ssm.profile(fit, var_names="mu", model=model, **QUIET)["upper"].item()
    top = maximum(lambda x: marginal_loglik(y, *x), [2, 1, 0.5])[2]
    height = maximum(lambda x: marginal_loglik(y, end, *x), [1, 0.5])[2]
    assert top - height == pytest.approx(1.92, abs=0.03)
    with pytest.raises(ValueError, match="other data"):
        ssm.profile(fit, model=panel(table.drop(columns="count"), effects=True), **QUIET)


def coins(counts, effects):
    """Every history of three tosses, for each of two values of `u`. One unit has only gaps."""
    y = np.tile(np.indices((2, 2, 2)).reshape(3, 8).T, (2, 1)) * 1.0
    y[-1] = np.nan
    columns = {"y": y.ravel(), "u": np.repeat([0.0, 1.0], 24), "count": np.repeat(counts, 3)}
    with pm.Model(coords={"coin": range(16)}) as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        bias = pm.Normal("bias", 0, pm.HalfNormal("spread"), dims="coin") if effects else None
        ssm.StateSpace(
            "coins",
            lambda: {"x": 0},
            lambda x: {"x": x},
            lambda x, u, coin: pm.Bernoulli(
                "y", logit_p=x + a + b * u + (bias[coin] if effects else 0)
            ),
            data=pd.DataFrame(columns).assign(coin=np.repeat(range(16), 3)),
            by="coin",
            weights="count",
        )
    return model


@pytest.mark.parametrize("effects", [False, True])
def test_a_replicate_draws_each_unit_by_itself(effects):
    """Its slopes at the estimate have the expected information as their covariance."""
    counts = np.array([90, 20, 20, 20, 20, 20, 20, 90, 10, 5, 5, 10, 5, 10, 10, 4])
    model = coins(counts, effects)
    fitted = read_fit(ssm.fit(model=model, marginalize=["bias"] * effects, **QUIET), model)
    point, (z, mass) = fitted.point[fitted.target.estimated], special.roots_hermitenorm(60)

    def chances(x, u):
        """Of 0 to 3 heads."""
        p = special.expit(x[0] + x[1] * u + (np.exp(x[2]) if effects else 0) * z)
        return stats.binom.pmf(np.arange(4)[:, None], 3, p) @ mass / mass.sum()

    information = 0
    for u, count in enumerate([counts[:8].sum(), counts[8:15].sum()]):
        scores = optimize.approx_fprime(point, lambda x, u=u: np.log(chances(x, u)))
        information += count * scores.T * chances(point, u) @ scores
    steps = np.linalg.inv(np.linalg.cholesky(information))
    points, slopes = point + 0.01 * np.vstack([steps, -steps]), []
    for seed in range(20):
        other = replicate(fitted, generator(seed))
        above, below = np.split(weighted_sum(other.function(0).terms(points, 1), other.weights), 2)
        slopes.append((above - below) / 0.02)
        assert len(other.parts) <= (8 if effects else 2)
    # They are standard normal, within 3.5 deviations of their mean and of their spread.
    assert np.abs(np.mean(slopes, axis=0)).max() < 3.5 / np.sqrt(20)
    assert np.abs(np.std(slopes, axis=0) - 1).max() < 3.5 / np.sqrt(40)


def test_the_bootstrap_has_the_spread_of_all_the_units():
    table, _, _ = tables(n_rows=3, counts=np.array([12, 0, 9, 1, 8]))
    model = panel(table)
    fit = ssm.fit(model=model, **QUIET)
    drawn = ssm.bootstrap(fit, draws=16, model=model, **QUIET)
    assert drawn["converged"].all()
    np.testing.assert_allclose(drawn["std_error"], ssm.summary(fit)["std_error"], rtol=0.5)


def test_fractions_are_fitted_but_not_drawn():
    table, _, y = tables()
    model = panel(table.assign(count=table["count"] / 8))
    fit = ssm.fit(model=model, **QUIET)
    point, errors, _ = maximum(lambda x: marginal_loglik(y, x[0], 0, x[1]) / 8, [2, 1])
    np.testing.assert_allclose(ssm.summary(fit)[NUMBERS].T, [point, errors], rtol=2e-3)
    with pytest.raises(ValueError, match=r"must be whole numbers, but 'panel' has 0\.125"):
        ssm.bootstrap(fit, model=model, **QUIET)


def test_what_would_make_the_units_differ_is_refused():
    table, _, _ = tables()
    with pytest.raises(ValueError, match=r"'level' has elements for each unit.*marginalize"):
        ssm.fit(model=panel(table, effects=True), **QUIET)
    for other in ("series", "variable"):
        with panel(table, effects=True) as model:
            if other == "series":
                with pm.Model("second"):
                    add_panel(table, 1.0, lambda site: model["level"][site], lambda site: 1.0)
            else:
                pm.Normal("survey", model["level"], 1, observed=np.ones(len(COUNTS)))
            with pytest.raises(ValueError, match="also enters a series with other weights"):
                ssm.fit(marginalize="level", **QUIET)
