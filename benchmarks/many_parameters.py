"""Regret and standard errors with 12, 20 and 50 parameters, through the bootstrap filter.

    python benchmarks/many_parameters.py [--seeds 5] [--parameters 12 20 50]

The model is a two-dimensional autoregression with covariates, seen through noise. Each seed has
its own data. The exact maximum is BFGS on statsmodels' Kalman filter, and its Hessian gives the
exact errors.
"""

import argparse
import time
import warnings

import numpy as np
import pymc as pm
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess1
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import ssm_gpo as ssm

LENGTH = 150
TRANSITION = np.array([[0.8, 0.15], [-0.2, 0.7]])
STATE_SD, NOISE_SD = np.array([0.6, 0.7]), np.array([1.0, 1.0])


def simulate(n_covariates, rng):
    # A common factor correlates the covariates, and so the coefficients.
    covariates = rng.normal(size=(LENGTH, n_covariates)) + 0.7 * rng.normal(size=(LENGTH, 1))
    effects, state, states = rng.normal(size=(2, n_covariates)), np.zeros(2), []
    for _ in range(LENGTH):
        state = TRANSITION @ state + STATE_SD * rng.normal(size=2)
        states.append(state)
    y = states + covariates @ effects.T + NOISE_SD * rng.normal(size=(LENGTH, 2))
    truth = np.concatenate([TRANSITION.ravel(), STATE_SD, NOISE_SD, effects.ravel()])
    return {"y": y, "u": covariates}, truth


def kalman(vector, data):
    residuals = data["y"] - data["u"] @ vector[8:].reshape(2, -1).T
    state_variance = np.diag(vector[4:6] ** 2)
    exact = KalmanFilter(2, 2, design=np.eye(2), selection=np.eye(2), state_cov=state_variance)
    exact["transition"], exact["obs_cov"] = vector[:4].reshape(2, 2), np.diag(vector[6:8] ** 2)
    exact.bind(np.ascontiguousarray(residuals))
    exact.initialize_known(np.zeros(2), state_variance)
    return exact.loglike()


def compared(idata, data, truth):
    """The regret; and the worst relative miss of a standard error, without and with a warning."""
    table = ssm.summary(idata)
    estimate, errors = table["estimate"].values, table["std_error"].values
    fits = [optimize.minimize(lambda x: -kalman(x, data), x, tol=1e-2) for x in (truth, estimate)]
    best = min(fits, key=lambda fit: fit.fun)
    information = -approx_hess1(best.x, kalman, 1e-4, args=(data,))
    misses = np.abs(errors / np.sqrt(np.abs(np.diag(np.linalg.inv(information)))) - 1)
    is_warned = np.zeros(len(misses), bool)
    if not idata["optimizer_result"]["success"]:
        is_warned = idata["doubts"]["concerns"].values.any(axis=0)
    worst = (np.nanmax(misses[x], initial=0) for x in (~is_warned, is_warned))
    return -best.fun - kalman(estimate, data), *worst


def build(data):
    with pm.Model() as model:
        matrix = pm.Uniform("transition", -1, 1, shape=(2, 2))
        state_sd = pm.HalfNormal("state_sd", 2, shape=2)
        noise_sd = pm.HalfNormal("noise_sd", 2, shape=2)
        effects = pm.Normal("effects", 0, 2, shape=(2, data["u"].shape[1]))

        def transition(x):
            pm.Normal("x", matrix @ x, state_sd)

        def observation(x, u):
            pm.Normal("y", x + effects @ u, noise_sd)

        ssm.StateSpace("series", lambda: {"x": np.zeros(2)}, transition, observation, data=data)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--parameters", type=int, nargs="+", default=[12, 20, 50])
    arguments = parser.parse_args()
    print("parameters seed regret silent warned evaluations CPU seconds")
    for n_covariates in ((size - 8) // 2 for size in arguments.parameters):
        regrets = []
        for seed in range(arguments.seeds):
            data, truth = simulate(n_covariates, np.random.default_rng(seed))
            model, start = build(data), time.process_time()
            with warnings.catch_warnings(record=True, action="always") as caught:
                idata = ssm.fit(
                    model=model, filter_type="bootstrap", random_seed=seed, progressbar=False
                )
            seconds = time.process_time() - start
            regret, silent, warned = compared(idata, data, truth)
            regrets.append(regret)
            count = int(idata["optimizer_result"]["nfev"])
            notes = " ".join(f"{str(warning.message)[:50]}..." for warning in caught)
            print(
                f"{len(truth):10} {seed:4} {regret:6.3f} {silent:6.0%} {warned:6.0%} {count:11} "
                f"{seconds:11.1f} {notes}",
                flush=True,
            )
        print(f"median regret {np.median(regrets):.3f}, worst {max(regrets):.3f}")


if __name__ == "__main__":
    main()
