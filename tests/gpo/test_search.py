from dataclasses import replace

import numpy as np
import pytest
from gpo.noisy_functions import WAVES, gaussian, noisy, regression, search, squares
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.search import probes, scans
from ssm_gpo.gpo.search.climb import Climbs
from ssm_gpo.gpo.search.maximise import maximise
from ssm_gpo.gpo.search.peak import Peak
from ssm_gpo.gpo.search.refine import Refinement
from ssm_gpo.gpo.search.setting import Effort, Setting, Summit


def std_errors(result):
    return np.sqrt(np.diag(result.covariance))


def is_clean(result):
    doubtful = result.undetermined | result.lopsided
    return result.status == "converged" and not doubtful.any() and not result.rivals


@settings(max_examples=20)
@given(st.integers(1, 5), st.integers(0, 1000), st.sampled_from([0.0, 5.0, 200.0]))
def test_any_gaussian_hill_gives_its_mean_and_covariance(size, seed, variance):
    rng = np.random.default_rng(seed)
    root = 10 ** rng.uniform(-3, 0, (size, 1)) * rng.normal(size=(size, size + 2))
    mean, covariance = rng.uniform(-8, 8, size), root @ root.T
    function = gaussian(mean, covariance)
    result = search(function, size, variance=variance, seed=seed)
    assert is_clean(result)
    assert function(result.point).sum() > (-0.1 if variance else -1e-6)
    # The search aims for an error of 7% in each.
    tolerance = 0.25 if variance else 1e-2
    np.testing.assert_allclose(std_errors(result), np.sqrt(np.diag(covariance)), rtol=tolerance)


def test_skew_does_not_bias_it_and_the_monte_carlo_error_is_honest():
    function, truth = regression(np.array([1.0, -1.0]), -1.0, 25), np.array([1.0, -1.0, -1.0])
    results = [search(function, 3, warped=[False, False, True], seed=seed) for seed in range(16)]
    scores = [(r.point - truth) / np.sqrt(np.diag(r.error_covariance)) for r in results]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6
    exact = np.array([np.exp(-1), np.exp(-1), np.sqrt(0.5)]) / 5
    np.testing.assert_allclose(np.mean([std_errors(r) for r in results], axis=0), exact, rtol=0.06)


def test_twelve_parameters():
    function = regression(np.linspace(-2, 2, 11), 0.0, 200)
    result = search(function, 12, warped=np.arange(12) == 11)
    assert is_clean(result) and function(result.point).sum() > -0.1


def test_effort_follows_the_noise():
    function = gaussian(np.ones(2), 0.01 * np.eye(2))
    quiet, loud = (search(function, 2, variance=variance) for variance in (0.1, 500))
    assert quiet.effort <= 1024 and loud.effort >= 4096
    assert loud.evaluations.efforts[0] == 128


@pytest.mark.parametrize("seed", range(4))
def test_leaves_a_plateau_and_a_wide_lower_mode(seed):
    def function(x):
        peak = -0.5 * np.sum(((x - [1.5, -1.0]) / 0.4) ** 2)
        return np.logaddexp(peak, -12 - np.exp(x[0]) - 0.1 * (x[1] - 2) ** 2)

    result = search(function, 2, warped=True, seed=seed, start=np.array([-6.0, 2.0]))
    assert function(result.point).sum() > -0.1


def test_starts_where_most_points_are_impossible():
    hill = gaussian(np.array([2.2, -2.2]), 0.01 * np.eye(2))
    result = search(lambda x: hill(x) if x[0] > 1.6 and x[1] < -1.6 else hill(x) - np.inf, 2)
    assert is_clean(result) and hill(result.point).sum() > -0.1


@pytest.mark.parametrize("variance", [0.0, 20.0])
class TestFindings:
    def test_edge(self, variance):
        function = squares(lambda x: [np.sqrt(10 * np.exp(x[0])), 10 * x[1]])
        result = search(function, 2, variance=variance, warped=True)
        assert list(result.edges) == [-1, 0] and list(result.undetermined) == [True, False]
        assert std_errors(result)[1] == pytest.approx(0.1, rel=0.25)

    @pytest.mark.parametrize("warped", [False, True])
    def test_unused_coordinate(self, variance, warped):
        result = search(squares(lambda x: 10 * x[1]), 2, variance=variance, warped=warped)
        assert list(result.undetermined) == [True, False] and not result.edges.any()

    def test_straight_ridge(self, variance):
        result = search(
            squares(lambda x: [10 * (x[0] + x[1] - 1), 10 * x[2]]), 3, variance=variance
        )
        assert list(result.undetermined) == [True, True, False]

    @pytest.mark.parametrize("seed", range(3))
    def test_bent_ridge(self, variance, seed):
        function = squares(lambda x: 20 * np.log(5 * expit(x[0]) * expit(x[1])))
        result = search(function, 2, variance=variance, warped=True, seed=seed)
        named = np.any([result.undetermined, *(rival.differs for rival in result.rivals)], axis=0)
        assert named.all() and function(result.point).sum() > -0.2

    def test_rival_mode(self, variance):
        function = squares(lambda x: [6 * (abs(x[0]) - 1), 10 * x[1]])
        result = search(function, 2, variance=variance)
        (rival,) = result.rivals
        assert list(rival.differs) == [True, False] and rival.distance < 2
        assert rival.point[0] == pytest.approx(-result.point[0], abs=0.15)

    def test_lopsided(self, variance):
        function = squares(lambda x: 1 - np.exp(3 * x[0]))
        result = search(function, 1, variance=variance)
        assert not is_clean(result) and function(result.point).sum() > -0.1

    def test_cliff(self, variance):
        result = search(lambda x: 10 * x[0] if x[0] < 1 else -np.inf, 1, variance=variance)
        assert not is_clean(result) and 0.9 < result.point[0] < 1


def test_totals_alone_will_do_for_a_few_coordinates():
    rows = gaussian(np.ones(2), np.diag([0.04, 0.01]))
    result = search(lambda x: rows(x).sum(), 2)
    assert is_clean(result) and rows(result.point).sum() > -0.1
    np.testing.assert_allclose(std_errors(result), [0.2, 0.1], rtol=0.25)


def test_a_warm_search_is_local_and_cheaper():
    covariance = np.array([[0.04, 0.01], [0.01, 0.01]])
    function = gaussian(np.ones(2), covariance)
    warm = search(function, 2, start=np.array([1.3, 0.9]), covariance=covariance, tolerance=3)
    assert "global" not in warm.evaluations.stages and function(warm.point).sum() > -0.2
    assert len(warm.evaluations.values) < 0.7 * len(search(function, 2).evaluations.values)


def test_replaying_the_values_repeats_the_search():
    objective, kept = noisy(regression(np.ones(1), 0.0, 50), 50.0, 3), []

    def recorded(points, effort):
        kept.append(objective(points, effort))
        return kept[-1]

    region = Region(np.full(2, -3.0), np.full(2, 3.0), np.array([False, True]))
    first = maximise(recorded, region, effort=Effort(), random_seed=3)
    second = maximise(lambda *_: kept.pop(0), region, effort=Effort(), random_seed=3)
    np.testing.assert_array_equal(first.evaluations.points, second.evaluations.points)
    np.testing.assert_array_equal(first.covariance, second.covariance)


@settings(max_examples=25)
@given(st.integers(1, 45))
def test_the_budget_is_a_cap(max_evals):
    result = search(gaussian(np.ones(3), 0.01 * np.eye(3)), 3, max_evals=max_evals)
    assert result.status == "budget" and len(result.evaluations.values) <= max_evals
    assert np.isfinite(result.point).all()


def test_an_interrupt_returns_the_best_so_far():
    function = gaussian(np.ones(2), 0.01 * np.eye(2))
    objective, rounds = noisy(function, 1.0, 0), iter(range(7, -1, -1))

    def interrupted(points, effort):
        if not next(rounds):
            raise KeyboardInterrupt
        return objective(points, effort)

    region = Region(np.full(2, -3.0), np.full(2, 3.0), np.zeros(2, bool))
    result = maximise(interrupted, region, effort=Effort(), random_seed=0)
    assert result.status == "interrupted" and result.evaluations.rounds.max() == 6
    assert function(result.point).sum() > -2


@settings(max_examples=25)
@given(
    st.integers(1, 3), st.integers(0, 1000), st.sampled_from(["steps", "chaos", "holes", "slope"])
)
def test_a_hostile_function_ends_with_a_finite_point(size, seed, kind):
    rng = np.random.default_rng(seed)
    function = {
        "steps": lambda x: -np.sum(np.round(x) ** 2),
        "chaos": lambda x: -x @ x - np.exp(4 * rng.normal()),
        "holes": lambda x: -x @ x if rng.random() < 0.5 else rng.choice([np.nan, np.inf, -np.inf]),
        "slope": lambda x: np.sum(x) if seed % 2 else -np.sum(np.exp(np.exp(3 * x))),
    }[kind]
    variance = 10.0 * (seed % 3)
    result = search(
        function, size, variance=variance, warped=seed % 5 > 2, seed=seed, max_evals=500
    )
    assert np.isfinite(result.point).all() and np.isfinite(result.frame).all()
    assert kind != "slope" or not is_clean(result)


def with_initial_values(point):
    """One row sees the sum of two coordinates' exponentials, and little of the noise."""
    rest = gaussian(np.zeros(2), 0.01 * np.eye(2))
    return np.append(-8 * np.logaddexp(*point[2:]) ** 2, rest(point[:2]))


def search_initial_values(variance, seed):
    flags = np.array([False, False, True, True])
    region = Region(np.full(4, -3.0), np.full(4, 3.0), flags, flags)
    objective = noisy(with_initial_values, variance, seed)
    return maximise(objective, region, effort=Effort(512, 512, cheap=1), random_seed=seed)


def test_an_initial_value_is_found_under_the_noise_of_the_later_rows():
    ends = [search_initial_values(500.0, seed) for seed in range(8)]
    # A run's noise is 1 in all, and 0.07 in that row.
    assert np.mean([with_initial_values(result.point)[0] for result in ends]) > -0.1


@pytest.mark.parametrize(("error", "n_tries"), [(1.5, 2), (0.1, 1)])
def test_errors_that_an_initial_value_spoilt_are_measured_again(monkeypatch, error, n_tries):
    tries = []

    def first_stopping_short(self, real=Refinement.run):
        tries.append(peak := real(self))
        if len(tries) > 1:
            return peak
        short = replace(peak.summit, point=peak.summit.point + np.array([0, 0, 0.4, 0.4]))
        return replace(peak, summit=short, promise=1.0, measure_error=lambda _: np.full(4, error))

    monkeypatch.setattr(Refinement, "run", first_stopping_short)
    result = search_initial_values(150.0, seed=0)
    assert len(tries) == n_tries and result.curvature_error[:2].max() < 0.5
    assert with_initial_values(result.point).sum() > -0.15
    np.testing.assert_allclose(std_errors(result)[:2], 0.1, rtol=0.2)


def test_runs_too_noisy_to_tell_put_no_estimate_on_an_edge():
    """The edge of the second coordinate is two nats down, and a run's noise is two."""
    function = squares(lambda point: [10 * point[0], 2 * (np.exp(point[1]) - 1)])
    options = {"variance": 2048.0, "warped": [False, True], "effort": Effort(512, 512, cheap=1)}
    assert not any(search(function, 2, seed=i, **options).edges.any() for i in range(8))


def test_climbs_that_agree_on_a_faint_ripple_still_sweep():
    t = np.arange(150.0)
    y = 1.5 * np.cos(0.9 * t + 1) + np.random.default_rng(0).normal(size=len(t))

    def function(point):
        frequency, a, b = np.pi * expit(point[0]), *point[1:]
        return -np.square(y - a * np.cos(frequency * t) - b * np.sin(frequency * t)) / 2

    ends = [search(function, 3, warped=[True, False, False], seed=i).point[0] for i in range(16)]
    # About one search in twelve still ends on a side lobe or a ripple; unswept, nearly half do.
    assert np.sum(np.abs(np.pi * expit(ends) - 0.9) > 0.006) <= 3


@pytest.mark.parametrize(("ceiling", "is_flat"), [(np.inf, False), (0.9, True)])
def test_a_point_as_high_beyond_the_top_does_not_make_it_flat(monkeypatch, ceiling, is_flat):
    function = squares(lambda x: np.minimum(x, ceiling))

    def stopping_short(self):
        """Three of its standard errors lead from -0.9 to 0.9."""
        summit = Summit(np.array([-0.9]), -(0.9**2) / 2, np.array([[0.6]]), 4096, 0.03)
        return Peak(summit, np.eye(1), WAVES[:, :1], np.eye(1), np.zeros((1, 1)))

    monkeypatch.setattr(Refinement, "run", stopping_short)
    result = search(function, 1, variance=4.0)
    assert (result.undetermined.item(), result.lopsided.item()) == (is_flat, not is_flat)


def test_a_small_gain_nearby_does_not_hide_a_large_one_far_out(monkeypatch):
    """A plain, with a hill of 20 nats far outside the region; and no budget for a small gain."""
    function = squares(lambda x: np.sqrt(40) * np.clip((x - 12) / 3, -1, 1))

    def slightly_higher(setting, peak, summit, real=probes.outskirts):
        _, drops = real(setting, peak, summit)
        return replace(summit, height=summit.height + 1) if summit.height < -10 else None, drops

    monkeypatch.setattr(probes, "outskirts", slightly_higher)
    monkeypatch.setattr(scans, "scan", lambda *_: None)
    monkeypatch.setattr(Setting, "overdraft", 0.0)
    result = search(function, 1, variance=4.0, warped=True)
    assert function(result.point).sum() > -0.5


def test_sweeps_on_a_false_alarm_leave_enough_for_the_last_stage(monkeypatch):
    def too_sure(self, index, real=Climbs.summit):
        summit = real(self, index)
        return replace(summit, frame=summit.frame / 10)

    monkeypatch.setattr(Climbs, "summit", too_sure)
    function = gaussian(np.zeros(3), 0.04 * np.eye(3))
    result = search(function, 3, variance=2.0, max_evals=600)
    assert result.status != "budget" and function(result.point).sum() > -0.1
    np.testing.assert_allclose(std_errors(result), 0.2, rtol=0.25)
