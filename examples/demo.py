"""Fit a volatility model to four years of S&P 500 returns, and save the trace and a picture."""

from pathlib import Path

import pandas as pd

import ssm_gpo as ssm

returns = pd.read_csv(Path(__file__).parent / "data/sp500.csv", index_col="date", parse_dates=True)

with ssm.models.stochastic_volatility(returns):
    mle = ssm.fit(random_seed=1)
    print(ssm.summary(mle))
    states = ssm.smooth_states(mle, parameter_draws=10, random_seed=1)

output = Path("output")
output.mkdir(exist_ok=True)
mle.to_netcdf(output / "volatility.nc")
figure = ssm.plot_states(states, mle)
figure.axes[0].set_ylabel("S&P 500 return, %")
figure.axes[1].set_ylabel("log-variance x")
figure.savefig(output / "volatility.png", dpi=100)
print(f"Saved {output / 'volatility.nc'} and {output / 'volatility.png'}")
