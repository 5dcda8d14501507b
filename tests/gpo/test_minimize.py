import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skopt
from skopt import callbacks, plots

from ssm_gpo import gp_minimize
from ssm_gpo.gpo.acquisition import expected_improvement
from ssm_gpo.gpo.ledger import Ledger
from ssm_gpo.gpo.optimizer import Optimizer
from ssm_gpo.gpo.spsa import spsa

LINE, PLANE = [(-2.0, 2.0)], [(-2.0, 2.0)] * 2


def bowl(noise=0.05):
    rng = np.random.default_rng(0)
    return lambda x: np.sum((np.array(x) - 0.5) ** 2) + noise * rng.normal()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"acq_func": "PI"},
        {"acq_func": "LCB"},
        {"acq_optimizer": "lbfgs", "n_points": 200, "n_restarts_optimizer": 1},
        {"acq_optimizer": "sampling", "n_points": 200},
    ],
)
def test_finds_the_minimum_of_a_noisy_function(options):
    result = gp_minimize(bowl(), LINE, n_calls=20, n_initial_points=6, random_seed=0, **options)
    # Within this distance the function is less than one noise deviation above its minimum.
    assert abs(result.x[0] - 0.5) < np.sqrt(0.05)
    assert result.nfev == len(result.x_iters) == len(result.func_vals) == 20


def test_the_answer_minimises_the_posterior_mean_and_not_the_luckiest_value():
    result = gp_minimize(bowl(0.5), LINE, n_calls=40, n_initial_points=38, random_seed=1)
    means = result.models[-1].predict(np.linspace(0, 1, 2001)[:, None])
    assert result.fun == pytest.approx(means.min(), abs=1e-5)
    assert result.fun > result.func_vals.min() + 0.2


def test_the_next_point_maximises_the_papers_expected_improvement():
    optimizer = Optimizer(LINE, n_initial_points=0, acq_func_kwargs={"xi": 0.3})
    points = [[x] for x in np.linspace(-2, 2, 12)]
    optimizer.tell(points, list(map(bowl(0.5), points)))
    model, grid = optimizer.models[-1], np.linspace(0, 1, 4001)[:, None]
    mean, std = model.predict(grid, return_std=True)
    scores = expected_improvement(model.predict(model.points_).min() - mean, std, 0.3)
    assert isinstance(optimizer, skopt.Optimizer)
    assert optimizer.ask()[0] == pytest.approx(4 * grid[scores.argmax(), 0] - 2, abs=0.005)
    assert len(optimizer.ask(2)) == 2


@pytest.mark.parametrize("failure", [np.inf, -np.inf, np.nan])
def test_survives_failures_and_repeated_points(failure):
    def function(x):
        return failure if x[0] < -0.5 else (x[0] - 0.5) ** 2

    starts = [[-1.0], [-1.0], [1.5], [1.5]]
    result = gp_minimize(function, LINE, x0=starts, n_initial_points=2, n_calls=14, random_seed=0)
    assert result.success and abs(result.x[0] - 0.5) < 0.1


def test_says_when_nothing_was_finite():
    assert not gp_minimize(lambda x: np.inf, LINE, n_calls=12, random_seed=0).success


def test_integers_categories_and_constraints():
    space = [(0, 6), ["a", "b"], (0.01, 100.0, "log-uniform")]

    def function(x):
        return (x[0] - 2) ** 2 + 3 * (x[1] == "a") + np.log10(x[2]) ** 2

    result = gp_minimize(function, space, n_calls=24, random_seed=0)
    assert result.x[:2] == [2, "b"] and 0.3 < result.x[2] < 3
    options = {"space_constraint": lambda x: x[0] > 1, "n_points": 30}
    result = gp_minimize(bowl(), LINE, n_calls=12, random_seed=0, **options)
    assert min(result.x_iters)[0] > 1 and result.x[0] > 1


def test_known_values_are_not_computed_again_and_the_seed_decides():
    options = {"x0": [[0.0], [1.0]], "y0": [0.25, 0.25], "n_calls": 3, "n_initial_points": 1}
    first, second = (gp_minimize(bowl(), LINE, random_state=4, **options) for _ in range(2))
    assert first.x_iters == second.x_iters and (first.nfev, len(first.x_iters)) == (3, 5)


def test_scikit_optimizes_callbacks_work(capsys):
    stop = [callbacks.ThresholdStopper(0.1), callbacks.DeltaXStopper(0), callbacks.TimerCallback()]
    result = gp_minimize(bowl(), LINE, n_calls=50, callback=stop, verbose=True, random_seed=0)
    assert result.nfev < 50 and result.func_vals[-1] <= 0.1
    assert "Iteration No: 1" in capsys.readouterr().out


def test_scikit_optimizes_plots_work():
    result = gp_minimize(bowl(), PLANE, n_calls=12, random_seed=0)
    assert plots.plot_convergence(result).lines
    plots.plot_objective(result, n_points=5, n_samples=5)
    line = gp_minimize(bowl(), LINE, n_calls=12, random_seed=0)
    assert plots.plot_gaussian_process(line, ax=plt.subplots()[1], show_acq_func=True).lines
    plt.close("all")
    restored = pickle.loads(pickle.dumps(line.models))
    assert restored[0].predict([[0.3]]) == line.models[0].predict([[0.3]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"acq_func": "gp_hedge"}, "acq_func must be one of"),
        ({"acq_optimizer": "newton"}, "acq_optimizer must be one of"),
        ({"n_calls": 3}, "does not cover the 10 initial"),
        ({"n_initial_points": 0}, "no first point"),
        ({"x0": [5.0]}, "not a point of"),
        ({"x0": [1.0], "y0": [1.0, 2.0]}, "2 values for the 1 points"),
        ({"noise": -1.0}, "or a variance"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gp_minimize(bowl(), LINE, **options)


def run_spsa(function, size, count, **gains):
    ledger = Ledger(lambda points, _: np.array([function(x) for x in points]), size, count)
    box = {"lower": np.full(size, -2.0), "upper": np.full(size, 2.0), "scale": np.full(size, 4.0)}
    return spsa(ledger, np.zeros(size), effort=1, rng=np.random.default_rng(0), **box, **gains)


def test_spsa_follows_spalls_gain_sequences():
    result = run_spsa(lambda x: 3 * x[0], 1, 41, a=0.01, c=0.04)
    steps = np.arange(1, 21)
    assert result.point[0] == pytest.approx(np.sum(3 * 0.01 / (steps + 2) ** 0.602))
    pairs = result.evaluations.points[1:].reshape(20, 2)
    np.testing.assert_allclose(np.ptp(pairs, axis=1) / 2, 0.04 / steps**0.101)


def test_spsa_converges_with_default_gains():
    function = bowl(0.01)
    np.testing.assert_allclose(run_spsa(lambda x: -function(x), 3, 600).point, 0.5, atol=0.06)
