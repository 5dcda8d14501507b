"""Models with an exact likelihood, each beside the same model written out in plain PyMC."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import weighted_models
from oracles import ar_data
from panel_models import coords, hierarchical, levels_table, weights

import ssm_gpo as ssm

Y = ar_data(8)


def as_series(name, y, phi, sigma, noise=1.0):
    ssm.StateSpace(
        name,
        lambda: {"x": 0.0},
        lambda x: pm.Normal("x", phi * x, sigma),
        lambda x: pm.Normal("y", x, noise),
        data=y,
    )


def as_joint_normal(name, y, phi, sigma, noise=1.0):
    """The law of all the rows that are seen."""
    (seen,) = np.nonzero(~np.isnan(y))
    lags = seen[:, None] - np.arange(len(y))
    loadings = (lags >= 0) * phi ** lags.clip(0)
    covariance = sigma**2 * loadings @ loadings.T + noise**2 * np.eye(len(seen))
    pm.MvNormal(name, np.zeros(len(seen)), covariance, observed=y[seen])


def one_series(add, y=Y):
    with pm.Model() as model:
        add("ar", y, pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 1))
    return model


def many_parts(add):
    """Two series, an observed variable, a Potential, a Deterministic and a discrete parameter."""
    with pm.Model() as model:
        phi, scales = pm.Uniform("phi", -1, 1), pm.HalfNormal("scales", 1, shape=2)
        total = pm.Deterministic("total", scales.sum())
        noise = pm.Data("noise", 0.7)
        add("first", np.where(np.arange(8) == 3, np.nan, Y), phi, scales[0], noise)
        add("second", Y[:5], phi, total, 1.0 + pm.Bernoulli("is_rough", 0.5))
        pm.Normal("survey", phi, pm.HalfNormal("error", 1), observed=[0.4, 0.6])
        pm.Potential("penalty", -(total**2))
    return model


def add_joint_panel(y, mean, sigma):
    loadings = weights(y.shape[1])
    covariance = sigma**2 * (loadings @ loadings.T) + 0.3**2 * np.eye(y.shape[1])
    pm.MvNormal("y", mean * np.ones(y.shape), covariance, observed=y)


def random_effects():
    table, y = levels_table(3, 4)
    with pm.Model(coords=coords(table)) as plain:
        mu, spread = pm.Normal("mu", 0, 10), pm.HalfNormal("spread", 1)
        sigma = pm.HalfNormal("sigma", 1)
        add_joint_panel(y, (mu + spread * pm.Normal("z", dims="site"))[:, None], sigma)
    return hierarchical(table, centred=False), plain


def weighted_units():
    table, _, written_out = weighted_models.tables()
    with pm.Model() as plain:
        add_joint_panel(written_out, pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 1))
    return weighted_models.panel(table), plain


def regimes():
    def priors():
        return pm.Dirichlet("moves", np.ones((2, 2))), pm.Normal("means", [-1, 1])

    with pm.Model() as model:
        moves, means = priors()
        ssm.StateSpace(
            "regimes",
            lambda: {"k": 0},
            lambda k: pm.Categorical("k", moves[k]),
            lambda k: pm.Normal("y", means[k], 1),
            data=Y[:4],
        )
    with pm.Model() as plain:
        moves, means = priors()
        paths = np.array(list(np.ndindex(1, 2, 2, 2, 2)))
        terms = pt.log(moves[paths[:, :-1], paths[:, 1:]])
        terms += pm.logp(pm.Normal.dist(means[paths[:, 1:]], 1), Y[:4])
        pm.Potential("all_paths", pt.logsumexp(terms.sum(axis=1)))
    return model, plain


def decay():
    y = pd.Series([0.8, 0.5, 0.1], [1.0, 2.0, 5.0])
    with pm.Model() as model:
        rate = pm.HalfNormal("rate", 1)
        ssm.StateSpace(
            "decay",
            lambda: {"x": 1.0},
            lambda x, dt: {"x": x * pt.exp(-rate * dt)},
            lambda x: pm.StudentT("y", nu=4, mu=x, sigma=0.2),
            data=y,
            t0=0,
        )
    with pm.Model() as plain:
        curve = pt.exp(-pm.HalfNormal("rate", 1) * y.index.to_numpy())
        pm.StudentT("y", nu=4, mu=curve, sigma=0.2, observed=y.to_numpy())
    return model, plain


def fixed_by_do():
    return [pm.do(one_series(add), {"sigma": 0.3}) for add in (as_series, as_joint_normal)]


def named_dims():
    import pymc.dims as pmd

    def build(add):
        with pm.Model(coords={"part": ["state", "noise"]}) as model:
            scales = pmd.HalfNormal("scales", dims=("part",)).values
            add("ar", Y, pt.as_tensor(0.4), scales[0], scales[1])
        return model

    return build(as_series), build(as_joint_normal)


def other_rows():
    first = one_series(as_series, Y[:5])
    first.logp()
    return ssm.with_data(Y, model=first), one_series(as_joint_normal)


PAIRS = {
    "many parts": lambda: (many_parts(as_series), many_parts(as_joint_normal)),
    "random effects": random_effects,
    "weighted units": weighted_units,
    "regimes": regimes,
    "no noise": decay,
    "pm.do": fixed_by_do,
    "pymc.dims": named_dims,
    "with_data": other_rows,
}
