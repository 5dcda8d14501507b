"""Every distribution of PyMC, against `pm.logp` and `pm.draw`."""

import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from compiler.distribution_table import ARGUMENTS, CASES
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo.compiler.model import compile_model
from ssm_gpo.compiler.numpy_code import NumpyFunction

pytestmark = pytest.mark.filterwarnings(
    "ignore:::pytensor",
    "ignore:The Wishart distribution",
    "ignore:Scan return signature",
    "ignore:No safe default transform",
)

MODE = Mode(linker="py", optimizer=None)
# Improper, without a logp, an alias, a base class, or in need of a package that PyMC leaves out.
LEFT_OUT = {"Flat", "HalfFlat", "ICAR", "Simulator", "Lognormal", "DensityDist", "CustomDist"}
LEFT_OUT |= {"Continuous", "Discrete", "Distribution", "PolyaGamma", "SymbolicRandomVariable"}
STATES = np.array([0.8, 1.7])


def test_the_table_covers_pymc():
    exported = {name for name in pm.distributions.__all__ if inspect.isclass(getattr(pm, name))}
    assert exported - LEFT_OUT <= set(ARGUMENTS)


def by_pymc(declare, state, draws):
    with pm.Model():
        variable = declare("y", pt.constant(state, dtype="float64"))
    many = change_dist_size(variable, draws, expand=True)
    return variable, pm.draw(many, random_seed=1, mode=MODE)


@pytest.mark.parametrize("name", CASES)
def test_draws_and_density(name):
    declare, n = CASES[name], 400
    references = [by_pymc(declare, state, n) for state in STATES]
    data = references[0][1][:3]
    with pm.Model() as model:
        ssm.StateSpace(
            "s",
            lambda: {"x": 1.5, "z": pt.zeros(data.shape[1:])},
            lambda x: {"x": x, "z": declare("noise", x)},
            lambda x: declare("y", x),
            data={"y": data},
        )
    compiled = compile_model(model)
    (program,) = compiled.programs
    x, rng = program.states["x"], np.random.default_rng(2)

    for sampler, key in ((program.transition, "z"), (program.observation, "y")):
        function = NumpyFunction([sampler.values[key], sampler.valid], [x])
        draws, valid = function(compiled.data(), 2 * n, np.tile(STATES, n), generator=rng)
        assert valid.all()
        for i, (_, expected) in enumerate(references):
            assert draws.shape[1:] == expected.shape[1:]
            ours, theirs = (d.reshape(n, -1).round(9) for d in (draws[i::2], expected))
            # The product sees the dependence between the elements.
            ours, theirs = (np.column_stack([d, d[:, 0] * d[:, -1]]) for d in (ours, theirs))
            assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > 1e-5

    density = NumpyFunction([program.observation_density], [x]).bind(compiled.data())
    for row, value in enumerate(data):
        with np.errstate(all="ignore"):
            (ours,) = density(None, 2, row, STATES)
            theirs = [pm.logp(variable, value).sum().eval(mode=MODE) for variable, _ in references]
        np.testing.assert_allclose(ours, theirs, rtol=2e-6, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["Gamma", "Poisson", "Binomial", "Wald", "Rice", "MvNormal", "HurdlePoisson", "Mixture"]
)
def test_invalid_arguments_cost_one_particle_alone(name):
    _, data = by_pymc(CASES[name], 1.0, 2)
    with pm.Model() as model:
        ssm.StateSpace(
            "s",
            lambda: {"x": 1.5, "z": pt.zeros(data.shape[1:])},
            lambda x: {"x": x, "z": CASES[name]("noise", x)},
            lambda x: CASES[name]("y", x),
            data={"y": data},
        )
    compiled = compile_model(model)
    (program,) = compiled.programs
    function = NumpyFunction(
        [program.transition.valid, program.observation_density], [program.states["x"]]
    )
    states = np.array([1.0, -0.5, np.nan, 2.0])
    valid, density = function(compiled.data(), 4, states, generator=np.random.default_rng(0))
    assert valid.tolist() == np.isfinite(density).tolist() == [True, False, False, True]
