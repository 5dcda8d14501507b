"""Measles in London, 1950 to 1963: the model of He, Ionides and King (2010).

    python examples/measles.py [--fit]

It gives the likelihood at the published estimate. With --fit it fits, which takes minutes.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import ssm_gpo as ssm
from ssm_gpo.distributions import EulerMultinomial, GammaWhiteNoise, RoundedNormal

DATA = Path(__file__).parent / "data"
REPORTS = pd.read_csv(DATA / "london_measles.csv", index_col="date", parse_dates=True)
REPORTS.loc["1955-08-26", "cases"] = 76  # the paper's correction of a zero between 82 and 58
REPORTS.index = pd.Index(1950 + (REPORTS.index - pd.Timestamp("1950")).days / 365.25, name="year")
CENSUS = pd.read_csv(DATA / "london_population.csv", index_col="year")
PUBLISHED = {
    **{"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "alpha": 0.976, "iota": 2.9, "noise": 0.0878},
    **{"psi": 0.116, "rho": 0.488, "cohort": 0.557, "amplitude": 0.554},
    "start": [0.0297, 5.17e-05, 5.14e-05],
}


def london():
    with pm.Model() as model:
        R0, sigma, gamma = (pm.LogNormal(name, 3.8, 0.6) for name in ("R0", "sigma", "gamma"))
        alpha, iota = pm.LogNormal("alpha", -0.03, 0.04), pm.LogNormal("iota", 0.3, 1.1)
        noise, psi = pm.LogNormal("noise", -2.7, 0.5), pm.LogNormal("psi", -1.8, 0.7)
        rho, cohort, amplitude = (pm.Beta(name, 4, 5) for name in ("rho", "cohort", "amplitude"))
        start = pm.LogNormal("start", np.log([0.03, 5e-5, 5e-5]), [0.4, 1, 1])
        mu, (opens, closes) = 0.02, np.array([[7, 115, 252, 308], [100, 199, 300, 356]])

        def initial(pop):
            return dict(zip("SEI", pm.math.round(pop * start), strict=True)) | {"C": 0}

        def transition(S, E, I, C, pop, births, t, dt):
            day = (t - dt) % 1 * 365.25
            school = pm.math.switch(((day >= opens) & (day <= closes)).any(), 0.2411 / 0.7589, -1)
            beta = R0 * (1 + amplitude * school) * (1 - pm.math.exp(-(gamma + mu) * dt)) / dt
            force = beta * (I + iota) ** alpha / pop * GammaWhiteNoise("dw", noise, dt) / dt
            is_entry = abs((t - dt) % 1 - 251 / 365) < dt / 2
            born = pm.Poisson("born", births * ((1 - cohort) * dt + cohort * is_entry))
            infected, died_S = EulerMultinomial("from_S", S, [force, mu], dt)
            ill, died_E = EulerMultinomial("from_E", E, [sigma, mu], dt)
            recovered, died_I = EulerMultinomial("from_I", I, [gamma, mu], dt)
            S, E = S + born - infected - died_S, E + infected - ill - died_E
            return {"S": S, "E": E, "I": I + ill - recovered - died_I, "C": C + recovered}

        def observation(C):
            variance = rho * C * (1 - rho + psi**2 * rho * C)
            RoundedNormal("cases", rho * C, pm.math.sqrt(variance), floor=1e-18)

        options = {"data": REPORTS, "covariates": CENSUS, "dt": 1 / 365.25, "accumulators": ["C"]}
        ssm.StateSpace("london", initial, transition, observation, **options)
    return model


if __name__ == "__main__":
    with london():
        at_published = ssm.loglik(PUBLISHED, n_particles=5000, random_seed=1)
        print(f"loglik at the published estimate: {at_published:.1f}; as published: -3804.9")
        if "--fit" in sys.argv:
            print(ssm.summary(ssm.fit(random_seed=1)))
