import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import ar_data, ar_model, one_series
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from scipy import stats

import ssm_gpo as ssm

NAN = np.nan


def evaluate(explicit, outputs, point):
    function = explicit.compile_fn(
        outputs,
        inputs=explicit.value_vars,
        on_unused_input="ignore",
        mode=Mode("py", "fast_compile"),
    )
    return function(point)


def test_the_joint_density_with_sub_steps_gaps_and_centred_noise():
    y, u = np.array([0.5, 1.0, NAN, 2.0]), np.array([1.0, 2, 3, 4])
    with pm.Model() as model:
        a = pm.Normal("a", initval=0.1)

        def transition(x, total, u, dt):
            x = pm.Normal("x", a * x + u * dt, 0.5)
            return {"total": total + pm.Gamma("gain", pt.exp(x), 2)}

        ssm.StateSpace(
            "s",
            lambda: {"x": pm.Normal("x", a, 2), "total": 0},
            transition,
            lambda x, total: pm.Normal("y", x + total, 1),
            data=pd.DataFrame({"y": y, "u": u}, index=[0, 1, 3, 4]),
            t0=0,
            dt=1,
            accumulators=["total"],
        )
    explicit = ssm.to_pymc(model=model)
    assert [potential.name for potential in model.potentials] == ["s"]
    z, log_gains = np.random.default_rng(0).normal(size=(2, 4)) / 2
    point = {"a": 0.3, "x_initial_noise": 0.2, "x_noise": z, "gain_noise": log_gains}

    x = [0.3 + 2 * 0.2]
    for step, row in enumerate([1, 2, 2, 3]):
        x.append(0.3 * x[-1] + u[row] + 0.5 * z[step])
    x, gains = np.array(x), np.exp(log_gains)
    means = x[[0, 1, 4]] + [0, gains[0], gains[3]]
    expected = stats.norm.logpdf([0.3, 0.2, *z, *(y[[0, 1, 3]] - means)]).sum()
    expected += (stats.gamma.logpdf(gains, np.exp(x[1:]), scale=0.5) + log_gains).sum()
    logp, total = evaluate(
        explicit, [explicit.logp(), *explicit.replace_rvs_by_values([explicit["total"]])], point
    )
    assert logp == pytest.approx(expected)
    np.testing.assert_allclose(total, [0, gains[0], gains[1] + gains[2], gains[3]])


@pytest.mark.parametrize(
    ("observation", "density"),
    [
        (
            lambda x: pm.MvNormal("y", x, np.eye(2) + 1),
            lambda y, x: stats.norm.logpdf(y, x, np.sqrt(2)),
        ),
        (
            lambda x: pm.ZeroInflatedPoisson("y", 0.5, pt.exp(x)),
            lambda y, x: np.log(0.5) + stats.poisson.logpmf(y, np.exp(x)),
        ),
    ],
)
def test_vector_states_with_partly_missing_rows(observation, density):
    y, factor = np.array([[1, NAN], [NAN, 2]]), np.array([[1, 0], [0.5, 2]])
    with pm.Model():
        ssm.StateSpace(
            "s",
            lambda: {"x": np.zeros(2)},
            lambda x: pm.MvNormal("x", x, chol=factor),
            observation,
            data={"y": y},
        )
        explicit = ssm.to_pymc()
    z = np.array([[0.1, -0.4], [0.3, 0.2]])
    path = np.cumsum(z @ factor.T, axis=0)
    expected = stats.norm.logpdf(z).sum() + density(np.diag(y), np.diag(path)).sum()
    assert evaluate(explicit, explicit.logp(), {"x_noise": z}) == pytest.approx(expected)


def test_the_graph_does_not_grow_with_the_series():
    sizes = [
        len(list(ancestors([ssm.to_pymc(model=ar_model(ar_data(n))).logp()])))
        for n in (200, 20_000)
    ]
    assert sizes[1] <= sizes[0] + 5


@pytest.mark.parametrize(
    ("transition", "reason"),
    [
        (lambda x: {"x": x + pm.Poisson("births", 1)}, "'births' in transition is discrete"),
        (lambda x: pm.Censored("x", pm.Normal.dist(x), 0, None), "point masses"),
        (
            lambda x: pm.CustomDist("x", x, random=lambda x, rng, size: rng.normal(x, 1, size)),
            "no logp",
        ),
    ],
)
def test_what_nuts_cannot_do_points_to_pmmh(transition, reason):
    with pm.Model():
        ssm.StateSpace(
            "s", lambda: {"x": 0.5}, transition, lambda x: pm.Normal("y", x), data=[1.0, 2.0]
        )
        with pytest.raises(ValueError, match=f"{reason}.*method='pmmh'"):
            ssm.sample(method="nuts")


def test_a_state_may_share_a_parameters_name():
    with ar_model(ar_data()):
        pm.Normal("x")
        assert {"x", "ar::x", "ar::y"} <= ssm.to_pymc().named_vars.keys()


def floored(x, size):
    return pt.maximum(pm.Normal.dist(x, 1, size=size), 0)


def test_a_point_mass_inside_a_custom_distribution_is_kept():
    model = one_series(
        lambda: {"x": -0.5},
        lambda x: pm.CustomDist("x", x, dist=floored),
        lambda x: pm.Normal("y", x, 0.5),
        [0.2],
    )
    explicit = ssm.to_pymc(model=model)
    for noise, x in ((-1.0, 0.0), (2.0, 1.5)):
        expected = stats.norm.logpdf(noise) + stats.norm.logpdf(0.2, x, 0.5)
        assert evaluate(explicit, explicit.logp(), {"x_noise": [noise]}) == pytest.approx(expected)


@pytest.mark.parametrize(
    "draw",
    [
        lambda x: pm.Normal("z", 0, x),
        lambda x: pm.StudentT("z", nu=3, sigma=x),
        lambda x: pm.Gamma("z", x, 1),
        lambda x: pm.Uniform("z", 0, x),
        lambda x: pm.MvNormal("z", np.zeros(2), x * np.eye(2)).sum(),
        lambda x: pm.Normal("z") + pt.sqrt(x),
        lambda x: pm.Normal("z") + pt.constant([1.0, 2.0])[pt.switch(x > 0, 1, 5)],
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_nuts_loses_a_path_where_a_filter_loses_a_particle(draw):
    def densities(start, is_used):
        model = one_series(
            lambda: {"x": start},
            lambda x: {"x": pt.switch(np.array(is_used) | (x > 0), draw(x), 0.0)},
            lambda: pm.Normal("y"),
            [0.0],
        )
        explicit = ssm.to_pymc(model=model)
        point = {value.name: np.zeros(value.type.shape) for value in explicit.value_vars}
        return [ssm.loglik({}, model=model), evaluate(explicit, explicit.logp(), point)]

    assert np.isfinite(densities(1.5, True) + densities(-1.5, False)).all()
    assert densities(-1.5, True) == [-np.inf, -np.inf]
