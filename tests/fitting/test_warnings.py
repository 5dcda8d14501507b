import itertools
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from fitting.fitted_models import autoregression, fit, series, standard_model
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess3

import ssm_gpo as ssm
from ssm_gpo.fitting import job
from ssm_gpo.fitting.symmetry import sort_rivals
from ssm_gpo.gpo.ledger import Ledger
from ssm_gpo.gpo.result import Rival, bare_result
from ssm_gpo.likelihood.function import Likelihood

both_filters = pytest.mark.parametrize("filter_type", ["kalman", "sqmc"])


def doubted(pattern, model=None, **options):
    """The fit, and the parameters left without a standard error."""
    with pytest.warns(ssm.SSMWarning) as caught:
        idata = fit(model, **options)
    messages = "\n".join(str(warning.message) for warning in caught)
    assert pattern in messages and idata["optimizer_result"]["message"] == messages
    assert not idata["optimizer_result"]["success"]
    table = ssm.summary(idata)
    withheld = set(table.index[table["std_error"].isna()])
    assert withheld == set(table.index[table["lower"].isna()])
    assert np.linalg.eigvalsh(idata["fit"]["search_covariance"]).min() > 0
    return idata, withheld


def still(observation, y):
    ssm.StateSpace("s", lambda: {"x": 0}, lambda x: {"x": x}, observation, data=y)


@both_filters
def test_an_estimate_on_a_bound(model, filter_type):
    options = {"bounds": {"phi": (-1, 0.2)}, "filter_type": filter_type}
    idata, withheld = doubted("'phi' is on its upper bound, 0.2", model, **options)
    assert withheld == {"phi"} and 0.199 < idata["mle"]["phi"] <= 0.2
    assert idata["posterior"]["phi"].isnull().all() and idata["posterior"]["mu"].notnull().all()


def test_a_top_just_inside_a_bound_keeps_every_error(model):
    free = ssm.summary(fit(model))
    top, error = free.loc["phi", ["estimate", "std_error"]]
    upper = top + 0.15 * error
    idata = fit(model, bounds={"phi": (-1, upper)})
    table, columns = ssm.summary(idata), ["estimate", "std_error"]
    assert idata["optimizer_result"]["success"]
    np.testing.assert_allclose(table[columns], free[columns], rtol=1e-3)
    ends = table.loc["phi", ["lower", "upper"]]
    np.testing.assert_allclose(ends, [top - 1.96 * error, upper], rtol=1e-3)
    draws = idata["posterior"]["phi"].values
    assert draws.max() <= upper and abs(np.quantile(draws, 0.16) - (top - error)) < 0.2 * error


@pytest.mark.parametrize("distance", [0.03, 0.5])
@pytest.mark.parametrize("form", ["bound", "constraint"])
def test_what_is_well_determined_stays_so_near_a_bound(form, distance):
    """A slope is `distance` standard errors above zero. The mean at u = 2 is independent of it."""
    u, noise = np.tile([1.0, 1, 3, 3], 25), np.tile([1.0, -1], 50)
    with pm.Model():
        a = pm.Normal("a")
        b = pm.HalfNormal("b") if form == "bound" else pm.TruncatedNormal("c", lower=a) - a
        pm.Deterministic("slope", b), pm.Deterministic("middle", a + 2 * b)
        still(
            lambda u: pm.Normal("y", a + b * u), {"y": 1 + 0.1 * distance * (u - 2) + noise, "u": u}
        )
        idata = fit()
    ends = ssm.summary(idata, var_names=["slope", "middle"])[["lower", "upper"]]
    np.testing.assert_allclose(ends, [[0, 0.1 * (distance + 1.96)], [0.804, 1.196]], atol=0.002)
    draws = idata["posterior"]
    assert draws["slope"].min() > 0 and draws["slope"].max() < 0.5
    np.testing.assert_allclose([draws["middle"].mean(), draws["middle"].std()], [1, 0.1], atol=0.01)


def test_a_top_almost_as_high_at_infinity_is_lopsided():
    y = stats.t.ppf((np.arange(100) + 0.5) / 100, 15)
    with pm.Model():
        nu = pm.HalfNormal("nu", 20)
        still(lambda: pm.StudentT("y", nu=nu), y)
        idata, withheld = doubted("'nu' is lopsided")
    assert not withheld and idata["mle"]["nu"] == pytest.approx(
        stats.t.fit(y, floc=0, fscale=1)[0], rel=1e-3
    )


def test_a_share_near_zero_keeps_its_error():
    """The second component is near the first, so the data hold its share only loosely."""
    y = stats.norm.ppf((np.arange(200) + 0.5) / 200) + 0.02
    with pm.Model():
        w = pm.Dirichlet("w", np.ones(2))
        ssm.StateSpace(
            "s",
            lambda: pm.Categorical("k", w),
            lambda: pm.Categorical("k", w),
            lambda k: pm.Normal("y", 0.5 * k),
            data=y,
        )
        row = ssm.summary(fit()).loc["w[1]"]
    first, second = stats.norm.pdf(y), stats.norm.pdf(y, 0.5)
    scores = (second - first) / (first + row["estimate"] * (second - first))
    assert abs(scores.sum()) < 1e-4 and row["estimate"] < row["std_error"]
    assert row["std_error"] == pytest.approx(np.sum(scores**2) ** -0.5, rel=1e-3)
    assert row["lower"] == 0 and row["upper"] == pytest.approx(
        row["estimate"] + 1.96 * row["std_error"], rel=1e-3
    )


def test_a_regime_that_shrinks_onto_equal_values_has_no_maximum():
    y = np.random.default_rng(0).normal(size=120)
    y[40:70] = 0.3
    with pm.Model():
        moves = pm.Dirichlet("moves", np.ones((2, 2)))
        mu, sigma = pm.Normal("mu", shape=2), pm.HalfNormal("sigma", shape=2)
        ssm.StateSpace(
            "s",
            lambda: pm.Bernoulli("k", 0.5),
            lambda k: pm.Categorical("k", moves[k]),
            lambda k: pm.Normal("y", mu[k], sigma[k]),
            data=y,
        )
        idata, _ = doubted("The likelihood has no maximum: it is unbounded as 'sigma[")
        assert "goes to 0" in idata["optimizer_result"]["message"].item()
        bounded, _ = doubted("on its lower bound, 0.05", bounds={"sigma": (0.05, None)})
    assert "unbounded" not in bounded["doubts"]["kind"]


def test_an_upper_bound_alone_is_named_as_such(model):
    _, withheld = doubted("'mu' is on its upper bound, 7", model, bounds={"mu": (None, 7)})
    assert withheld == {"mu"}


@both_filters
def test_only_a_sum_is_identified(filter_type):
    with pm.Model():
        autoregression(pm.Normal("ab", 0, 3, shape=2).sum(), 0.7, pm.HalfNormal("sigma"))
        _, withheld = doubted("involves 'ab[0]', 'ab[1]':", filter_type=filter_type)
    assert withheld == {"ab[0]", "ab[1]"}


@both_filters
def test_a_parameter_that_nothing_uses(filter_type):
    with pm.Model():
        pm.HalfNormal("idle")
        autoregression(pm.Flat("mu"), 0.7, 1.0)
        assert doubted("flat along a direction that involves 'idle':", filter_type=filter_type)[
            1
        ] == {"idle"}


@both_filters
def test_a_symmetry_of_sign_is_one_answer(filter_type):
    with pm.Model():
        autoregression(pm.Normal("root", 0, 3) ** 2, 0.7, pm.HalfNormal("sigma"))
        with pytest.warns(ssm.SSMWarning, match="sign of 'root' is arbitrary"):
            idata = fit(filter_type=filter_type)
    with pm.Model():
        autoregression(pm.Normal("mu", 0, 9), 0.7, pm.HalfNormal("sigma"))
        plain = fit()
    assert idata["optimizer_result"]["success"] and "Note: The label" in repr(ssm.summary(idata))
    assert idata["doubts"]["kind"].values.tolist() == ["symmetry"]
    slope = 2 * abs(idata["mle"]["root"].item())
    assert slope * idata["std_error"]["root"] == pytest.approx(
        plain["std_error"]["mu"].item(), rel=0.2
    )


@pytest.mark.parametrize(("offset", "kind"), [(0.0, "rival_mode"), (0.04, "lower_mode")])
def test_modes_that_fit_other_rows_are_rivals(offset, kind):
    """A Cauchy location between two clusters. Moving one point outwards lowers one mode."""
    y = np.r_[np.linspace(-3.3, -2.7, 10), np.linspace(2.7, 3.3, 10)]
    y[0] -= 25 * offset
    with pm.Model():
        centre = pm.Normal("centre", 0, 3)
        ssm.StateSpace(
            "s",
            lambda: {"x": 0},
            lambda x: {"x": x},
            lambda x: pm.Cauchy("y", centre + x, 0.8),
            data=y,
        )
        with pytest.warns(ssm.SSMWarning, match="nats lower"):
            idata = fit()
    grid = np.linspace(-4, 4, 8001)
    best = grid[stats.cauchy.logpdf(y[:, None], grid, 0.8).sum(axis=0).argmax()]
    assert abs(idata["mle"]["centre"]) == pytest.approx(abs(best), abs=0.002)
    assert idata["doubts"]["kind"].values.tolist() == [kind]
    is_kept = kind == "lower_mode"
    assert (
        idata["optimizer_result"]["success"] == np.isfinite(idata["std_error"]["centre"]) == is_kept
    )


def test_too_few_particles(model):
    _, withheld = doubted(
        "too noisy: with 5 particles", model, n_particles=5, filter_type="bootstrap"
    )
    assert withheld == {"mu", "phi", "sigma"}


def test_an_outlier_that_no_particle_reaches_is_named():
    data = series()
    data[40] = 60
    with pm.Model():
        autoregression(pm.Flat("mu"), 0.7, 0.5, data=data)
        _, withheld = doubted(
            "collapses to one particle at time 40", n_particles=200, filter_type="bootstrap"
        )
    assert withheld == {"mu"}


def test_a_collapse_on_which_the_runs_agree_keeps_the_errors(model, monkeypatch):
    def collapsing(*arguments, real=job.fresh_runs, **options):
        return replace(real(*arguments, **options), collapse="at time 3")

    monkeypatch.setattr(job, "fresh_runs", collapsing)
    _, withheld = doubted(
        "so the likelihood may be too low", model, filter_type="sqmc", n_particles=256
    )
    assert not withheld


def test_max_evals_is_a_cap(model):
    idata, withheld = doubted("reached max_evals", model, max_evals=40)
    assert idata["optimizer_result"]["nfev"] == 40 and len(withheld) == 3


@pytest.mark.parametrize("method", ["gpo-paper", "spsa"])
def test_a_baseline_that_stops_short_says_so(model, method):
    assert (
        len(doubted("stopped short", model, method=method, max_evals=10, filter_type="kalman")[1])
        == 3
    )


def test_no_finite_point_is_explained():
    with pm.Model():
        p = pm.Uniform("p", 0, 1)

        def observation(n):
            pm.Binomial("y", n, p)

        data = np.array([3, 4, 50, 2])
        ssm.StateSpace("counts", lambda: {"n": 10}, lambda n: {"n": n}, observation, data=data)
        with pytest.raises(ValueError, match=r"zero at all .* time 2 .*y = 50.* n from 10 to 10"):
            fit()


@pytest.mark.parametrize(("filter_type", "most"), [("kalman", 1000), ("sqmc", 100)])
def test_too_many_parameters_are_refused(filter_type, most):
    with pm.Model():
        autoregression(pm.Normal("b", shape=most + 1).sum(), 0.7, 1.0)
        with pytest.raises(ValueError, match=f"{most + 1:,} parameters, .* at most {most:,}"):
            fit(filter_type=filter_type)


def test_zeta_is_not_dropped_in_silence(model):
    with pytest.warns(ssm.SSMWarning, match="zeta has no effect on an exact likelihood"):
        fit(model, zeta=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gpo_paper"}, "Did you mean 'gpo-paper'"),
        ({"n_particles": 0}, "n_particles must be"),
        ({"max_evals": 2.5}, "max_evals must be"),
        ({"draws": -1}, "draws must be"),
        ({"draws": 10**13}, "GiB"),
        ({"zeta": float("nan")}, "zeta must be"),
        ({"covariance": "robust"}, "covariance"),
        ({"search": "locale"}, "Did you mean 'local'"),
        ({"search": "local", "method": "spsa"}, "needs the default method"),
        ({"floor": 0}, "floor must be"),
        ({"spsa_a": 0.1}, "no effect on method='gpo'"),
        ({"method": "spsa", "spsa_c": 0}, "spsa_c must be a positive"),
        ({"initvals": {"sigma": 3}, "bounds": {"sigma": (0, 2)}}, "not inside its bounds"),
        ({"initvals": [1, 2, 3]}, "must be a dict"),
        ({"bounds": {"sigma": (-1, 1)}}, "outside the support"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(standard_model(), **options)


def short_volatility(y):
    with pm.Model() as model:
        phi, sigma = pm.Uniform("phi", -1, 1), pm.Uniform("sigma", 0, 2)
        ssm.StateSpace(
            "s",
            lambda: {"x": 0},
            lambda x: pm.Normal("x", phi * x, sigma),
            lambda x: pm.Normal("y", 0, 0.7 * pm.math.exp(x / 2)),
            data=y,
        )
    return model


def test_a_scale_at_zero_takes_the_rest_of_its_term_with_it():
    _, withheld = doubted("'sigma'", short_volatility(np.tile([0.7, -0.7], 60)))
    assert withheld == {"phi", "sigma"}


@pytest.mark.parametrize("seed", range(10, 15))
def test_the_higher_of_two_shallow_hills_is_found(seed):
    """By quadrature this series peaks at (0.921, 0.171), and 1.3 nats lower at (-0.13, 0.53)."""
    y = np.loadtxt(Path(__file__).with_name("two_hills.txt"))
    options = {"initvals": {"phi": 0.5, "sigma": 0.5}, "progressbar": False}
    idata = ssm.fit(model=short_volatility(y), random_seed=seed, **options)
    assert idata["mle"]["phi"] == pytest.approx(0.921, abs=0.02)


@pytest.mark.filterwarnings("ignore:Only one of several climbs")
def test_a_scale_at_zero_does_not_cost_a_narrow_ridge_its_errors():
    catch = np.r_[np.linspace(22, 36, 10), np.linspace(28, 14, 13)]

    def log_index(point):
        size, growth, scale = np.exp(point[:3])
        stock = itertools.accumulate(
            catch, lambda x, c: max(x + growth * x * (1 - x) - c / size, 1e-3), initial=1.0
        )
        return np.log(scale * size * np.array(list(stock)[1:]))

    truth = np.log([260, 0.33, 0.25, 0.1])
    # Errors that alternate in sign leave nothing for process noise to explain.
    y = log_index(truth) + 0.11 * np.resize([1, -1, 0.5, -1.2, 0.7], 23)

    def loss(point):
        return -stats.norm.logpdf(y, log_index(point), np.exp(point[3])).sum()

    top = optimize.minimize(loss, truth, method="Nelder-Mead", tol=1e-9).x
    expected = np.exp(top) * np.sqrt(np.diag(np.linalg.inv(approx_hess3(top, loss))))
    with pm.Model() as model:
        size, growth = pm.LogNormal("size", 5, 0.5), pm.LogNormal("growth", -1.4, 0.5)
        scale, tau, sigma = pm.HalfNormal("scale"), *(pm.HalfNormal(x, 0.2) for x in "ts")

        def transition(x, catch):
            mean = pm.math.maximum(x + growth * x * (1 - x) - catch / size, 1e-3)
            pm.LogNormal("x", pm.math.log(mean), sigma)

        def observation(x):
            pm.Normal("y", pm.math.log(scale * size * x), tau)

        data = {"y": y, "catch": catch}
        ssm.StateSpace("stock", lambda: {"x": 1.0}, transition, observation, data=data)
    for seed in range(5):
        with pytest.warns(ssm.SSMWarning, match="'s' is on its lower bound"):
            errors = fit(model, random_seed=seed)["std_error"]
        found = [errors[name].item() for name in ("size", "growth", "scale", "t")]
        np.testing.assert_allclose(found, expected, rtol=0.25)


def test_a_value_near_zero_is_no_relabelling_of_a_small_one():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        ssm.StateSpace(
            "m", lambda: {"x": 0}, lambda x: {"x": x}, lambda: pm.Normal("y", 0, scale), data=[1.0]
        )
    ledger = Ledger(None, 1, 0)
    ledger.believe(np.zeros(1), 0.0)
    rival = Rival(np.array([-5.0]), 0.0, np.ones(1, bool), distance=0.2)
    result = replace(bare_result("converged", ledger, np.eye(1), 1), noise=0.0, rivals=[rival])
    images, rivals = sort_rivals(Likelihood(model).space, result)
    assert (len(images), len(rivals)) == (0, 1)


def test_a_collapse_that_more_particles_cure_is_no_doubt(model, monkeypatch):
    counts, real = [], job.fresh_runs

    def collapsing_once(likelihood, point, count, *arguments, **options):
        counts.append(count)
        runs = real(likelihood, point, count, *arguments, **options)
        return replace(runs, collapse="at time 3") if len(counts) == 1 else runs

    def loud_search(self, bar, search=job.FitJob._search):
        result = search(self, bar)
        self.effort = replace(self.effort, most=4 * result.effort)
        return replace(result, noise=3.0)

    monkeypatch.setattr(job, "fresh_runs", collapsing_once)
    monkeypatch.setattr(job.FitJob, "_search", loud_search)
    outcome = fit(model, filter_type="sqmc")["optimizer_result"]
    assert counts == [counts[0], 4 * counts[0]] and outcome["n_particles"] == counts[1]
    assert outcome["success"]


NORMAL_SAMPLE = np.random.default_rng(0).normal(3, 2, 80)


def noisy_fits(mean, seeds, **options):
    """Of a normal sample whose mean is a function of two parameters, through a particle filter."""
    with pm.Model(), warnings.catch_warnings(action="ignore", category=ssm.SSMWarning):
        sd, pair = pm.HalfNormal("sd", 3), pm.Normal("pair", 0, 3, shape=2)
        ssm.StateSpace(
            "m",
            lambda: pm.Normal("x"),
            lambda: pm.Normal("x"),
            lambda x, t: pm.Normal("y", mean(pair[0], pair[1], t) + x, sd),
            data=NORMAL_SAMPLE,
        )
        return [fit(filter_type="bootstrap", random_seed=seed, **options) for seed in seeds]


@pytest.mark.parametrize("n_particles", [None, 128])
@pytest.mark.parametrize(
    "mean", [lambda a, b, t: a * b, lambda a, b, t: a * pm.math.exp(b / 2)], ids=["ab", "a exp b"]
)
def test_a_ridge_that_bends_within_wide_priors_is_no_success(mean, n_particles):
    fits = noisy_fits(mean, range(5, 13), n_particles=n_particles, draws=10)
    assert not any(x["optimizer_result"]["success"] for x in fits)


def test_a_parameter_that_one_row_decides_has_its_error():
    fits = noisy_fits(lambda a, b, t: a + b * pm.math.eq(t, 7), range(4))
    # That of the difference between one draw and the mean of the others.
    exact = np.delete(NORMAL_SAMPLE, 7).std() * np.sqrt(79 / 80) * np.sqrt(1 + 1 / 79)
    np.testing.assert_allclose([x["std_error"]["pair"][1] for x in fits], exact, rtol=0.12)


@pytest.mark.parametrize(("regret", "kind"), [(0.0, "flat"), (2.0, "higher_ground")])
def test_nothing_is_called_flat_far_below_the_top(model, monkeypatch, regret, kind):
    def lost_search(self, bar, search=job.FitJob._search):
        return replace(search(self, bar), regret=regret, undetermined=np.array([1, 0, 0], bool))

    monkeypatch.setattr(job.FitJob, "_search", lost_search)
    idata, _ = doubted("'mu'", model)
    assert set(idata["doubts"]["kind"].values) == {kind}
