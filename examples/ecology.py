"""Does a population of nutria grow with the seasons? Covariates, AIC, a profile and a scenario."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import ssm_gpo as ssm

counts = pd.read_csv(Path(__file__).parent / "data/nutria.csv", index_col="month")


def seasons(months):
    angle = 2 * np.pi * np.asarray(months) / 12
    return pd.DataFrame({"cos": np.cos(angle), "sin": np.sin(angle)}, index=months)


def population_model(seasonal):
    """Gompertz growth: the log of the abundance is pulled towards that of the capacity."""
    with pm.Model(coords={"harmonic": ["cos", "sin"]}) as model:
        log_capacity = pm.Normal("log_capacity", 8, 1)
        pull = pm.HalfNormal("pull", 0.1)
        sigma = pm.HalfNormal("sigma", 0.2)
        season = pm.Normal("season", 0, 0.1, dims="harmonic") if seasonal else [0, 0]

        def initial():
            pm.Normal("log_n", np.log(550), 0.1)

        def transition(log_n, cos, sin):
            growth = pull * (log_capacity - log_n) + season[0] * cos + season[1] * sin
            pm.Normal("log_n", log_n + growth, sigma)

        def observation(log_n):
            pm.Poisson("females", pm.math.exp(log_n))

        # A count of thousands pins the state to within 2%, so propose near it. Without this, few
        # particles would survive the month in which the population crashes.
        def proposal(females):
            pm.StudentT("log_n", nu=8, mu=pm.math.log(females), sigma=1 / pm.math.sqrt(females))

        data = counts.join(seasons(counts.index))
        ssm.StateSpace("nutria", initial, transition, observation, data=data, proposal=proposal)
    return model


models = {"constant": population_model(False), "seasonal": population_model(True)}
fits = {name: ssm.fit(model=model, random_seed=1) for name, model in models.items()}
print(ssm.compare_models(fits).round(2).to_string(), end="\n\n")
print(ssm.summary(fits["seasonal"]), end="\n\n")

with models["seasonal"]:
    # The likelihood is far from normal in the capacity, so its interval needs a profile.
    profiles = ssm.profile(fits["seasonal"], var_names=["log_capacity", "sigma"], random_seed=1)
    filtered = ssm.filter_states(fits["seasonal"], random_seed=1)
    ahead = ssm.forecast(fits["seasonal"], scenario=seasons(range(121, 145)), random_seed=1)
print(profiles[["estimate", "lower", "upper"]].to_dataframe().round(3))

output = Path("output")
output.mkdir(exist_ok=True)
ssm.plot_profile(profiles).savefig(output / "ecology_profiles.png")
ssm.plot_diagnostics(filtered).savefig(output / "ecology_diagnostics.png")
ssm.plot_forecast(ahead, fits["seasonal"]).savefig(output / "ecology_forecast.png")
