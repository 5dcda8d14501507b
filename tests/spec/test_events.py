"""`events=`, and covariates that are held or have gaps, against closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import BACKENDS, QUIET, assert_unbiased, examples, kalman, one_series
from scipy import signal, stats

import ssm_gpo as ssm

RATE = 0.3


def elimination(data, events, **options):
    """Doses into one compartment, with no noise in the state."""
    return one_series(
        lambda dose: {"x": dose},
        lambda x, dose, dt: {"x": x * pm.math.exp(-RATE * dt) + dose},
        lambda x: pm.Normal("y", x, 1),
        data,
        events=events,
        **options,
    )


def superposed(times, doses, rate=RATE):
    since = np.subtract.outer(np.asarray(times, float), np.asarray(doses.index, float))
    return np.where(since >= 0, np.exp(-rate * since), 0) @ doses.to_numpy(float)


def path(model, name="x"):
    return ssm.simulate({}, model=model, random_seed=1)[name].values[0, 0]


TENTHS = st.integers(0, 60)


@examples(12)
@given(
    st.sets(TENTHS, min_size=1, max_size=6),
    st.lists(st.tuples(TENTHS, st.integers(0, 50)), max_size=6),
    st.sampled_from([None, 0.1, 0.7]),
)
def test_each_dose_counts_once(rows, doses, dt):
    rows, doses = np.array([0, *sorted(rows - {0})]), np.reshape(doses, (-1, 2))
    # The two tables round their times in different ways.
    events = {"time": doses[:, 0] * 0.1, "dose": doses[:, 1]}
    model = elimination(pd.Series(0.0, rows / 10), events, t0=0, dt=dt)
    right = superposed(rows, pd.Series(doses[:, 1], doses[:, 0]), RATE / 10)
    np.testing.assert_allclose(path(model), right, atol=1e-9)
    assert ssm.loglik({}, model=model) == pytest.approx(stats.norm.logpdf(right).sum())


TIMES = [1.0, 2, 3.5, 5, 6]
DOSES = pd.Series([4.0, 2, 3, 1, 5], [0, 1.5, 3.5, 4.2, 7.5], name="dose")
Y = pd.Series([4.1, 2.7, 6.9, np.nan, 2.0], TIMES, name="y")


def noisy(data=Y, events=DOSES, **options):
    """An Ornstein-Uhlenbeck process, which does not care where its steps end."""
    with pm.Model() as model:
        s = pm.HalfNormal("s")

        def transition(x, dose, dt):
            kept = pm.math.exp(-RATE * dt)
            pm.Normal("x", kept * x + dose, s * pm.math.sqrt(1 - kept**2))

        functions = (
            lambda dose: pm.Normal("x", dose, s),
            transition,
            lambda x: pm.Normal("y", x, 0.5),
        )
        ssm.StateSpace("m", *functions, data=data, events=events, t0=0, **options)
    return model


def noisy_exact(s=1.0):
    kept = np.exp(-RATE * np.diff(TIMES, prepend=0))[:, None, None]
    laws = {"A": kept, "Q": s**2 * (1 - kept**2), "H": 1, "R": 0.25, "m0": 0, "P0": s**2}
    return kalman(Y - superposed(TIMES, DOSES), **laws)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["kalman", "bootstrap", "guided", "laplace"])
def test_every_filter_takes_them(filter_type, backend):
    options = {"filter_type": filter_type, "backend": backend, "runs": 8}
    assert_unbiased(noisy(), {"s": 1}, noisy_exact().llf_obs.sum(), **options)


@pytest.mark.parametrize(("filter_type", "tolerance"), [("kalman", 1e-8), ("laplace", 0.1)])
def test_results_have_the_datas_rows_alone(filter_type, tolerance):
    model, right, doses = noisy(dt=0.4), noisy_exact(), superposed(TIMES, DOSES)
    options = {"model": model, "filter_type": filter_type, **QUIET}
    filtered = ssm.filter_states({"s": 1}, **options)
    smoothed = ssm.smooth_states({"s": 1}, summaries=True, **options)
    assert filtered["time"].values.tolist() == TIMES
    np.testing.assert_allclose(filtered["x_mean"], right.filtered_state[0] + doses, atol=tolerance)
    np.testing.assert_allclose(filtered["loglik"], right.llf_obs, atol=tolerance)
    np.testing.assert_allclose(smoothed["x_mean"], right.smoothed_state[0] + doses, atol=tolerance)


@pytest.mark.parametrize("cut", [1, 2, 3, 4])
def test_a_filter_goes_on_between_the_events(cut):
    first = noisy(Y.iloc[:cut])
    earlier = ssm.filter_states({"s": 1}, model=first, **QUIET)
    model = ssm.with_data(Y.iloc[cut:], model=first)
    later = ssm.filter_states({"s": 1}, model=model, after=earlier, **QUIET)
    right = noisy_exact().filtered_state[0] + superposed(TIMES, DOSES)
    np.testing.assert_allclose(later["x_mean"], right[cut:])


def test_a_dose_that_is_entered_after_its_row_was_filtered():
    first = noisy(Y.iloc[:3], DOSES.drop(3.5))
    earlier = ssm.filter_states({"s": 1}, model=first, **QUIET)
    options = {"after": earlier, **QUIET}
    ssm.filter_states(
        {"s": 1}, model=ssm.with_data(Y.iloc[3:], events=DOSES.iloc[3:], model=first), **options
    )
    with pytest.warns(ssm.SSMWarning, match=r"event at 3\.5 has no effect, since the earlier rows"):
        ssm.filter_states(
            {"s": 1}, model=ssm.with_data(Y.iloc[3:], events=DOSES, model=first), **options
        )


def test_a_trace_and_the_explicit_model():
    model = noisy()
    fit = ssm.fit(model=model, use_prior=True, draws=4, **QUIET)
    assert fit["constant_data"]["dose"].values.tolist() == [0, 2, 3, 1, 0]
    terms = ssm.compute_log_likelihood(fit, model=model, **QUIET)["log_likelihood"]["y"][0, 0]
    right = noisy_exact(float(fit["posterior"]["s"][0, 0])).llf_obs
    np.testing.assert_allclose(terms.to_series(), right[[0, 1, 2, 4]])
    ssm.simulate(fit, model=model, extend_inferencedata=True, random_seed=1)
    assert fit["observed_data"]["y"].values.tolist() == Y.dropna().tolist()
    explicit = ssm.to_pymc(model=elimination(Y, DOSES, t0=0))
    np.testing.assert_allclose(explicit["x"].eval(mode="FAST_COMPILE"), superposed(TIMES, DOSES))


def test_a_forecast_takes_the_later_events():
    model = elimination(Y, DOSES, t0=0)
    later = pd.DataFrame(index=[7.0, 8, 9])
    found = ssm.forecast({}, scenario=later, model=model, draws=1, **QUIET)["x"]
    np.testing.assert_allclose(found[0, 0], superposed([7, 8, 9], DOSES))
    other = ssm.with_data(None, events=2 * DOSES, model=model)
    np.testing.assert_allclose(
        ssm.forecast({}, scenario=later, model=other, draws=1, **QUIET)["x"], 2 * found
    )
    with pytest.raises(ValueError, match="scenario has 'dose', but that is read from events="):
        ssm.forecast({}, scenario=later.assign(dose=1), model=model, **QUIET)


def test_each_unit_has_its_own_on_dates():
    start, hours = pd.Timestamp("2022-02-01"), lambda x: pd.to_timedelta(x, "h")
    table = pd.DataFrame(
        {"id": [7, 7, 7, 8, 8, 9], "at": start + hours([6, 24, 48, 12, 30, 24]), "y": 0.0}
    )
    events = pd.DataFrame(
        {"id": [8, 7, 7, 8], "at": start + hours([18, 0, 36, 18]), "dose": [1, 4, 2, 2]}
    )
    model = elimination(table, events, by="id", time="at", t0=start)
    found = ssm.simulate({}, model=model)["x"][0, 0]
    for unit, own in table.groupby("id"):
        given = events[events["id"] == unit]
        doses = pd.Series(given["dose"].values, (given["at"] - start) / pd.Timedelta(days=1))
        right = superposed((own["at"] - start) / pd.Timedelta(days=1), doses)
        np.testing.assert_allclose(found.sel(id=unit).dropna("at"), right)
    right = stats.norm.logpdf(found.to_series().dropna()).sum()
    assert ssm.loglik({}, model=model) == pytest.approx(right)
    with pytest.warns(ssm.SSMWarning, match="events has rows for id 80, which the model lacks"):
        elimination(table, events.replace({"id": {8: 80}}), by="id", time="at", t0=start)


HARVESTS = pd.DataFrame({"taken": [2, 3, 1]}, [0.5, 2.0, 2.75])


def test_an_event_does_not_restart_an_accumulator_or_count_as_a_lag():
    model = one_series(
        lambda: {"total": 10, "age": 0.0},
        lambda total, age, taken, dt: {"total": total + taken, "age": age + dt},
        lambda total, age_lags, y_lags: pm.DiracDelta(
            "y", total + 100 * age_lags[0] + y_lags[0] / 8
        ),
        pd.Series([8.0, 0, 0, 0], [0, 1, 2, 3]),
        events=HARVESTS,
        accumulators=["total"],
        lags={"age": 1, "y": 1},
    )
    assert path(model, "total").tolist() == [12, 3, 1]
    assert path(model, "y").tolist() == [13, 103 + 13 / 8, 201 + (103 + 13 / 8) / 8]


def test_a_bootstrap_feeds_lags_past_the_events():
    rng = np.random.default_rng(0)
    y = pd.Series(signal.lfilter([1], [1, -0.6], rng.normal(size=200)))
    with pm.Model():
        phi = pm.Uniform("phi", -1, 1)
        ssm.StateSpace(
            "m",
            lambda: {"x": 0.0},
            lambda x, push, dt: {"x": x + push * dt},
            lambda y_lags: pm.Normal("y", phi * y_lags[0]),
            data=y,
            events=pd.Series(1.0, np.arange(200) + 0.5, name="push"),
            lags={"y": 1},
        )
        fit = ssm.fit(draws=2, **QUIET)
        replicates = ssm.bootstrap(fit, draws=8, **QUIET)
    assert abs(replicates["bias"].item()) < 4 * fit["std_error"]["phi"].item() / 8**0.5


def test_a_whole_amount_may_index():
    model = one_series(
        lambda: {"n": 0},
        lambda n, taken: {"n": n + pm.math.constant([0, 1, 2, 3])[taken]},
        lambda n: pm.Poisson("y", n + 1),
        pd.Series([1, 1, 1], [1, 2, 3]),
        events=HARVESTS,
        dt=0.25,
    )
    assert path(model, "n").tolist() == [2, 5, 6]
    with pytest.raises(ValueError, match=r"'taken' has 0\.5 .* a count"):
        ssm.with_data(None, events=HARVESTS / 4, model=model)


def test_an_event_that_comes_too_early():
    with pytest.warns(
        ssm.SSMWarning, match="event at 0 has no effect, since the states start at 1"
    ):
        elimination(Y, DOSES, t0=1)
    with pytest.warns(ssm.SSMWarning, match="let initial take the amount"):
        one_series(
            lambda: {"x": 0.0},
            lambda x, dose, dt: {"x": x + dose + dt},
            lambda x: pm.Normal("y", x),
            Y,
            events=DOSES,
        )


def counting(times, events, **options):
    step = lambda x, dose: {"x": x + dose}  # noqa: E731
    functions = lambda dose: {"x": dose}, step, lambda x: pm.Normal("y", x)
    return one_series(*functions, pd.Series(0.0, times), events=events, **options)


def test_an_event_at_a_row_but_for_rounding():
    single = pd.Series(5, np.float32([0.2]), name="dose")
    assert path(counting([0.1, 0.2, 0.3], single)).tolist() == [0, 5, 5]
    written = {"time": [2000.167], "dose": [5]}
    assert path(counting(2000 + np.arange(1, 4) / 12, written, dt=1 / 12)).tolist() == [0, 5, 5]
    assert path(counting([2001, 2002], written, dt=1 / 12)).tolist() == [5, 5]


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (pd.DataFrame({"when": [0, 2], "dose": 1}, [4, 5]), "column 'when' could be the time"),
        ({"dose": [1, 1]}, "events has no times"),
        ({"time": [2.5], "dose": [1]}, r"event at 2\.5 is between two steps, and adds a whole one"),
    ],
)
def test_events_that_are_hardly_meant_so(events, words):
    with pytest.warns(ssm.SSMWarning, match=words):
        counting(range(1, 7), events)


def test_later_events_are_judged_when_they_come():
    first = counting([1, 2], {"time": [1, 3.5], "dose": [1, 1]})
    earlier = ssm.filter_states({}, model=first, **QUIET)
    with pytest.warns(ssm.SSMWarning, match=r"event at 3\.5 is between two steps"):
        ssm.forecast({}, periods=2, model=first, **QUIET)
    with pytest.warns(ssm.SSMWarning, match=r"event at 3\.5 is between two steps"):
        later = ssm.with_data(pd.Series(0.0, [3, 4]), model=first)
        ssm.filter_states({}, model=later, after=earlier, **QUIET)


def test_events_that_reach_nobody_or_everybody():
    with pytest.warns(
        ssm.SSMWarning, match=r"at 1\.5 has no effect, since transition does not take"
    ):
        functions = (
            lambda dose: {"x": dose},
            lambda x, dt: {"x": x + dt},
            lambda x: pm.Normal("y", x),
        )
        one_series(*functions, Y, events=DOSES, t0=0)
    table = pd.DataFrame({"id": ["a", "b"], "time": 1, "y": 0.0})
    events = pd.DataFrame({"subject": ["a", "b"], "time": 0, "dose": [1, 2]})
    with pytest.warns(ssm.SSMWarning, match="column 'subject' holds labels of units"):
        elimination(table, events, by="id")
    model = elimination(table, events.rename(columns={"subject": "id"}), by="id")
    with pytest.warns(
        ssm.SSMWarning, match="events has rows for id 'a', 'b', which the model lacks"
    ):
        ssm.with_data(table.assign(id=["c", "d"]), model=model)
    assert ssm.with_data(table.assign(id=["a", "d"]), model=model).coords["id"] == ("a", "d")


def lagging(data, table, **options):
    """A first-order system, solved exactly over a step in which its input is constant."""
    return one_series(
        lambda: {"x": 0.0},
        lambda x, u, dt: {"x": u + (x - u) * pm.math.exp(-dt)},
        lambda x: pm.Normal("y", x),
        data,
        covariates=table,
        t0=0,
        **options,
    )


@pytest.mark.parametrize("interpolation", ["hold", {"u": "hold"}])
def test_a_held_input_against_scipy(interpolation):
    times, u = np.arange(31) * 0.1, np.random.default_rng(0).normal(size=31)
    model = lagging(
        pd.Series(0.0, [1, 2, 3]), {"time": times, "u": u}, dt=0.05, interpolation=interpolation
    )
    right = signal.lsim(([1], [1, 1]), u, times, interp=False)[1][[10, 20, 30]]
    np.testing.assert_allclose(path(model), right)
    found = ssm.loglik({}, model=model, filter_type="bootstrap", backend="numba")
    assert found == pytest.approx(stats.norm.logpdf(right).sum())


def test_a_held_input_whose_times_were_rounded():
    months = 2000 + np.arange(13) / 12
    model = one_series(
        lambda: {"x": 0.0},
        lambda u: {"x": u},
        lambda x: pm.Normal("y", x),
        pd.Series(0.0, months[1:]),
        covariates=pd.DataFrame({"u": np.arange(13.0)}, months.round(3)),
        interpolation="hold",
    )
    assert path(model).tolist() == list(range(12))


def test_refusals_of_an_interpolation():
    table = {"time": [0, 9], "u": [1, 2]}
    with pytest.raises(ValueError, match="interpolation='step' is not known"):
        lagging(Y, table, interpolation="step")
    with pytest.raises(ValueError, match="interpolation has 'v', which is not a covariate"):
        lagging(Y, table, interpolation={"v": "hold"})


def test_a_table_may_have_gaps_outside_the_series():
    table = pd.DataFrame({"u": [np.nan, 1, 1, np.nan]}, [-5, 0, 6, 9])
    model = lagging(Y, table)
    np.testing.assert_allclose(path(model), 1 - np.exp(-np.array(TIMES)))
    with pytest.raises(ValueError, match="no 'u' at 9, where the forecast needs it"):
        ssm.forecast({}, scenario=pd.DataFrame(index=[7]), model=model, **QUIET)


SURVEYS = pd.DataFrame(
    {
        "site": list("aaabbb"),
        "size": [1.0, np.nan, np.nan, -1, np.nan, np.nan],
        "effort": [0.5, np.nan, 2, np.nan, 1, 1.5],
        "y": [1.2, np.nan, -4.1, np.nan, 2.4, -4.0],
    }
)


def surveyed(table):
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "m",
            lambda size: pm.Normal("x", size),
            lambda x: pm.Normal("x", x, s),
            lambda x, effort: pm.Normal("y", effort * x, effort),
            data=table,
            by="site",
        )
    return model


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["kalman", "bootstrap", "guided", "laplace"])
def test_a_column_may_be_missing_where_nothing_reads_it(filter_type, backend):
    right = 0.0
    for _, own in SURVEYS.groupby("site"):
        effort = own["effort"].fillna(1).to_numpy()[:, None, None]
        laws = {"A": 1, "Q": 1, "H": effort, "R": effort**2, "m0": own["size"].iloc[0], "P0": 1}
        right += kalman(own["y"], **laws).llf_obs.sum()
    options = {"filter_type": filter_type, "backend": backend}
    assert_unbiased(surveyed(SURVEYS), {"s": 1}, right, runs=8, n_particles=4096, **options)


def test_what_follows_a_fit_with_such_gaps():
    model = surveyed(SURVEYS)
    fit = ssm.fit(model=model, use_prior=True, draws=4, **QUIET)
    drawn = ssm.simulate(fit, model=model, random_seed=1)["y"][0, 0].T.values.ravel()
    assert np.isnan(drawn).tolist() == SURVEYS["effort"].isna().tolist()
    assert np.isfinite(ssm.bootstrap(fit, model=model, draws=3, **QUIET)["replicates"]).all()
    assert np.isfinite(ssm.filter_states(fit, model=model, **QUIET)["x_mean"]).all()


def test_but_not_where_something_does():
    for name, row in (("size", 3), ("effort", 2)):
        table = SURVEYS.assign(**{name: SURVEYS[name].mask(SURVEYS.index == row)})
        with pytest.raises(
            ValueError, match=f"'{name}' has nan in row {row}.*where the model reads"
        ):
            surveyed(table)


def test_an_element_may_be_missing_with_its_own_observation_alone():
    data = {"y": [[1.0, np.nan], [2, 3]], "u": [[1.0, np.nan], [2, 3]]}
    still = lambda: {"x": 0.0}, lambda x: {"x": x}
    model = one_series(*still, lambda x, u: pm.Normal("y", x + u), data)
    assert ssm.loglik({}, model=model) == pytest.approx(3 * stats.norm.logpdf(0))
    with pytest.raises(ValueError, match="'u' has nan in row 0"):
        one_series(*still, lambda x, u: pm.Normal("y", x + u[::-1]), data)
