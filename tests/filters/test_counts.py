"""The forward filter for counts, against direct sums over a wide range."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from oracles import BACKENDS, QUIET, one_series
from scipy import special, stats

import ssm_gpo as ssm
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient

SAMPLE = ("chain", "draw")
NAN = np.nan


def sites(seed, n_sites=12, n_visits=4):
    """Counts with a covariate of the site and one of the visit, with gaps and unequal lengths."""
    rng = np.random.default_rng(seed)
    site, cover = np.repeat(np.arange(n_sites), n_visits), rng.normal(size=n_sites)
    wind = rng.normal(size=len(site))
    y = rng.binomial(rng.poisson(5 * np.exp(cover))[site], special.expit(wind)) * 1.0
    y[rng.random(len(y)) < 0.15] = NAN
    table = pd.DataFrame({"site": site, "cover": cover[site], "wind": wind, "y": y})
    table.index = pd.Index(np.tile(np.arange(n_visits), n_sites), name="visit")
    return table[(table.index < n_visits - 1) | (site % 3 > 0)]


def mixture(table, abundance=lambda mean: pm.Poisson("N", mean)):
    with pm.Model() as model:
        rate, p = pm.LogNormal("rate", 1, 1), pm.Normal("p")
        ssm.StateSpace(
            "birds",
            lambda cover: abundance(rate * pt.exp(cover)),
            lambda N: {"N": N},
            lambda N, wind: pm.Binomial("y", N, pt.sigmoid(p + wind)),
            data=table,
            by="site",
        )
    return model


def mixture_joint(table, rate, p, logpmf=stats.poisson.logpmf, limit=1500):
    """Over sites and counts: the log probability of the count and of the site's rows."""
    N, joint = np.arange(limit)[:, None], []
    for _, rows in table.groupby("site"):
        seen = rows.dropna()
        terms = stats.binom.logpmf(seen["y"].values, N, special.expit(p + seen["wind"].values))
        joint.append(terms.sum(axis=1) + logpmf(N[:, 0], rate * np.exp(rows["cover"].iloc[0])))
    return np.array(joint)


def mixture_loglik(*arguments, **options):
    return special.logsumexp(mixture_joint(*arguments, **options), axis=1).sum()


def direct(start, moves, densities):
    """The log-likelihood, and the filtered and smoothed probabilities, from dense matrices."""
    filtered, loglik = [], 0.0
    for density in densities:
        joint = (filtered[-1] if filtered else start) @ moves * np.nan_to_num(density, nan=1.0)
        filtered.append(joint / joint.sum())
        loglik += np.log(joint.sum())
    smoothed = [filtered[-1]]
    for own in filtered[-2::-1]:
        smoothed.insert(0, own * (moves @ (smoothed[0] / np.maximum(own @ moves, 1e-300))))
    return loglik, np.array(filtered), np.array(smoothed)


def survivors_and_recruits(N, survival, recruits):
    """`recruits` is their mean, for each count of the step before."""
    rows = [
        np.convolve(stats.binom.pmf(N, n, survival), stats.poisson.pmf(N, mean))[: len(N)]
        for n, mean in zip(N, np.broadcast_to(recruits, N.shape), strict=True)
    ]
    return np.array(rows)


def assert_loglik(model, params, exact, **options):
    assert Likelihood(model, **options).settings()["filter_type"] == "forward"
    for backend in BACKENDS:
        found = ssm.loglik(params, model=model, backend=backend, **options)
        assert found == pytest.approx(exact, abs=1e-8)


def zero_inflated(N, mean):
    return np.logaddexp(
        np.log(0.7) + stats.poisson.logpmf(N, mean), np.where(N, -np.inf, np.log(0.3))
    )


def truncated(N, mean):
    inside = stats.poisson.logpmf(N, mean) - stats.poisson.logcdf(50, mean)
    return np.where(N <= 50, inside, -np.inf)


ABUNDANCES = {
    "Poisson": (lambda mean: pm.Poisson("N", mean), stats.poisson.logpmf),
    "negative binomial": (
        lambda mean: pm.NegativeBinomial("N", mu=mean, alpha=1.5),
        lambda N, mean: stats.nbinom.logpmf(N, 1.5, 1.5 / (1.5 + mean)),
    ),
    "zero-inflated": (lambda mean: pm.ZeroInflatedPoisson("N", 0.7, mean), zero_inflated),
    "truncated": (lambda mean: pm.Truncated("N", pm.Poisson.dist(mean), upper=50), truncated),
}


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize("name", ABUNDANCES)
def test_an_n_mixture_at_rates_that_need_different_ranges(name):
    table, (abundance, logpmf) = sites(0), ABUNDANCES[name]
    model = mixture(table, abundance)
    # The first has most of its prior within the narrowest range, and the data favour counts beyond.
    for rate, p in [(0.05, -1.0), (5.0, 0.0), (12.0, -3.0)]:
        exact = mixture_loglik(table, rate, p, logpmf)
        assert_loglik(model, {"rate": rate, "p": p}, exact)


# How a count is drawn, and its probabilities.
COUNTS = {
    "censored": (
        lambda: pm.Censored.dist(pm.Poisson.dist(4.0), 2, None),
        lambda N: np.where(N == 2, stats.poisson.cdf(2, 4), (N > 2) * stats.poisson.pmf(N, 4)),
    ),
    "beta-binomial": (
        lambda: pm.BetaBinomial.dist(n=20, alpha=1, beta=3),
        stats.betabinom(20, 1, 3).pmf,
    ),
    "a large binomial": (lambda: pm.Binomial.dist(5000, 0.002), stats.binom(5000, 0.002).pmf),
    "thinned": (lambda: pm.Binomial.dist(pm.Poisson.dist(20), 0.3), stats.poisson(6).pmf),
    "sum of a vector": (lambda: pm.Poisson.dist([2.0, 3.0]).sum(), stats.poisson(5).pmf),
    "mixture": (
        lambda: pm.Mixture.dist([0.3, 0.7], pm.Poisson.dist([1.0, 9.0])),
        lambda N: 0.3 * stats.poisson.pmf(N, 1) + 0.7 * stats.poisson.pmf(N, 9),
    ),
}


def constant_count(draw):
    observation = lambda N: pm.Poisson("y", 0.3 + N / 2)  # noqa: E731
    return one_series(lambda: {"N": draw()}, lambda N: {"N": N}, observation, [2.0, 0, 3])


@pytest.mark.parametrize("name", COUNTS)
def test_other_distributions_of_counts(name):
    (draw, pmf), N = COUNTS[name], np.arange(200)
    exact = np.log(stats.poisson.pmf([[2], [0], [3]], 0.3 + N / 2).prod(axis=0) @ pmf(N))
    assert ssm.loglik({}, model=constant_count(draw)) == pytest.approx(exact, abs=1e-9)


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize(
    "draw",
    [
        lambda: pm.Truncated.dist(pm.Poisson.dist(4.0), upper=9.5),
        lambda: pm.Poisson.dist(pm.Gamma.dist(4, 1)),
        lambda: pm.Poisson.dist(0.01, shape=100).sum(),
    ],
)
def test_draws_that_cannot_be_listed_keep_their_particles(draw):
    assert not Likelihood(constant_count(draw)).is_exact


def test_a_second_mode_far_beyond_the_range_is_found():
    table = sites(0).assign(y=0.0, cover=0.0)
    model = mixture(table, ABUNDANCES["zero-inflated"][0])
    exact = mixture_loglik(table, 700.0, -9.0, zero_inflated)
    assert exact > 12 * np.log(0.3) + 5
    assert_loglik(model, {"rate": 700.0, "p": -9.0}, exact)


def test_a_value_is_right_or_comes_with_a_warning_and_depends_on_no_earlier_call():
    table, rng = sites(1, n_sites=3), np.random.default_rng(0)
    likelihood = Likelihood(mixture(table), backend="numba")
    points = [{"rate": 10 ** rng.uniform(-3, 5), "p": rng.uniform(-10, 3)} for _ in range(30)]
    runs = [run for (run,) in likelihood.runs(points, 1, range(30))]
    for point, run in zip(points, runs, strict=True):
        if run.shortfall:
            assert point["rate"] * np.exp(table["cover"].max()) > 600
        else:
            assert run.loglik == pytest.approx(mixture_loglik(table, **point, limit=4000), abs=2e-6)
    assert 3 < sum(bool(run.shortfall) for run in runs) < 20
    backwards = likelihood.runs(points[::-1], 1, range(30))[::-1]
    assert [run.loglik for (run,) in backwards] == [run.loglik for run in runs]


def population(y, crowding=0.0, observation=lambda N: pm.Binomial("y", N, 0.4), **options):
    with pm.Model() as model:
        survival, recruits = pm.Beta("survival", 2, 2), pm.LogNormal("recruits")

        def transition(N):
            mean = recruits + crowding * N if crowding else recruits
            return {"N": pm.Binomial("S", N, survival) + pm.Poisson("G", mean)}

        functions = lambda: pm.Poisson("N", 2 * recruits), transition, observation
        ssm.StateSpace("herd", *functions, data=y, **options)
    return model


HERD = np.array([3, 5, NAN, 9, 14, 8, NAN, NAN, 4, 6])
RATES = {"survival": 0.7, "recruits": 6.0}


def population_direct(y, survival, recruits, crowding=0.0):
    N = np.arange(160)
    moves = survivors_and_recruits(N, survival, recruits + crowding * N)
    return direct(stats.poisson.pmf(N, 2 * recruits), moves, stats.binom.pmf(y[:, None], N, 0.4))


@pytest.mark.parametrize("crowding", [0.0, 0.1])
def test_an_open_population(crowding):
    assert_loglik(population(HERD, crowding), RATES, population_direct(HERD, 0.7, 6, crowding)[0])


def test_an_integer_autoregression_that_is_seen_exactly():
    y, N = np.array([3, 5, NAN, 19, 14, 8, 40, 22]), np.arange(160)
    model = population(y, observation=lambda N: pm.DiracDelta("y", N))
    seen = np.where(np.isnan(y[:, None]), NAN, y[:, None] == N)
    exact = direct(stats.poisson.pmf(N, 12), survivors_and_recruits(N, 0.7, 6.0), seen)[0]
    assert_loglik(model, RATES, exact)


def test_single_births_and_deaths_with_sub_steps_and_a_row_at_the_start():
    def transition(N, dt):
        return {"N": N + pm.Bernoulli("born", 6 * dt) - pm.Bernoulli("died", 8 * dt * N / (N + 9))}

    y, N = pd.Series([1.0, 9, NAN, 25], index=[0, 2, 4, 6]), np.arange(120)
    functions = lambda: pm.Geometric("N", 0.3), transition, lambda N: pm.Poisson("y", N + 0.5)
    death = 0.8 * N / (N + 9)
    up, down = 0.6 * (1 - death), 0.4 * death
    moves = np.diag(up[:-1], 1) + np.diag(down[1:], -1) + np.diag(1 - up - down)
    densities = stats.poisson.pmf(y.values[:, None], N + 0.5)
    start = stats.geom.pmf(N, 0.3) * densities[0]
    exact = direct(start, np.linalg.matrix_power(moves, 20), densities[1:])[0]
    assert_loglik(one_series(*functions, y, t0=0, dt=0.1), {}, exact)


def test_a_count_with_a_regime_and_negative_values():
    def transition(k, regime):
        regime = pm.Bernoulli("regime", 0.2 + 0.5 * regime)
        return {"k": pm.Poisson("up", 2 + 9 * regime) - pm.Poisson("down", 8.0)}

    y, k, regime = np.array([-14.0, 3, 12]), np.tile(np.arange(-60, 60), 2), np.repeat([0, 1], 120)
    initial, observation = lambda: {"k": 0, "regime": 0}, lambda k: pm.Normal("y", k, 3)
    moves = stats.bernoulli.pmf(regime, 0.2 + 0.5 * regime[:, None])
    moves = moves * stats.skellam.pmf(k, 2 + 9 * regime, 8)
    exact = direct((k == 0) * (regime == 0), moves, stats.norm.pdf(y[:, None], k, 3))[0]
    assert_loglik(one_series(initial, transition, observation, y), {}, exact)


def test_filtered_smoothed_and_forecast_counts():
    loglik, filtered, smoothed = population_direct(HERD, **RATES)
    options, N = {"model": population(HERD), "draws": 4000, **QUIET}, np.arange(160)
    ours = ssm.filter_states(RATES, **options)
    assert ours["loglik"].sum() == pytest.approx(loglik, abs=1e-9)
    np.testing.assert_allclose(ours["N_probability"].T, filtered[:, ours["N_value"]], atol=1e-10)
    ours = ssm.smooth_states(RATES, summaries=True, **options)
    np.testing.assert_allclose(ours["N_mean"], smoothed @ N, atol=1e-8)
    moves = survivors_and_recruits(N, 0.7, 6.0)
    pairs = filtered[6][:, None] * moves * smoothed[7] / np.maximum(filtered[6] @ moves, 1e-300)
    drawn = np.diff(ours["N"].values[0, :, 6:8]).ravel() ** 2
    assert abs(drawn.mean() - np.sum(pairs * (N - N[:, None]) ** 2)) < 4.5 * drawn.std() / 63
    ahead = ssm.forecast(RATES, periods=1, **options)["N"]
    assert abs(ahead.mean() - filtered[-1] @ moves @ N) < 4.5 * ahead.std() / 63


def test_draws_of_the_parameters_that_need_different_ranges_are_pooled():
    table, draws = (
        sites(2, n_sites=3).query("visit < 3"),
        {"rate": np.array([[2.0, 150.0]]), "p": np.array([[0, -4.0]])},
    )
    trace = xr.Dataset({name: (SAMPLE, x) for name, x in draws.items()})
    joints = [mixture_joint(table, draws["rate"][0, i], draws["p"][0, i]) for i in (0, 1)]
    means = np.mean([special.softmax(x, axis=1) @ np.arange(1500) for x in joints], axis=0)
    options = {"model": mixture(table), "parameter_draws": 2, **QUIET}
    trace = xr.DataTree.from_dict({"posterior": trace})
    for result in (
        ssm.smooth_states(trace, summaries=True, **options),
        ssm.filter_states(trace, **options),
    ):
        np.testing.assert_allclose(result["N_mean"].sel(visit=2), means, rtol=1e-9)


def test_a_filter_goes_on_to_counts_beyond_the_range_that_it_needed():
    y = pd.Series([1, 0, 2, 30, 35.0])
    first, rates = population(y[:3]), {"survival": 0.7, "recruits": 2.0}
    earlier = ssm.filter_states(rates, model=first, **QUIET)
    later = ssm.filter_states(
        rates, model=ssm.with_data(y[3:], model=first), after=earlier, **QUIET
    )
    loglik, filtered, _ = population_direct(y.values, **rates)
    assert earlier["loglik"].sum() + later["loglik"].sum() == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(later["N_mean"], filtered[3:] @ np.arange(160))


def test_a_filter_that_goes_on_says_if_its_stored_range_was_too_narrow():
    table = pd.DataFrame({"site": 0, "cover": 0.0, "wind": 0.0, "y": [1.0, 0, 63]})
    first, rates = mixture(table[:2]), {"rate": 2.0, "p": 0.0}
    earlier = ssm.filter_states(rates, model=first, **QUIET)
    with pytest.warns(ssm.SSMWarning, match="first try all the rows"):
        ssm.filter_states(
            rates, model=ssm.with_data(table[2:], model=first), after=earlier, **QUIET
        )


def test_an_invalid_argument_is_no_matter_of_the_range():
    model = mixture(sites(0), lambda mean: pm.Poisson("N", mean - 100))
    assert ssm.loglik({"rate": 1.0, "p": 0.0}, model=model) == -np.inf


def epidemic(size):
    def transition(S, I):
        infected = pm.Binomial("infected", S, 1 - pt.exp(-2 * I / size))
        return {"S": S - infected, "I": I + infected - pm.Binomial("recovered", I, 0.4)}

    observation = lambda I: pm.Poisson("y", I + 0.1)  # noqa: E731
    return one_series(lambda: {"S": size - 1, "I": 1}, transition, observation, [1.0, 3, 8, 9] * 3)


@pytest.mark.parametrize(
    ("size", "obstacle"), [(763, "need a range of 1,024, in which"), (10**6, "counts above 2,048")]
)
def test_an_epidemic_keeps_its_particles(size, obstacle):
    model = epidemic(size)
    assert not Likelihood(model).is_exact
    with pytest.raises(ValueError, match=f"'forward' does not apply.*{obstacle}"):
        ssm.loglik({}, model=model, filter_type="forward")


def test_large_counts_in_the_data_or_the_priors_keep_their_particles():
    assert not Likelihood(population(100 * HERD)).is_exact
    with pm.Model() as model:
        rate = pm.LogNormal("rate", np.log(9000), 0.1)
        observation = lambda N: pm.Binomial("y", N, 0.001)  # noqa: E731
        ssm.StateSpace(
            "s", lambda: pm.Poisson("N", rate), lambda N: {"N": N}, observation, data=HERD
        )
    assert not Likelihood(model).is_exact


def assert_gradient(model, params, exact, backends=BACKENDS):
    """Against central differences of `exact`, a function of the same parameters."""
    slopes = {
        name: (exact(**params | {name: x + 1e-5}) - exact(**params | {name: x - 1e-5})) / 2e-5
        for name, x in params.items()
    }
    for backend in backends:
        likelihood = Likelihood(model, backend=backend)
        (program,), nodes = likelihood.compiled.programs, likelihood.compiled.parameters
        gradient = likelihood.choices[0].filter.gradient(
            program, likelihood.data, [*nodes.values()]
        )
        points = {node: np.full(2, params[name]) for name, node in nodes.items()}
        rows, found = gradient(points, np.ones((2, len(program.timeline))) * [[1], [3]])
        np.testing.assert_allclose(rows.sum(axis=1), exact(**params), atol=1e-8)
        for name, node in nodes.items():
            np.testing.assert_allclose(found[node], np.multiply([1, 3], slopes[name]), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize("name", ABUNDANCES)
def test_the_gradient_of_a_panel_whose_units_end_in_different_ranges(name):
    table, (abundance, logpmf) = sites(3, n_sites=6), ABUNDANCES[name]
    exact = partial(mixture_loglik, table, logpmf=logpmf)
    assert_gradient(mixture(table, abundance), {"rate": 6.0, "p": -0.5}, exact)


@pytest.mark.parametrize(("repeats", "backends"), [(1, ["numpy"]), (150, ["numba"])])
def test_the_likelihood_and_the_gradient_of_a_short_series_and_of_one_in_chunks(repeats, backends):
    y = np.tile(HERD, repeats)
    assert_gradient(population(y), RATES, lambda **x: population_direct(y, **x)[0], backends)


def test_a_unit_that_is_impossible_leaves_the_others_their_rows_and_their_gradient():
    table = sites(3, n_sites=3)
    spoilt = table.assign(y=table["y"].where(table["site"] != 1, 3000.0))
    results = []
    for data in (spoilt, table[table["site"] != 1]):
        gradient = Gradient(Likelihood(mixture(data), filter_type="forward"))
        (terms,), slopes = gradient(np.array([[1.0, 0.2]]), gradient.weights)
        results.append([terms[np.isfinite(terms)].sum(), *slopes[0]])
    np.testing.assert_allclose(*results)


@pytest.mark.parametrize("rate", [1900.0, 1e6])
def test_loglik_says_when_the_widest_range_is_too_narrow(rate):
    model = mixture(sites(0, n_sites=2).assign(cover=0.0))
    with pytest.warns(ssm.SSMWarning, match="'birds' up to 2,048.* too low"):
        ssm.loglik({"rate": rate, "p": -7.0}, model=model)


def test_the_functions_on_states_say_so_too():
    options = {"model": mixture(sites(0, n_sites=2).assign(cover=0.0)), "draws": 5, **QUIET}
    future = {"wind": [0.0]}
    for function in ssm.filter_states, ssm.smooth_states, partial(ssm.forecast, scenario=future):
        with pytest.warns(ssm.SSMWarning, match="'birds' up to 2,048"):
            function({"rate": 2100.0, "p": -7.0}, **options)


def test_a_posterior_at_the_edge_of_the_range_comes_with_a_warning():
    with pm.Model():
        rate, observation = (
            pm.LogNormal("rate", np.log(1900), 0.05),
            lambda N: pm.Poisson("y", N / 400),
        )
        ssm.StateSpace(
            "s", lambda: pm.Poisson("N", rate), lambda N: {"N": N}, observation, data=[5, 4]
        )
        with pytest.warns(ssm.SSMWarning) as caught:
            trace = ssm.sample(draws=20, tune=0, chains=1, filter_type="forward", **QUIET)
    assert any("'s' up to 2,048" in str(x.message) for x in caught)
    assert "'s' up to 2,048" in trace["posterior"].attrs["message"]


def test_pymc_is_warned_if_it_stays_beyond_the_range_and_not_if_it_only_strays_there():
    logp = mixture(sites(0, n_sites=2).assign(cover=0.0)).compile_logp(mode="FAST_COMPILE")
    inside, beyond = ({"rate_log__": np.log(rate), "p": -6.0} for rate in (5.0, 2100.0))
    for point in [inside, beyond, beyond] * 8:
        logp(point)
    with pytest.warns(ssm.SSMWarning, match="'birds' up to 2,048"):
        [logp(beyond) for _ in range(15)]


def test_a_profile_says_when_it_follows_a_ridge_beyond_the_range():
    # Counts that are nearly independent from visit to visit set no upper limit on the abundance.
    y = [5.0, 9, 7, 10, 6, 11, 4, 8, 6, 9, 12, 7, 3, 7, 6]
    table = pd.DataFrame({"site": np.arange(15) // 3, "y": y}, index=np.arange(15) % 3)
    with mixture(table.assign(cover=0.0, wind=0.0).rename_axis("visit")):
        fitted = ssm.fit(**QUIET)
        with pytest.warns(ssm.SSMWarning) as caught:
            ssm.profile(fitted, var_names=["rate"], **QUIET)
    assert any("no upper limit" in str(x.message) for x in caught)


def test_a_fit_says_when_it_follows_a_ridge_to_the_edge_of_the_range():
    y = [3.0, 11, 7, 12, 4, 6, 5, 9, 8, 2, 12, 7, 10, 4, 7]
    table = pd.DataFrame({"site": np.arange(15) // 3, "y": y}, index=np.arange(15) % 3)
    model = mixture(table.assign(cover=0.0, wind=0.0).rename_axis("visit"))
    with pytest.warns(ssm.SSMWarning) as caught:
        fitted = ssm.fit(model=model, **QUIET)
    assert any("no upper limit" in str(x.message) for x in caught)
    assert not fitted["optimizer_result"]["success"]
