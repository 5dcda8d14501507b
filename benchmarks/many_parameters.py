"""Regret of the default fit with 12 and 20 parameters, through the bootstrap filter.

    python benchmarks/many_parameters.py [--seeds 5] [--parameters 12 20]

The model is a two-dimensional autoregression with covariates, seen through noise. Each seed has
its own data. The exact maximum is BFGS on a Kalman filter that is written out here.
"""

import argparse
import time
import warnings

import numpy as np
import pymc as pm
from scipy import optimize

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
    transition, effects = vector[:4].reshape(2, 2), vector[8:].reshape(2, -1)
    state_variance, noise_variance = np.diag(vector[4:6] ** 2), np.diag(vector[6:8] ** 2)
    mean, variance, total = np.zeros(2), np.zeros((2, 2)), 0.0
    for residual in data["y"] - data["u"] @ effects.T:
        mean, variance = transition @ mean, transition @ variance @ transition.T + state_variance
        precision, error = np.linalg.inv(variance + noise_variance), residual - mean
        total += (np.log(np.linalg.det(precision)) - error @ precision @ error) / 2
        gain = variance @ precision
        mean, variance = mean + gain @ error, variance - gain @ variance
    return total - LENGTH * np.log(2 * np.pi)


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
    parser.add_argument("--parameters", type=int, nargs="+", choices=(12, 20), default=[12, 20])
    arguments = parser.parse_args()
    print("parameters seed regret evaluations CPU seconds")
    for n_covariates in ((size - 8) // 2 for size in arguments.parameters):
        regrets = []
        for seed in range(arguments.seeds):
            data, truth = simulate(n_covariates, np.random.default_rng(seed))
            model, start = build(data), time.process_time()
            with warnings.catch_warnings(record=True, action="always") as caught:
                idata = ssm.fit(
                    model=model, filter_type="bootstrap", random_seed=seed, progressbar=False
                )
            seconds, estimate = time.process_time() - start, ssm.summary(idata)["estimate"].values
            losses = [
                optimize.minimize(lambda x, data: -kalman(x, data), x, args=(data,), tol=1e-2).fun
                for x in (truth, estimate)
            ]
            regrets.append(-min(losses) - kalman(estimate, data))
            count = int(idata["optimizer_result"]["nfev"])
            notes = " ".join(f"{str(warning.message)[:70]}..." for warning in caught)
            print(
                f"{len(truth):10} {seed:4} {regrets[-1]:6.3f} {count:11} {seconds:11.1f} {notes}",
                flush=True,
            )
        print(f"median regret {np.median(regrets):.3f}, worst {max(regrets):.3f}")


if __name__ == "__main__":
    main()
