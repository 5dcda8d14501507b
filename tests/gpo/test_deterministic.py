"""The search by gradients, on functions whose maximum and curvature are known."""

import numpy as np
import pytest
from gpo.noisy_functions import gaussian, regression, squares
from hypothesis import given, settings
from hypothesis import strategies as st

from ssm_gpo.gpo.deterministic.maximise import maximise
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.units.layout import Layout


def with_gradient(function):
    """By complex steps, which are exact to rounding."""

    def differentiable(points):
        with np.errstate(all="ignore"):
            terms = [np.atleast_1d(np.real(function(point + 0j))) for point in points]
            steps = 1e-100j * np.eye(points.shape[1])
            slopes = [[np.sum(function(point + step)).imag for step in steps] for point in points]
        return np.array(terms), 1e100 * np.array(slopes)

    return differentiable


def search(function, size, *, warped=False, seed=0, **options):
    region = Region(np.full(size, -3.0), np.full(size, 3.0), np.broadcast_to(warped, size))
    return maximise(with_gradient(function), region, random_seed=seed, **options)


def std_errors(result):
    return np.sqrt(result.whole_covariance().diagonal())


def is_clean(result):
    doubtful = result.undetermined | result.lopsided
    is_alone = not result.rivals and result.runaway is None
    return result.status == "converged" and not doubtful.any() and is_alone


def expit(x):
    return 1 / (1 + np.exp(-x))


def absolute(x):
    return x * np.sign(x.real)


@settings(max_examples=20)
@given(st.integers(1, 6), st.integers(0, 1000), st.sampled_from(["global", "local"]))
def test_any_gaussian_hill_gives_its_mean_and_covariance(size, seed, extent):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-8, 8, size)
    root = rng.normal(size=(size, size + 2))
    mean, hill = rng.uniform(-30, 30, size), gaussian(np.zeros(size), root @ root.T)
    result = search(lambda x: hill(x / units - mean), size, seed=seed, extent=extent)
    errors = np.linalg.norm(root, axis=1)
    assert is_clean(result)
    np.testing.assert_allclose((result.point / units - mean) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(std_errors(result) / units, errors, rtol=1e-3)


@pytest.mark.parametrize("extent", ["global", "local"])
@pytest.mark.parametrize("power", [-30, -8, 0, 8, 30])
def test_a_regression_in_any_units(power, extent):
    unit = 10.0**power
    function = regression(unit * np.array([1.0, -2.0]), np.log(unit), 25)
    result = search(function, 3, warped=[False, False, True], extent=extent)
    assert is_clean(result)
    np.testing.assert_allclose(result.point[:2] / unit, [1, -2], atol=1e-5)
    np.testing.assert_allclose(std_errors(result), np.array([unit, unit, 0.5**0.5]) / 5, rtol=1e-4)


def test_a_direction_that_is_weak_only_beside_the_others_has_its_error():
    """A trend in calendar years, whose two columns have a correlation of 1 - 1e-6."""
    design = np.column_stack([np.ones(10), 2000 + np.arange(10.0)])
    result = search(squares(lambda x: design @ (x - [1, 2])), 2)
    assert is_clean(result)
    exact = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(std_errors(result), exact, rtol=1e-3)


@pytest.mark.parametrize("extent", ["global", "local"])
def test_a_weak_direction_does_not_hide_a_flat_one(extent):
    years = 2015 + np.arange(20) / 4
    design = np.column_stack([np.ones(20), np.tile(np.eye(4), (5, 1)), years])
    result = search(squares(lambda x: design @ x - np.sin(years)), 6, extent=extent)
    assert list(result.undetermined) == [True] * 5 + [False]
    exact = np.linalg.inv(design[:, 1:].T @ design[:, 1:])[-1, -1] ** 0.5
    assert std_errors(result)[-1] == pytest.approx(exact, rel=1e-3)


def test_a_cubic_in_calendar_years_gets_no_false_errors():
    design = np.vander(1990 + np.arange(30.0), 4)
    result = search(squares(lambda x: design @ x - np.sin(np.arange(30))), 4, extent="local")
    assert result.undetermined.all()


@pytest.mark.parametrize(("mean", "sd"), [(1e9, 0.01), (1.7e12, 10.0)])
def test_an_error_far_smaller_than_its_estimate_is_no_sign_of_a_spike(mean, sd):
    result = search(regression(np.array([mean]), np.log(sd), 200), 2, warped=[False, True])
    assert is_clean(result)
    np.testing.assert_allclose(std_errors(result), [sd / 200**0.5, 0.05], rtol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_leaves_a_plateau_and_a_wide_lower_mode(seed):
    def function(x):
        peak = -0.5 * np.sum(((x - [1.5, -1.0]) / 0.4) ** 2)
        return np.log(np.exp(peak) + np.exp(-12 - np.exp(x[0]) - 0.1 * (x[1] - 2) ** 2))

    result = search(function, 2, warped=True, seed=seed, start=np.array([-6.0, 2.0]))
    np.testing.assert_allclose(result.point, [1.5, -1], atol=1e-3)


def test_one_climb_stays_on_its_hill():
    function = squares(lambda x: [3 * (x[0] ** 2 - 4), x[0] - 2])
    start = np.array([-2.5])
    assert search(function, 1, start=start, extent="local").point < -1.5
    assert search(function, 1, start=start).point == pytest.approx(2)


def test_one_climb_leaves_a_saddle():
    result = search(squares(lambda x: [3 * (x[0] * x[1] - 1), x[0] - x[1]]), 2, extent="local")
    np.testing.assert_allclose(np.abs(result.point), 1, atol=1e-4)


def test_starts_where_most_points_are_impossible():
    hill = gaussian(np.array([2.2, -2.2]), 0.01 * np.eye(2))
    result = search(lambda x: hill(x) - (0 if x[0] > 1.6 and x[1] < -1.6 else np.inf), 2)
    assert is_clean(result)
    np.testing.assert_allclose(result.point, [2.2, -2.2], atol=1e-5)


@pytest.mark.parametrize("distance", [-1, 0.002, 0.03, 0.05, 0.3, 0.9, 1.05])
def test_a_top_near_an_edge_keeps_every_error(distance):
    """`distance` is in standard errors, of which the natural values have a correlation of 0.8."""
    hill = gaussian(np.array([distance, 0.0]), np.array([[1, 0.8], [0.8, 1]]))
    result = search(lambda x: hill(np.array([np.exp(x[0]), x[1]])), 2, warped=[True, False])
    if distance < 0.01:
        assert list(result.edges) == [-1, 0] and list(result.undetermined) == [True, False]
        assert std_errors(result)[1] == pytest.approx(0.6, rel=1e-3)
    else:
        assert is_clean(result) and list(result.near_edges) == [-1, 0]
        np.testing.assert_allclose(std_errors(result) * [np.exp(result.point[0]), 1], 1, rtol=0.01)


def test_a_wide_normal_shape_in_a_logarithm_is_no_edge():
    result = search(squares(lambda x: x / 4), 1, warped=True)
    assert is_clean(result) and not result.near_edges.any()
    assert std_errors(result) == pytest.approx(4, rel=1e-3)


def test_a_logit_that_fits_alike_at_both_ends_is_undetermined():
    result = search(squares(lambda x: [0.6 * (expit(x[0]) - 0.5), 10 * x[1]]), 2, warped=True)
    assert list(result.undetermined) == [True, False] and not result.edges.any()


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(["sum", "product", "logits"]))
def test_a_ridge_is_flat_and_can_be_followed(seed, kind):
    combined, warped = {
        "sum": (lambda x: x[0] + x[1], False),
        "product": (lambda x: x[0] * x[1], False),
        "logits": (lambda x: 5 * expit(x[0]) * expit(x[1]), True),
    }[kind]
    function = squares(lambda x: [20 * (combined(x) - 1), 10 * (x[2] - combined(x))])
    result = search(function, 3, warped=warped, seed=seed)
    assert list(result.undetermined) == [True, True, False] and not result.rivals
    assert std_errors(result)[2] == pytest.approx(np.hypot(0.05, 0.1), rel=1e-3)
    ends, _ = result.ridges.ends()
    assert np.abs(ends - result.point).max() > 0.1
    np.testing.assert_allclose([combined(end) for end in ends], 1, atol=1e-3)


def test_cliff():
    result = search(lambda x: 10 * x[0] if x[0] < 1 else -np.inf, 1)
    assert result.status == "cliff" and 0.99 < result.point[0] < 1


@pytest.mark.parametrize("count", [400, 401])
def test_kinks_have_their_mean_curvature(count):
    """The median of a Laplace sample, whose standard error is 1 / sqrt(n)."""
    shares = (np.arange(count) + 0.5) / count
    y = 1 - np.sign(shares - 0.5) * np.log(1 - 2 * np.abs(shares - 0.5))
    result = search(lambda x: -absolute(y - x[0]) * np.exp(-x[1]) - x[1], 2, warped=[False, True])
    assert is_clean(result) and abs(result.point[0] - 1) < 0.005
    np.testing.assert_allclose(std_errors(result), count**-0.5, rtol=0.1)


def test_a_stair_is_found_with_no_slope_to_follow():
    u = np.linspace(-2, 2, 101)
    y = 3.0 * (u > 1.01)
    result = search(lambda x: -((y - x[1] * (u > x[0].real)) ** 2) / 2, 2)
    assert 1 <= result.point[0] < 1.04 and list(result.undetermined) == [True, False]


@pytest.mark.parametrize("seed", range(3))
def test_the_narrow_peak_among_ripples(seed):
    t = np.arange(150.0)
    y = 1.5 * np.cos(0.9 * t + 1) + np.random.default_rng(0).normal(size=len(t))

    def function(point):
        frequency, a, b = np.pi * expit(point[0]), *point[1:]
        return -np.square(y - a * np.cos(frequency * t) - b * np.sin(frequency * t)) / 2

    result = search(function, 3, warped=[True, False, False], seed=seed)
    assert np.pi * expit(result.point[0]) == pytest.approx(0.9, abs=0.006)
    assert result.status == "converged"


@pytest.mark.parametrize("value", [0.0, 0.7])
def test_a_scale_that_shrinks_onto_equal_values_has_no_maximum(value):
    result = search(
        lambda x: np.full(5, -x[1] - (value - x[0]) ** 2 * np.exp(-2 * x[1]) / 2),
        2,
        warped=[False, True],
    )
    assert result.status == "unbounded" and list(result.runaway) == [0, -1]


def test_a_slope_that_is_nan_is_taken_by_differences():
    function = with_gradient(gaussian(np.ones(2), 0.01 * np.eye(2)))

    def with_nan(points):
        terms, gradients = function(points)
        return terms, gradients * [1, np.nan]

    region = Region(np.full(2, -3.0), np.full(2, 3.0), np.zeros(2, bool))
    result = maximise(with_nan, region, random_seed=0)
    np.testing.assert_allclose([result.point, std_errors(result)], [[1, 1], [0.1, 0.1]], rtol=1e-3)


def panel(n_units, seed=0):
    """Normal samples with a shared mean, and a mean and a log scale for each unit."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(n_units, 12))
    y = 2 * u + rng.normal(
        rng.normal(0, 3, (n_units, 1)), 10 ** rng.uniform(-2, 1, (n_units, 1)), u.shape
    )

    def function(points):
        own = points[:, 1:].reshape(len(points), n_units, 2, 1)
        z = (y - points[:, :1, None] * u - own[:, :, 0]) * np.exp(-own[:, :, 1])
        pulls = z * np.exp(-own[:, :, 1])
        of_units = np.stack([pulls.sum(-1), (z**2 - 1).sum(-1)], -1).reshape(len(points), -1)
        gradients = np.column_stack([(pulls * u).sum((1, 2)), of_units])
        return (-own[:, :, 1] - z**2 / 2).sum(-1), gradients

    size = 1 + 2 * n_units
    warped = np.append(False, np.tile([False, True], n_units))
    layout = Layout(size, 1 + np.arange(2 * n_units).reshape(-1, 2), np.arange(n_units))
    return function, Region(np.full(size, -3.0), np.full(size, 3.0), warped), layout


def test_units_give_what_all_coordinates_together_give():
    function, region, layout = panel(8)
    by_unit, whole = (maximise(function, region, random_seed=0, layout=x) for x in (layout, None))
    assert is_clean(by_unit) and is_clean(whole)
    scales = std_errors(whole)
    np.testing.assert_allclose((by_unit.point - whole.point) / scales, 0, atol=1e-4)
    difference = by_unit.whole_covariance().dense() - whole.covariance
    np.testing.assert_allclose(difference / np.outer(scales, scales), 0, atol=1e-4)


def test_evaluations_do_not_grow_with_the_units():
    counts = []
    for n_units in (20, 2000):
        function, region, layout = panel(n_units)
        result = maximise(function, region, random_seed=0, layout=layout)
        assert is_clean(result)
        assert np.abs(function(result.point[None])[1] * std_errors(result)).max() < 1e-3
        counts.append(len(result.evaluations.values))
    assert counts[1] < 2 * counts[0]


def test_each_unit_gets_the_higher_of_its_maxima():
    tilts = np.resize([0.5, -0.5], 40)

    def function(points):
        x = points[:, 1:]
        terms = -3 * (x**2 - 4) ** 2 + tilts * x - (points[:, :1] - 1) ** 2
        return terms, np.column_stack([-80 * (points[:, 0] - 1), tilts - 12 * x * (x**2 - 4)])

    region = Region(np.full(41, -3.0), np.full(41, 3.0), np.zeros(41, bool))
    layout = Layout(41, 1 + np.arange(40)[:, None], np.arange(40))
    result = maximise(function, region, random_seed=0, layout=layout)
    np.testing.assert_array_equal(np.sign(result.point[1:]), np.sign(tilts))


@settings(max_examples=15)
@given(st.integers(1, 30))
def test_the_budget_is_a_cap(max_evals):
    result = search(regression(np.ones(2), 0.0, 50), 3, max_evals=max_evals)
    assert result.status == "budget" and len(result.evaluations.values) == max_evals
    assert np.isfinite(result.point).all()
