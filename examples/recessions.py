"""Hamilton's (1989) recessions: growth in US output as an autoregression whose mean switches."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import statsmodels.api as sm

import ssm_gpo as ssm

GNP = pd.read_csv(Path(__file__).parent / "data/us_gnp.csv", index_col="quarter")
GNP.index = pd.PeriodIndex(GNP.index, freq="Q")


def hamilton():
    regimes = ["recession", "expansion"]
    with pm.Model(coords={"regime": regimes, "lag": [1, 2, 3, 4]}) as model:
        stay = pm.Beta("stay", 1, 1, dims="regime")
        mean = pm.Normal("mean", 0, 2, dims="regime", transform=pm.distributions.transforms.ordered)
        phi = pm.Normal("phi", 0, 0.5, dims="lag")
        sigma = pm.HalfNormal("sigma", 2)
        pm.Deterministic("quarters", 1 / (1 - stay), dims="regime")

        def initial():
            pm.Bernoulli("expanding", (1 - stay[0]) / (2 - stay.sum()))

        def transition(expanding):
            pm.Bernoulli("expanding", pm.math.switch(expanding, stay[1], 1 - stay[0]))

        def observation(expanding, expanding_lags, growth_lags):
            carried = phi @ (growth_lags - mean[expanding_lags])
            pm.Normal("growth", mean[expanding] + carried, sigma)

        lags = {"growth": 4, "expanding": 4}
        ssm.StateSpace("gnp", initial, transition, observation, data=GNP, lags=lags)
    return model


def in_statsmodels():
    return sm.tsa.MarkovAutoregression(GNP["growth"], 2, order=4, switching_ar=False).fit()


if __name__ == "__main__":
    with hamilton():
        mle = ssm.fit(random_seed=1)
        regimes = ssm.smooth_states(mle["mle"], summaries=True, random_seed=1)

    table, peer = ssm.summary(mle), in_statsmodels()
    # statsmodels has the chance of leaving an expansion, and the variance.
    p, se, sigma = peer.params.values, peer.bse.values, np.sqrt(peer.params["sigma2"])
    table["statsmodels"] = [p[0], 1 - p[1], *p[2:4], *p[5:], sigma]
    table["its error"] = [*se[:4], *se[5:], se[4] / (2 * sigma)]
    print(table[["estimate", "statsmodels", "std_error", "its error"]].round(3))
    print(f"\nloglik {table.attrs['loglik']:.3f}, and in statsmodels {peer.llf:.3f}\n")
    print(ssm.summary(mle, var_names="quarters"))

    figure = ssm.plot_states(regimes, mle)
    dates = GNP.index.to_timestamp()
    figure.axes[-1].fill_between(dates, GNP["recession"], color="0.85", zorder=0, step="mid")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/recessions.png")
