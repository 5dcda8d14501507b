"""What both sides of `nuts.py` share: the data, the priors and the timing. It needs PyMC alone."""

import time

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

# A basic structural model of 144 months. The states are a level, a slope and 11 seasonal effects.
STRUCTURAL_TRANSITION = linalg.block_diag(
    [[1, 1], [0, 1]], np.vstack([-np.ones(11), np.eye(10, 11)])
)
STRUCTURAL_DESIGN = np.r_[1.0, 0, 1, np.zeros(10)]
STRUCTURAL_START_SD = 10.0
# A dynamic Nelson-Siegel model of 348 months: three factors behind the yields at these maturities.
MATURITIES = np.r_[3:25:3, 30, 36:121:12].astype(float)


def structural_data():
    rng = np.random.default_rng(1)
    state, rows = np.r_[5, 0.01, 0.1 * np.sin(np.arange(11) * np.pi / 6)], []
    for _ in range(144):
        state = STRUCTURAL_TRANSITION @ state
        state[:3] += rng.normal(0, [0.025, 0.001, 0.008])
        rows.append(rng.normal(STRUCTURAL_DESIGN @ state, 0.012))
    return np.array(rows)


def structural_priors():
    """The standard deviations of the level, the slope, the season and the observation."""
    return pm.HalfNormal("sd", 1, shape=4)


def loadings(decay):
    scaled = decay * MATURITIES
    slope = -pt.expm1(-scaled) / scaled
    return pt.stack([pt.ones(len(MATURITIES)), slope, slope - pt.exp(-scaled)], axis=1)


def yields_data():
    rng = np.random.default_rng(2)
    transition = np.array([[0.97, 0.03, -0.02], [-0.02, 0.93, 0.04], [0.02, 0.02, 0.84]])
    factor = np.array([[0.3, 0, 0], [-0.05, 0.6, 0], [0.15, 0.05, 0.9]])
    design, sd = loadings(0.075).eval(mode="FAST_COMPILE"), rng.uniform(0.07, 0.2, len(MATURITIES))
    deviation, rows = np.zeros(3), []
    for _ in range(348):
        deviation = transition @ deviation + factor @ rng.normal(size=3)
        rows.append(rng.normal(design @ (deviation + np.array([8, -1.5, -0.4])), sd))
    return np.array(rows)


def yields_priors():
    """The factors' mean, transition, Cholesky factor and stationary covariance; then the yields'
    loadings and standard deviations."""
    mean = pm.Normal("mean", [7, -1, 0], 3)
    transition = pm.Normal("autoregression", 0.8 * np.eye(3), 0.2)
    packed = pm.LKJCholeskyCov(
        "factor", n=3, eta=1, sd_dist=pm.HalfNormal.dist(1), compute_corr=False
    )
    factor = pm.expand_packed_triangular(3, packed)
    stationary = pt.linalg.solve_discrete_lyapunov(transition, factor @ factor.T, method="direct")
    design = loadings(pm.LogNormal("decay", np.log(0.06), 0.5))
    return mean, transition, factor, stationary, design, pm.HalfNormal("sd", 0.3, shape=17)


def timed_sample(model, *, start, step_size, variances, draws, seed):
    """One chain of PyMC's NUTS, which is already tuned. Times are processor seconds.

    `start` has the unconstrained values by name, and `variances` the inverse masses in that order.
    """
    clock = []
    start = {name: np.array(value) for name, value in start.items()}
    step = pm.NUTS(
        [model.rvs_to_values[variable] for variable in model.free_RVs],
        scaling=np.array(variances),
        is_cov=True,
        step_scale=step_size * len(variances) ** 0.25,
        model=model,
        initial_point=start,
    )
    trace = pm.sample(
        draws + 1,
        tune=0,
        chains=1,
        step=step,
        initvals={name: pt.as_tensor(value) for name, value in start.items()},
        nuts_sampler="pymc",
        callback=lambda **_: clock.append(time.process_time()),
        compute_convergence_checks=False,
        model=model,
        random_seed=seed,
        progressbar=False,
    )
    # The first draw has the compiling in it.
    posterior, statistics = (
        trace[group].isel(draw=slice(1, None)) for group in ("posterior", "sample_stats")
    )
    sizes = az.ess(posterior, var_names=[variable.name for variable in model.free_RVs])
    log_prior = model.compile_logp(model.free_RVs, mode="FAST_COMPILE")
    return {
        "sampling": clock[-1] - clock[0],
        "ess": min(float(x.min()) for x in sizes.data_vars.values()),
        "gradients": int(statistics["n_steps"].sum()),
        "divergences": int(statistics["diverging"].sum()),
        # It shows that both sides have one posterior. A prior's constant differs between releases.
        "mean_logp": float(statistics["lp"].mean() - log_prior(start)),
    }
