"""The exact filters and their states, against statsmodels and against sums over all paths."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from oracles import AR_PARAMS, BACKENDS, QUIET, ar_data, ar_exact, ar_model, kalman, one_series
from scipy import special, stats

import ssm_gpo as ssm
from ssm_gpo.likelihood.function import Likelihood

SAMPLE = ("chain", "draw")


def same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


def assert_loglik(model, exact, filter_type, params=None):
    for backend in BACKENDS:
        settings = Likelihood(model, backend=backend).settings()
        assert (settings["filter_type"], settings["backend"]) == (filter_type, backend)
        assert abs(ssm.loglik(params or {}, model=model, backend=backend) - exact) < 1e-8


def both_passes(model, params=None, **options):
    options |= {"model": model, **QUIET}
    filtered = ssm.filter_states(params or {}, **options)
    return filtered, ssm.smooth_states(params or {}, summaries=True, **options)


def test_a_switching_autoregression_with_moves_that_follow_a_covariate():
    rng = np.random.default_rng(0)
    y, u = ar_data(42) + 3 * (np.arange(42) // 7 % 2), rng.normal(size=42)
    peer = sm.tsa.MarkovAutoregression(y, 2, 2, switching_ar=False, exog_tvtp=np.c_[np.ones(42), u])
    # The chance of regime 0 from each regime, in a constant and in u; then means, variance, lags.
    links, mu, phi = np.array([[1.5, -1.0], [0.6, -0.3]]), np.array([0.2, 3.0]), [0.5, -0.1]
    peer.initialize_known([0.3, 0.7])
    theirs = peer.smooth([*links.ravel(), *mu, 1.44, *phi])

    def move(name, s, u):
        return pm.Bernoulli(
            name, 1 - pt.sigmoid(pt.constant(links[0])[s] + pt.constant(links[1])[s] * u)
        )

    def initial():
        first = move("first", pm.Bernoulli.dist(0.7), u[0])
        return {"s": move("s", first, u[1]), "s1": first, "s2": 0}

    def observation(s, s1, s2, y1, y2):
        at = pt.constant(mu)
        pm.Normal("y", at[s] + phi[0] * (y1 - at[s1]) + phi[1] * (y2 - at[s2]), 1.2)

    model = one_series(
        initial,
        lambda s, s1, u: {"s": move("s", s, u), "s1": s, "s2": s1, "first": 0},
        observation,
        {"y": y[2:], "y1": y[1:-1], "y2": y[:-2], "u": u[2:]},
    )
    assert_loglik(model, theirs.llf, "forward")
    filtered, smoothed = both_passes(model, draws=4000)
    same(filtered["loglik"], theirs.llf_obs)
    same(filtered["s_probability"].T, theirs.filtered_marginal_probabilities)
    same(smoothed["s_probability"].T, theirs.smoothed_marginal_probabilities)
    np.testing.assert_array_equal(smoothed["s1"][..., 1:], smoothed["s"][..., :-1])
    np.testing.assert_allclose(smoothed["s"].mean(SAMPLE), smoothed["s_mean"], atol=4.5 / 2 / 63)


def test_two_chains_with_sub_steps_gaps_and_a_row_at_the_start():
    def transition(alive, fed, dt):
        pm.Binomial("alive", alive, pt.exp(-0.3 * dt * (2 - fed)))
        pm.Bernoulli("fed", pt.switch(fed, 0.8, 0.4))

    def initial():
        return {"alive": pm.DiscreteUniform("alive", 1, 3), "fed": 1}

    data = pd.Series([2, np.nan, 1, 0], index=[0, 1, 2.5, 3])
    observation = lambda alive, fed: pm.Binomial("y", alive, 0.4 + 0.3 * fed)  # noqa: E731
    model = one_series(initial, transition, observation, data, t0=0, dt=1)

    alive, fed = np.array(list(itertools.product(range(4), range(2)))).T

    def moves(dt):
        kept = stats.binom.pmf(alive, alive[:, None], np.exp(-0.3 * dt * (2 - fed))[:, None])
        return kept * stats.bernoulli.pmf(fed, 0.4 + 0.4 * fed[:, None])

    first, third, last = (stats.binom.pmf(y, alive, 0.4 + 0.3 * fed) for y in (2, 1, 0))
    terms = (alive > 0) * fed / 3 * first, moves(1), moves(0.75) @ moves(0.75) * third
    joint = np.einsum("a,ab,bc,cd->abcd", *terms, moves(0.5) * last)
    assert_loglik(model, np.log(joint.sum()), "forward")
    _, smoothed = both_passes(model, draws=4000)
    margins = [np.einsum(f"abcd->{axis}", joint) / joint.sum() for axis in "abcd"]
    same(smoothed["alive_mean"], np.dot(margins, alive))
    product = np.einsum("abcd,b,c->", joint, alive, alive) / joint.sum()
    drawn = smoothed["alive"].values[0, :, 1:3].prod(axis=1)
    assert abs(drawn.mean() - product) < 4.5 * drawn.std() / 63
    ahead = ssm.forecast({}, model=model, periods=1, draws=4000, **QUIET)
    expected = margins[-1] @ moves(ahead["time"].item() - 3) @ alive
    assert abs(ahead["alive"].mean() - expected) < 4.5 * ahead["alive"].std() / 63


def test_a_structural_zero_bounds_a_count_and_an_unused_draw_costs_nothing():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)

        def transition(age):
            unused = pm.Bernoulli("unused", 1.5 * age)
            return {
                "age": age + pm.Bernoulli("grows", p * (age < 2)) + pt.switch(age < 0, unused, 0)
            }

        functions = lambda: {"age": 0}, transition, lambda age: pm.Bernoulli("y", age / 2)
        ssm.StateSpace("s", *functions, data=[0, 0, *[np.nan] * 2000])
    assert_loglik(model, np.log(0.7 * (0.7 + 0.15) + 0.15 * 0.35), "forward", {"p": 0.3})
    assert Likelihood(model).choices[0].filter.n_states == 3


@pytest.mark.parametrize(
    ("transition", "obstacle"),
    [
        (lambda k, u: {"k": pm.Uniform("e") > 0.5}, "infinitely many"),
        (lambda k, u: {"k": pm.Bernoulli("k", pm.Beta("e", 1, 1))}, "infinitely many"),
        (lambda k, u: {"k": u * pm.Bernoulli("e", 0.5)}, "depend on parameters or data"),
        (lambda k, u: {"k": pm.Poisson("e", 1, shape=4) @ 100.0 ** np.arange(-3, 1)}, "over 4,300"),
    ],
)
def test_what_is_not_finite_gets_particles(transition, obstacle):
    data = {"y": [0.0, 1.0], "u": [1, 2]}
    model = one_series(lambda: {"k": 0}, transition, lambda k: pm.Normal("y", k), data)
    assert not Likelihood(model).is_exact
    with pytest.raises(ValueError, match=f"'forward' does not apply.*{obstacle}"):
        ssm.loglik({}, model=model, filter_type="forward")


@pytest.mark.parametrize("seed", range(6))
def test_random_chains_against_a_sum_over_paths(seed):
    rng = np.random.default_rng(seed)
    size, y = rng.integers(2, 5), rng.normal(size=4)
    chances = rng.dirichlet(np.ones(size), (2, size)) * (rng.random((2, size, size)) < 0.6)
    chances[..., 0] += 1 - chances.sum(axis=-1)
    means, column = rng.normal(size=size), rng.integers(2, size=4)
    relabel = rng.integers(size, size=size)

    def transition(k, u):
        return {"k": pt.constant(relabel)[pm.Categorical("e", pt.constant(chances)[u, k])]}

    observation = lambda k: pm.Normal("y", pt.constant(means)[k])  # noqa: E731
    model = one_series(lambda: {"k": 0}, transition, observation, {"y": y, "u": column})
    picks = np.array(list(itertools.product(range(size), repeat=4)))
    before = np.c_[np.zeros(len(picks), int), relabel[picks][:, :-1]]
    terms = chances[column, before, picks] * stats.norm.pdf(y, means[relabel[picks]])
    assert_loglik(model, np.log(terms.prod(axis=1).sum()), "forward")


@pytest.mark.parametrize("length", [1, 3, 8, 9])
def test_sums_and_inner_products_in_a_density(length):
    rng = np.random.default_rng(length)
    table, weights = rng.normal(size=(3, length)), rng.normal(size=length)
    y, u = rng.normal(size=6), rng.normal(size=(6, length))

    def observation(k, u):
        row = pt.constant(table)[k]
        mean = (u - row)[::-1] @ pt.where(row > 0, weights, 1.0) + (u > row).sum()
        # The exponentials would overflow if their sum lost its stable form.
        pm.Normal("y", mean, pt.log(pt.exp(800 + row * u).sum()) - 790)

    def regime():
        pm.Categorical("k", np.ones(3) / 3)

    model = one_series(regime, regime, observation, {"y": y, "u": u})
    rows = table[:, None]
    means = ((u - rows)[..., ::-1] * np.where(rows > 0, weights, 1)).sum(-1) + (u > rows).sum(-1)
    densities = stats.norm.pdf(y, means, special.logsumexp(rows * u, axis=-1) + 10)
    assert_loglik(model, np.log(densities.mean(axis=0)).sum(), "forward")


def test_states_with_no_noise_need_one_particle():
    y = ar_data(50)
    with pm.Model() as model:
        omega = pm.HalfNormal("omega")
        ssm.StateSpace(
            "garch",
            lambda: {"h": 1.0},
            lambda h, last: {"h": omega + 0.1 * last**2 + 0.5 * h},
            lambda h: pm.Normal("y", 0, pt.sqrt(h)),
            data={"y": y[1:], "last": y[:-1]},
        )
    h = list(itertools.accumulate(y[:-1], lambda h, x: 0.4 + 0.1 * x**2 + 0.5 * h, initial=1.0))
    exact = stats.norm.logpdf(y[1:], 0, np.sqrt(h[1:])).sum()
    assert_loglik(model, exact, "bootstrap", {"omega": 0.4})
    outcome = ssm.fit(model=model, **QUIET)["optimizer_result"]
    assert outcome["success"]
    assert outcome["n_particles"] == outcome["loglik_se"] == 0


def test_linear_states_with_gaps_and_a_constant():
    rng = np.random.default_rng(1)
    A, H = np.array([[0.8, 0.3, 1], [-0.2, 0.5, 0], [0, 0, 1]]), rng.normal(size=(2, 3))
    G, R, y = np.array([1.0, 0.5, 0]), np.array([[1, 0.4], [0.4, 0.5]]), rng.normal(size=(25, 2))
    y[3], y[7, 0] = np.nan, np.nan
    model = one_series(
        lambda: pm.Normal("x", 1, 2, shape=3),
        lambda x: {"x": A @ x + G * pm.Normal("e")},
        lambda x: pm.MvNormal("y", H @ x, R),
        {"y": y},
    )
    theirs = kalman(y, A=A, Q=np.outer(G, G), H=H, R=R, m0=np.ones(3), P0=4 * np.eye(3))
    assert_loglik(model, theirs.llf, "kalman")
    filtered, smoothed = both_passes(model, draws=4000)
    same(filtered["loglik"], theirs.llf_obs)
    for ours, name in ((filtered, "filtered"), (smoothed, "smoothed")):
        same(ours["x_mean"], getattr(theirs, f"{name}_state").T)
        same(ours["x_sd"] ** 2, np.diagonal(getattr(theirs, f"{name}_state_cov")))
        scores = (ours["x"] - ours["x_mean"]) / ours["x_sd"]
        assert abs(scores.mean(SAMPLE)).max() < 4.5 / 63
        assert abs(scores.std(SAMPLE) - 1).max() < 4.5 / 89
    same(filtered["x_quantile"][1], stats.norm.ppf(0.25, filtered["x_mean"], filtered["x_sd"]))
    spreads = np.sqrt(np.diagonal(theirs.forecasts_error_cov))
    same(filtered["y_pit"][8:], stats.norm.cdf(theirs.forecasts_error.T / spreads)[8:])
    # Each step of a path is one that the transition can make.
    paths = smoothed["x"].values[0]
    same((paths[:, 1:] - paths[:, :-1] @ A.T) @ np.array([[1, 0], [-2, 0], [0, 1]]), 0)


def seasonal(start, y):
    def transition(level, season):
        following = pt.concatenate([pm.Normal("new", -season.sum(), 0.002)[None], season[:-1]])
        return {"level": pm.Normal("level", level, 0.01), "season": following}

    return one_series(
        lambda: {"level": start("level"), "season": start("season", shape=3)},
        transition,
        lambda level, season: pm.Normal("y", level + season[0], 0.005),
        y,
    )


def test_flat_and_vague_starts():
    y = 5 + 0.01 * ar_data(30).cumsum() + np.resize([0.3, -0.1, 0.2, -0.4], 30)
    y[[1, 9]] = np.nan
    peer = sm.tsa.UnobservedComponents(y, "llevel", seasonal=4, use_exact_diffuse=True)
    peer.ssm.tolerance = 0
    theirs, model = peer.smooth(np.square([0.005, 0.01, 0.002])), seasonal(pm.Flat, y)
    assert_loglik(model, theirs.llf_obs.sum(), "kalman")
    vague = seasonal(lambda name, **shape: pm.Normal(name, 0, 1e8, **shape), y)
    assert_loglik(vague, theirs.llf_obs.sum() - 4 * np.log(1e8), "kalman")

    for own in (vague, model):
        filtered, smoothed = both_passes(own)
        same(smoothed["level_mean"], theirs.smoothed_state[0])
        same(smoothed["level_sd"], np.sqrt(theirs.smoothed_state_cov[0, 0]))
        same(filtered["season_mean"][5:], theirs.filtered_state[1:, 5:].T)
    assert np.isinf(filtered["level_sd"][0])
    ahead, expected = ssm.forecast({}, model=model, periods=5, **QUIET)["y"], theirs.get_forecast(5)
    assert abs((ahead.mean(SAMPLE) - expected.predicted_mean) / expected.se_mean).max() < 4.5 / 31


def test_a_flat_start_that_cannot_serve_says_so():
    short = seasonal(pm.Flat, [1.0, 2.0])
    with pytest.warns(ssm.SSMWarning, match="do not determine all of the flat start"):
        assert ssm.smooth_states({}, model=short, **QUIET)["level"].isnull().all()
    with pytest.raises(ValueError, match="no forecast"):
        ssm.forecast({}, model=short, periods=1, **QUIET)
    with pytest.raises(ValueError, match="cannot be drawn from"):
        ssm.simulate({}, model=short)
    bent = one_series(lambda: pm.Flat("x"), lambda x: {"x": x}, lambda x: pm.Normal("y", x**2), [1])
    with pytest.raises(ValueError, match="needs a linear Gaussian model"):
        ssm.loglik({}, model=bent)


@pytest.mark.parametrize("law", [lambda x: pm.DiracDelta("y", x), lambda x: pm.Normal("y", x, 0)])
def test_observations_without_noise(law):
    y = np.where(np.arange(20) == 6, np.nan, ar_data(20))

    def transition(x, shock):
        return {"x": 0.6 * x + 0.4 * shock + pm.Normal("shock")}

    model = one_series(lambda: {"x": pm.Normal("x"), "shock": 0.0}, transition, law, y)
    A, Q = [[0.6, 0.4], [0, 0]], np.ones((2, 2))
    theirs = kalman(y, A=A, Q=Q, H=[[1, 0]], R=0, m0=[0, 0], P0=np.diag([1, 0]))
    assert_loglik(model, theirs.llf, "kalman")


@pytest.mark.parametrize(("second", "agrees"), [(0.9, True), (0.91, False)])
def test_an_exact_observation_that_is_already_known(second, agrees):
    model = one_series(
        lambda: pm.Normal("x", shape=2),
        lambda x: {"x": 3 * x},
        lambda x: pm.DiracDelta("y", 0.1 * x[0] + 0.7 * x[1]),
        [0.3, second],
    )
    exact = stats.norm.logpdf(0.3, 0, 3 * 0.5**0.5) if agrees else -np.inf
    for backend in BACKENDS:
        assert ssm.loglik({}, model=model, backend=backend) == pytest.approx(exact)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_batch_of_points(backend):
    points = np.random.default_rng(0).normal(size=(7, 2))
    likelihood = Likelihood(ar_model(ar_data()), backend=backend)
    natural = likelihood.space.to_natural(points)
    exact = [ar_exact(ar_data(), *own).llf for own in zip(*natural.values(), strict=True)]
    same(likelihood.terms(points, 1, range(7)).sum(axis=1), exact)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["kalman", "guided", "sqmc", "bootstrap"])
def test_every_filter_gives_each_rows_term(filter_type, backend):
    likelihood = Likelihood(ar_model(ar_data()), filter_type=filter_type, backend=backend)
    ((run,),) = likelihood.runs([AR_PARAMS], 20_000, [1])
    assert run.rows.sum() == pytest.approx(run.loglik)
    tolerance = 4.5 / np.sqrt(run.min_ess) + 1e-8
    np.testing.assert_allclose(run.rows, ar_exact(ar_data()).llf_obs, atol=tolerance)
