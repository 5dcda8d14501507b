"""`filter_states(after=)`."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from oracles import AR_PARAMS, BACKENDS, QUIET, ar_data, ar_exact, ar_model, kalman, one_series
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo.states import filter_states as module

Y = pd.Series(ar_data(16), name="y")
PARTICLE_FILTERS = ["bootstrap", "sqmc", "guided", "laplace", "rao-blackwell"]


def in_parts(params, first, later_rows, **options):
    """The results for the first model's rows, and then for each of the later tables."""
    results = [ssm.filter_states(params, model=first, **options, **QUIET)]
    for rows in later_rows:
        model = ssm.with_data(rows, model=first)
        results.append(
            ssm.filter_states(params, model=model, after=results[-1], **options, **QUIET)
        )
    return results


def through_a_file(result, folder):
    result.to_netcdf(folder / "result.nc")
    return xr.load_dataset(folder / "result.nc")


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["kalman", *PARTICLE_FILTERS])
def test_row_by_row_with_one_seed(filter_type, backend):
    y, n = Y.where(Y.index != 6), 4000
    options = {"filter_type": filter_type, "backend": backend, "n_particles": n, "draws": 10}
    rows = [y[4:12], *(y[i : i + 1] for i in range(12, 16))]
    found = xr.concat(in_parts(AR_PARAMS, ar_model(y[:4]), rows, **options), "time")
    exact = ar_exact(y)
    # Deviations are below 1, and a weighted run is worth a quarter of its particles.
    tolerance = 1e-10 if filter_type == "kalman" else 4.5 / np.sqrt(n / 4)
    pit = stats.norm.cdf(exact.forecasts_error[0] / np.sqrt(exact.forecasts_error_cov[0, 0]))
    np.testing.assert_allclose(found["x_mean"], exact.filtered_state[0], atol=tolerance)
    np.testing.assert_allclose(found["x_sd"] ** 2, exact.filtered_state_cov[0, 0], atol=tolerance)
    np.testing.assert_allclose(found["loglik"], exact.llf_obs, atol=tolerance)
    np.testing.assert_allclose(found["y_pit"], pit, atol=tolerance / 2)


@pytest.mark.parametrize("filter_type", ["kalman", "bootstrap", "rao-blackwell"])
def test_a_trace_through_a_file(filter_type, tmp_path):
    y = Y.set_axis(pd.date_range("2020-01-01", periods=16, name="day"))
    phis, n = np.array([0.1, 0.5, 0.9]), 6000
    trace = xr.Dataset({"phi": (("chain", "draw"), [phis]), "sigma": (("chain", "draw"), [phis])})
    first = ar_model(y[:10])
    earlier = ssm.filter_states(trace, model=first, filter_type=filter_type, n_particles=n, **QUIET)
    later, again = (
        ssm.filter_states(trace, model=ssm.with_data(y[10:], model=first), after=own, **QUIET)
        for own in (earlier, through_a_file(earlier, tmp_path))
    )
    xr.testing.assert_identical(later, again)
    assert (later.attrs["filter_type"], later.attrs["n_particles"]) == (filter_type, n)
    exact = np.mean([ar_exact(y, phi, phi).filtered_state[0, 10:] for phi in phis], axis=0)
    tolerance = 1e-10 if filter_type == "kalman" else 4.5 / np.sqrt(n / 4)
    np.testing.assert_allclose(later["x_mean"], exact, atol=tolerance)


@pytest.mark.parametrize("filter_type", ["kalman", *PARTICLE_FILTERS])
def test_units_come_pause_and_return(filter_type, tmp_path):
    def table(**spans):
        parts = [Y[a:b].to_frame().assign(site=site) for site, (a, b) in spans.items()]
        return pd.concat(parts)

    first, n = ar_model(table(a=(0, 4), b=(0, 6)), by="site"), 4000
    options = {"filter_type": filter_type, "n_particles": n, "draws": 10}
    _, second = in_parts(AR_PARAMS, first, [table(c=(5, 9), a=(4, 8))], **options)
    model = ssm.with_data(table(b=(6, 10), c=(9, 11)), model=first)
    after = through_a_file(second, tmp_path)
    third = ssm.filter_states(AR_PARAMS, model=model, after=after, **options, **QUIET)
    tolerance = 1e-10 if filter_type == "kalman" else 4.5 / np.sqrt(n / 4)
    for result, site, start, rows in [
        (second, "a", 0, slice(4, 8)),
        (second, "c", 5, slice(5, 9)),
        (third, "b", 0, slice(6, 10)),
        (third, "c", 5, slice(9, 11)),
    ]:
        exact = ar_exact(Y[start : rows.stop]).filtered_state[0, rows.start - start :]
        found = result["x_mean"].sel(site=site).dropna("time")
        np.testing.assert_allclose(found, exact, atol=tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_chain_that_reaches_further_states(backend):
    first = one_series(
        lambda: {"k": 0},
        lambda k: {"k": k + pm.Bernoulli("up", 0.4)},
        lambda k: pm.Normal("y", k / 4),
        Y[:3],
    )
    results = in_parts({}, first, [Y[3:4], Y[4:12]], backend=backend)
    assert results[-1].attrs["filter_type"] == "forward"
    chances, means = np.eye(13)[0], []
    for y in Y[:12]:
        chances = (0.6 * chances + 0.4 * np.roll(chances, 1)) * stats.norm.pdf(y, np.arange(13) / 4)
        means.append(chances @ np.arange(13) / chances.sum())
    np.testing.assert_allclose(np.concatenate([x["k_mean"] for x in results]), means)


@pytest.mark.parametrize("filter_type", ["kalman", "bootstrap", "laplace", "rao-blackwell"])
def test_accumulators_and_sub_steps(filter_type):
    def transition(x, total):
        moved = pm.Normal("x", 0.5 * x)
        return {"x": moved, "total": total + moved}

    first = one_series(
        lambda: {"x": pm.Normal("x"), "total": 0.0},
        transition,
        lambda total: pm.Normal("y", total, 2),
        Y[:5],
        dt=0.5,
        accumulators=["total"],
    )
    n, options = 4000, {"filter_type": filter_type, "draws": 10}
    _, later = in_parts({}, first, [Y[5:9]], n_particles=n, **options)
    G = np.array([[0.5, 1], [1.5, 1]])
    matrices = {"A": [[0.25, 0], [0.75, 0]], "Q": G @ G.T, "H": [[0, 1]], "R": 4}
    exact = kalman(Y[:9], **matrices, m0=[0, 0], P0=np.diag([1, 0])).filtered_state[1, 5:]
    tolerance = 1e-10 if filter_type == "kalman" else 4.5 * 1.5 / np.sqrt(n / 4)
    np.testing.assert_allclose(later["total_mean"], exact, atol=tolerance)


def test_a_start_that_is_still_flat_at_the_cut():
    first = one_series(
        lambda: pm.Flat("x", shape=2),
        lambda x: {"x": pt.stack([x[0] + x[1], x[1]])},
        lambda x: pm.Normal("y", x[0]),
        Y[:1],
    )
    with pytest.warns(ssm.SSMWarning, match="flat start"):
        _, later = in_parts({}, first, [Y[1:]])
    slope, intercept = np.polyfit(Y.index, Y, 1)
    np.testing.assert_allclose(later["x_mean"][-1], [intercept + 15 * slope, slope])


def test_lags_no_noise_and_a_longer_table_of_covariates():
    u = pd.DataFrame({"u": np.cos(np.arange(-1.0, 16))}, np.arange(-1, 16))

    def model(weight):
        return one_series(
            lambda: {"h": 1.0},
            lambda h, y_lags, u: {"h": 1 + weight * u + 0.1 * y_lags[0] ** 2 + 0.5 * h},
            lambda h: pm.Normal("y", 0, pt.sqrt(h)),
            Y[:8],
            lags={"y": 1},
            covariates=u.loc[:7],
        )

    first = model(0.3)
    earlier = ssm.filter_states({}, model=first, **QUIET)
    assert earlier["loglik"].attrs["filter_state_values"].size == 2
    second = ssm.with_data(Y[8:], covariates=u, model=first)
    later = ssm.filter_states({}, model=second, after=earlier, **QUIET)
    h = [1.0]
    for t in range(1, 16):
        h.append(1 + 0.3 * np.cos(t - 1) + 0.1 * Y[t - 1] ** 2 + 0.5 * h[-1])
    np.testing.assert_allclose(later["h_mean"], h[8:])
    with pytest.raises(ValueError, match="another model"):
        ssm.filter_states(
            {}, model=ssm.with_data(Y[8:], covariates=u, model=model(0.4)), after=earlier
        )


def test_diversity_that_is_lost_over_many_calls_is_still_reported():
    y = pd.Series(np.linspace(0, 12, 40), name="y")
    first = one_series(
        lambda: pm.Normal("x"), lambda x: {"x": x}, lambda x: pm.Normal("y", x, 3), y[:2]
    )
    options = {"filter_type": "bootstrap", "n_particles": 50, "draws": 10}
    with pytest.warns(ssm.SSMWarning) as caught:
        in_parts({}, first, [y[i : i + 2] for i in range(2, 40, 2)], **options)
    assert any("lost their diversity" in str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def halves():
    first = ar_model(Y[:10])
    options = {"filter_type": "bootstrap", "n_particles": 500, **QUIET}
    return ssm.filter_states(AR_PARAMS, model=first, **options), ssm.with_data(Y[10:], model=first)


def test_the_state_is_not_among_the_data(halves):
    earlier, second = halves
    assert set(earlier.data_vars) == {"loglik", "ess", "x", "x_mean", "x_sd", "x_quantile", "y_pit"}
    assert set(earlier.coords) == set(earlier.dims) == {"chain", "draw", "time", "quantile"}
    assert json.loads(earlier["loglik"].attrs["filter_state"])["version"] == 1
    # Its last row alone will do, and so will another number of particles.
    last, n = earlier.isel(time=-1)[["loglik"]], 3000
    later = ssm.filter_states(AR_PARAMS, model=second, after=last, n_particles=n, **QUIET)
    np.testing.assert_allclose(
        later["x_mean"], ar_exact(Y).filtered_state[0, 10:], atol=4.5 / np.sqrt(500 / 4)
    )


def test_what_cannot_go_on_is_refused(halves):
    earlier, second = halves
    later = ssm.filter_states(AR_PARAMS, model=second, after=earlier, **QUIET)
    trace = xr.Dataset({k: (("chain", "draw"), [[x, x]]) for k, x in AR_PARAMS.items()})
    future, damaged = earlier.copy(deep=True), earlier.copy(deep=True)
    header = future["loglik"].attrs["filter_state"]
    future["loglik"].attrs["filter_state"] = header.replace('"version": 1', '"version": 2')
    damaged["loglik"].attrs["filter_state_values"] = np.ones(3)
    for changes, complaint in [
        ({"params": AR_PARAMS | {"phi": 0.71}}, "other values of the parameters"),
        ({"params": trace}, "at 1 values of the parameters, and this call has 2"),
        ({"filter_type": "kalman"}, "'bootstrap', from which 'kalman' cannot go on"),
        ({"model": ar_model(Y[10:], dt=0.5)}, "another model"),
        ({"model": ssm.with_data(Y[9:], model=second)}, "overlap"),
        ({"after": earlier.drop_attrs()}, "no state of a filter"),
        ({"after": earlier.sel(time=slice(None, 5))}, "cut short"),
        ({"after": xr.concat([earlier, later], "time")}, "joined to another"),
        ({"after": future}, "version 2"),
        ({"after": damaged}, "damaged"),
    ]:
        arguments = {"params": AR_PARAMS, "model": second, "after": earlier, **QUIET}
        with pytest.raises(ValueError, match=complaint):
            ssm.filter_states(**arguments | changes)
    with pytest.raises(TypeError, match="must be a result of filter_states"):
        ssm.filter_states(AR_PARAMS, model=second, after="result.nc")


def test_other_functions_and_other_data_are_refused():
    def model(scale, shift):
        with pm.Model() as model:
            offset = pm.Data("offset", shift)
            ssm.StateSpace(
                "s",
                lambda: pm.Normal("x"),
                lambda x: pm.Normal("x", x),
                lambda x: pm.CustomDist("y", x + offset, logp=lambda y, x: -scale * abs(y - x)),
                data=Y[:5],
            )
        return model

    options = {"filter_type": "bootstrap", "n_particles": 200, **QUIET}
    earlier = ssm.filter_states({}, model=model(1.0, 0.0), **options)
    ssm.filter_states(
        {}, model=ssm.with_data(Y[5:7], model=model(1.0, 0.0)), after=earlier, **options
    )
    for other, complaint in ((model(2.0, 0.0), "another model"), (model(1.0, 1.0), "pm.Data")):
        with pytest.raises(ValueError, match=complaint):
            ssm.filter_states({}, model=ssm.with_data(Y[5:], model=other), after=earlier, **options)


def test_a_large_state_is_thinned_and_says_so(monkeypatch):
    monkeypatch.setattr(module, "_SMALL_STATES", 3000)
    options = {"filter_type": "bootstrap", "n_particles": 5000, "draws": 10}
    with pytest.warns(ssm.SSMWarning, match="kept fewer than its 5,000 particles"):
        earlier, later = in_parts(AR_PARAMS, ar_model(Y[:10]), [Y[10:]], **options)
    assert earlier["loglik"].attrs["filter_state_values"].size <= 3000
    exact = ar_exact(Y).filtered_state[0, 10:]
    np.testing.assert_allclose(later["x_mean"], exact, atol=4.5 / np.sqrt(500))
