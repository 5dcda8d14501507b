"""Parameters of a unit, and random effects."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import QUIET
from panel_models import (
    add_panel,
    coords,
    covariance,
    hierarchical,
    levels_table,
    marginal_loglik,
    maximum,
)
from scipy import special, stats

import ssm_gpo as ssm
from ssm_gpo.fitting.hierarchy import hierarchies
from ssm_gpo.fitting.target import Target
from ssm_gpo.likelihood.function import Likelihood


def own_levels(table):
    with pm.Model(coords=coords(table)) as model:
        sigma, level = pm.HalfNormal("sigma"), pm.Normal("level", 0, 5, dims="site")
        add_panel(table, sigma, lambda site: level[site], lambda site: 0.3)
    return model


def levels_loglik(y):
    def loglik(x):
        own = covariance(y.shape[1], x[0], 0.3)
        return stats.multivariate_normal.logpdf(y - x[1:, None], cov=own).sum()

    return loglik


@pytest.mark.parametrize(("filter_type", "tolerance"), [("kalman", 0.005), ("guided", 0.15)])
def test_a_level_for_each_unit(filter_type, tolerance):
    table, y = levels_table(8, 15, spread=3)
    point, errors, _ = maximum(levels_loglik(y), np.append(0.5, y.mean(axis=1)))
    found = ssm.summary(ssm.fit(model=own_levels(table), filter_type=filter_type, **QUIET))
    assert np.all(np.abs(found["estimate"] - point) < tolerance * errors)
    np.testing.assert_allclose(found["std_error"], errors, rtol=tolerance)


def test_evaluations_do_not_grow_with_the_units():
    few, many = (ssm.fit(model=own_levels(levels_table(n, 10)[0]), **QUIET) for n in (10, 300))
    assert many["optimizer_result"]["success"] and many["optimizer_result"]["n_parameters"] == 301
    assert many["optimizer_result"]["nfev"] < 1.5 * few["optimizer_result"]["nfev"]


def test_units_follow_the_shared_parameters_and_one_on_a_bound_is_named():
    table, y = levels_table(6, 40, spread=0, noise=[0.8, 0.6, 0.0, 0.7, 0.9, 0.6], seed=1)
    # Smoother than the model allows, which leaves nothing for noise to explain.
    y[2] = 2 + np.sin(np.arange(40) / 2) * 0.9
    with pm.Model(coords=coords(table)):
        sigma, tau = pm.HalfNormal("sigma"), pm.HalfNormal("tau", dims="site")
        add_panel(table.assign(y=y.ravel()), sigma, lambda site: 2.0, lambda site: tau[site])
        with pytest.warns(ssm.SSMWarning, match=r"of 'tau\[site 0002\]' is on its lower") as caught:
            found = ssm.summary(ssm.fit(**QUIET)).drop("tau[site 0002]")

    def loglik(x):
        laws = (covariance(40, x[0], noise) for noise in np.insert(x[1:], 2, 0))
        return sum(
            stats.multivariate_normal.logpdf(a - 2, cov=b) for a, b in zip(y, laws, strict=True)
        )

    point, errors, _ = maximum(loglik, [0.5] + [0.7] * 5, bounds=[(0.01, None)] * 6)
    assert len(caught) == 1
    np.testing.assert_allclose(found["estimate"], point, atol=1e-3)
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.01)


def test_states_with_no_noise_are_run_for_all_units_at_once():
    rng, times = np.random.default_rng(0), [np.arange(1.0, n) * 0.5 for n in (5, 9, 7, 9, 6)]
    table = pd.DataFrame(
        {"patient": np.repeat(range(5), [len(x) for x in times])}, np.hstack(times)
    )
    ends, unit = table.index.to_numpy(), table["patient"].to_numpy()

    def amounts(x):
        return 10 * (np.exp(-x[unit] * (ends - 0.5)) - np.exp(-x[unit] * ends))

    table["y"] = y = amounts(np.linspace(0.3, 0.9, 5)) + rng.normal(0, 0.1, len(table))
    with pm.Model():
        rate = pm.HalfNormal("rate", shape=5)

        def transition(drug, lost, dt, patient):
            gone = -drug * pt.expm1(-rate[patient] * dt)
            return {"drug": drug - gone, "lost": lost + gone}

        ssm.StateSpace(
            "s",
            lambda: {"drug": 10.0, "lost": 0.0},
            transition,
            lambda lost: pm.Normal("y", lost, 0.1),
            data=table,
            by="patient",
            dt=0.2,
            accumulators=["lost"],
        )
        found = ssm.summary(ssm.fit(**QUIET))
    point, errors, top = maximum(lambda x: stats.norm.logpdf(y, amounts(x), 0.1).sum(), [0.6] * 5)
    assert found.attrs["loglik"] == pytest.approx(top, abs=1e-5)
    np.testing.assert_allclose(found[["estimate", "std_error"]].T, [point, errors], rtol=0.002)


@pytest.mark.parametrize("options", [{}, {"filter_type": "guided", "n_particles": 128}])
def test_a_mean_beside_all_levels_is_flat(options):
    table, _ = levels_table(6, 12)
    with pm.Model(coords=coords(table)):
        sigma, mean, level = (
            pm.HalfNormal("sigma"),
            pm.Normal("mean"),
            pm.Normal("level", 0, 2, dims="site"),
        )
        add_panel(table, sigma, lambda site: mean + level[site], lambda site: 0.3)
        with pytest.warns(ssm.SSMWarning, match="flat"):
            errors = ssm.summary(ssm.fit(**options, **QUIET))["std_error"]
    assert errors.notna().tolist() == [True] + [False] * 7


USES = {
    "own": (lambda a, site: a[site], True),
    "transformed": (lambda a, site: pt.exp(2 * a + 1)[site], True),
    "stacked": (lambda a, site: pt.stack([a, a**2], axis=1)[site].sum(), True),
    "centred on the mean": (lambda a, site: (a - a.mean())[site], False),
    "neighbour": (lambda a, site: a[site] + a[pt.maximum(site - 1, 0)], False),
    "cumulative": (lambda a, site: pt.cumsum(a)[site], False),
    "region": (lambda a, site: a[pt.as_tensor([0, 0, 1, 1, 2, 2])[site]], False),
    "first": (lambda a, site: a[site] + a[0], False),
    "mixed": (lambda a, site: (np.ones((6, 6)) @ a)[site], False),
}


@pytest.mark.parametrize("use", USES)
def test_only_elements_that_touch_one_unit_are_its_own(use):
    (table, _), (mean, is_own) = levels_table(6, 3), USES[use]
    with pm.Model(coords=coords(table)) as model:
        a = pm.Normal("a", dims="site")
        add_panel(table, pm.HalfNormal("sigma"), lambda site: mean(a, site), lambda site: 1)
    assert ("a" in Target(Likelihood(model), use_prior=False).ownership.locals) == is_own


@pytest.fixture(scope="module")
def levels():
    table, y = levels_table(12, 6)
    bounds = [(None, None), (0.01, None), (0.01, None)]
    return table, y, maximum(lambda x: marginal_loglik(y, *x), [2, 0.6, 0.5], bounds=bounds)


@pytest.mark.parametrize(("centred", "effect"), [(True, "level"), (False, "z")])
def test_random_levels_have_the_marginal_maximum(levels, centred, effect, tmp_path):
    table, y, (point, errors, top) = levels
    model = hierarchical(table, centred=centred)
    ssm.fit(model=model, marginalize=[effect], **QUIET).to_netcdf(tmp_path / "fit.nc")
    fit = az.from_netcdf(tmp_path / "fit.nc")
    found = ssm.summary(fit)
    assert list(found.index) == ["mu", "spread", "sigma"] and found.attrs["success"]
    assert found.attrs["aic"] == pytest.approx(6 - 2 * top, abs=1e-4)
    np.testing.assert_allclose(found["estimate"], point, atol=1e-3)
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.01)

    def conditional(x):
        precisions = np.linalg.inv(covariance(6, x[2], 0.3)).sum(axis=0)
        variance = 1 / (precisions.sum() + x[1] ** -2)
        shifts = variance * (y - x[0]) @ precisions
        return (x[0] + shifts, variance) if centred else (shifts / x[1], variance / x[1] ** 2)

    effects, (means, variance) = fit["random_effects"], conditional(point)
    assert list(effects["site"].values) == list(table["site"].unique())
    np.testing.assert_allclose(effects[effect], means, atol=2e-3)
    slopes = np.array([(conditional(point + h)[0] - means) / 1e-6 for h in 1e-6 * np.eye(3)]).T
    slopes *= np.append(1, point[1:])
    shared = fit["fit"]["covariance_matrix"][:3, :3]
    expected = np.sqrt(variance + np.sum(slopes @ shared.values * slopes, axis=1))
    np.testing.assert_allclose(effects[f"{effect}_std_error"], expected, rtol=0.01)
    assert np.isfinite(ssm.loglik(fit, model=model))


def test_random_levels_through_a_particle_filter(levels):
    table, y, (_, errors, top) = levels
    fit = ssm.fit(
        model=hierarchical(table),
        marginalize="level",
        filter_type="guided",
        n_particles=256,
        **QUIET,
    )
    found = ssm.summary(fit)
    assert top - marginal_loglik(y, *found["estimate"]) < 0.05
    assert abs(found.attrs["loglik"] - top) < 0.05 + 5 * found.attrs["loglik_se"]
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.15)


def test_short_binary_series_are_integrated_accurately():
    """With three rows a unit, the Laplace approximation is nats off."""
    rng = np.random.default_rng(0)
    y = rng.random((80, 3)) < special.expit(rng.normal(0.5, 2.5, (80, 1)))
    with pm.Model(coords={"bird": range(80)}):
        skill = pm.Normal("skill", pm.Normal("mu", 0, 3), pm.HalfNormal("spread", 3), dims="bird")
        ssm.StateSpace(
            "s",
            lambda: {"x": 0},
            lambda x: {"x": x},
            lambda x, bird: pm.Bernoulli("y", logit_p=skill[bird] + x),
            data={"y": y.ravel() * 1, "bird": np.repeat(np.arange(80), 3)},
            by="bird",
        )
        fit = ssm.fit(marginalize=[skill], **QUIET)
    z, hits = np.linspace(-8, 8, 2001), y.sum(axis=1, keepdims=True)

    def loglik(x):
        p = special.expit(x[0] + x[1] * z)
        return np.log(np.trapezoid(p**hits * (1 - p) ** (3 - hits) * stats.norm.pdf(z), z)).sum()

    point, errors, top = maximum(loglik, [0.5, 2.5])
    found = ssm.summary(fit)
    assert (
        abs(found.attrs["loglik"] - top)
        < 2 * fit["random_effects"].attrs["quadrature_error"]
        < 0.02
    )
    assert np.all(np.abs(found["estimate"] - point) < 0.03 * errors)
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.02)


def test_two_effects_beside_a_parameter_of_each_unit():
    rng, u = np.random.default_rng(2), np.linspace(-1, 1, 20)
    y = rng.normal(1, 1, (6, 1)) + rng.normal(0, 1, (6, 1)) * u + rng.normal(0, 0.5, (6, 20))
    table = pd.DataFrame({"y": y.ravel(), "u": np.tile(u, 6), "site": np.repeat(range(6), 20)})
    with pm.Model():
        mu, spread = pm.Normal("mu"), pm.HalfNormal("spread")
        line, tau = (
            pm.Normal("line", pt.stack([mu, 0]), spread, shape=(6, 2)),
            pm.HalfNormal("tau", shape=6),
        )
        ssm.StateSpace(
            "s",
            lambda: {"x": 0.0},
            lambda x: {"x": x},
            lambda x, u, site: pm.Normal("y", x + line[site, 0] + line[site, 1] * u, tau[site]),
            data=table,
            by="site",
        )
        found = ssm.summary(ssm.fit(marginalize=["line"], **QUIET))

    def loglik(x):
        laws = (x[1] ** 2 * (1 + np.outer(u, u)) + noise**2 * np.eye(20) for noise in x[2:])
        return sum(
            stats.multivariate_normal.logpdf(a - x[0], cov=b) for a, b in zip(y, laws, strict=True)
        )

    point, errors, _ = maximum(loglik, [1, 1] + [0.5] * 6)
    np.testing.assert_allclose(found["estimate"], point, atol=2e-3)
    np.testing.assert_allclose(found["std_error"], errors, rtol=0.01)


@pytest.mark.parametrize("use_prior", [False, True])
@pytest.mark.parametrize(("centred", "effect"), [(True, "level"), (False, "z")])
def test_a_hierarchical_prior_without_the_option_is_told_of_it(levels, centred, effect, use_prior):
    with pytest.warns(ssm.SSMWarning) as caught:
        fit = ssm.fit(model=hierarchical(levels[0], centred=centred), use_prior=use_prior, **QUIET)
    assert np.isnan(fit["std_error"]["spread"])
    assert [x for x in caught if f"marginalize=[{effect!r}]" in str(x.message)]
    assert not [x for x in caught if "let the priors decide" in str(x.message)]


def test_a_prior_on_the_scale_of_a_parameter_that_the_data_see_is_no_hierarchy(levels):
    with pm.Model(coords=coords(levels[0])):
        sigma = pm.HalfNormal("sigma")
        level, gain = pm.Normal("level", 0, 10 * sigma, dims="site"), pm.Normal("gain", dims="site")
        add_panel(levels[0], sigma, lambda site: level[site] + sigma * gain[site], lambda site: 0.3)
        assert not hierarchies(Likelihood(None).compiled)


def test_effects_that_units_share_are_refused_with_the_reason(levels):
    with pm.Model(coords=coords(levels[0])):
        spread = pm.HalfNormal("spread")
        region = pm.Normal("region", 0, spread, shape=3)
        smooth = pm.MvNormal("smooth", np.zeros(12), spread * (np.eye(12) + 1))
        add_panel(levels[0], 0.5, lambda site: region[site // 4] + smooth[site], lambda site: 0.3)
        for name, reason in {"region": "units share it", "smooth": "ties several units"}.items():
            with pytest.raises(ValueError, match=reason):
                ssm.fit(marginalize=[name], **QUIET)


def test_profile_and_bootstrap_are_of_the_marginal_likelihood(levels):
    table, y, (_, errors, top) = levels
    model = hierarchical(table)
    fit = ssm.fit(model=model, marginalize=["level"], **QUIET)
    curve = ssm.profile(fit, var_names="mu", model=model, **QUIET)
    for end in (curve["lower"].item(), curve["upper"].item()):
        height = maximum(lambda x, end=end: marginal_loglik(y, end, *x), [0.6, 0.5])[2]
        assert top - height == pytest.approx(1.92, abs=0.03)
    drawn = ssm.bootstrap(fit, draws=12, model=model, **QUIET)
    assert list(drawn["parameter"].values) == ["mu", "spread", "sigma"]
    # Without new effects in each replicate, the mean would hardly vary.
    assert 0.5 < drawn["std_error"].values[0] / errors[0] < 1.7


def test_profiles_of_a_shared_parameter_and_of_a_units_own():
    table, y = levels_table(5, 10)
    model, loglik = own_levels(table), levels_loglik(y)
    point, _, top = maximum(loglik, np.append(0.5, y.mean(axis=1)))
    fit = ssm.fit(model=model, **QUIET)
    curves = ssm.profile(fit, var_names=["sigma", "level[site 0001]"], model=model, **QUIET)
    for index, end in zip((0, 2), curves["upper"].values, strict=True):
        held = maximum(
            lambda x, i=index, end=end: loglik(np.insert(x, i, end)), np.delete(point, index)
        )
        assert top - held[2] == pytest.approx(1.92, abs=0.03)


@pytest.mark.parametrize("marginalize", [[], ["level"]])
def test_a_checkpoint_and_an_executor_change_nothing(marginalize, tmp_path):
    model = hierarchical(levels_table(5, 4)[0], sigma=0.5)
    options = {"model": model, "marginalize": marginalize, "filter_type": "guided", **QUIET}
    options |= {"n_particles": 32, "max_evals": 25}
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(2) as pool:
        first = ssm.fit(**options, executor=pool, checkpoint=tmp_path / "fit.npz")
        for other in (ssm.fit(**options, checkpoint=tmp_path / "fit.npz"), ssm.fit(**options)):
            np.testing.assert_array_equal(
                other["evaluations"]["loglik"], first["evaluations"]["loglik"]
            )
