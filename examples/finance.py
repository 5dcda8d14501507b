"""From a CSV file to a fit, MCMC, their comparison, smoothed volatility and value at risk."""

from pathlib import Path

import pandas as pd
import pymc as pm

import ssm_gpo as ssm

frame = pd.read_csv(Path(__file__).parent / "data/sp500.csv", index_col="date", parse_dates=True)

with pm.Model() as model:
    level = pm.Normal("level", 0, 2)
    persistence = pm.Uniform("persistence", -1, 1)
    scale = pm.HalfNormal("scale", 1)
    drift = pm.Normal("drift", 0, 0.2)

    def initial():
        pm.Normal("log_variance", level, scale / pm.math.sqrt(1 - persistence**2))

    def transition(log_variance):
        pm.Normal("log_variance", level + persistence * (log_variance - level), scale)

    def observation(log_variance):
        pm.Normal("returns", drift, pm.math.exp(log_variance / 2))

    ssm.StateSpace("sp500", initial, transition, observation, data=frame)

    mle = ssm.fit(random_seed=1)
    mcmc = ssm.sample(start=mle, chains=2, random_seed=1)
    # Given a trace, these carry the uncertainty of the parameters.
    states = ssm.smooth_states(mcmc, random_seed=1)
    ahead = ssm.forecast(mcmc, periods=20, draws=4000, random_seed=1)

print(ssm.summary(mle), end="\n\n")
print(ssm.compare({"GPO": mle, "PMMH": mcmc}).round(3).to_string(), end="\n\n")
loss = -ahead["returns"].sum("date").quantile(0.01).item()
print(f"99% value at risk over the next 20 trading days: {loss:.1f}%")

output = Path("output")
output.mkdir(exist_ok=True)
ssm.plot_compare({"GPO": mle, "PMMH": mcmc}).savefig(output / "finance_compare.png")
ssm.plot_states(states, mcmc).savefig(output / "finance_states.png")
ssm.plot_forecast(ahead, mcmc).savefig(output / "finance_forecast.png")
