"""Published models beside statsmodels and pypomp, and what their fits cost.

    python benchmarks/published_models.py [regimes large passes dacca london workers] [--seeds N]

Times are processor times on one core, but for `workers`, which goes by the clock.
"""

import argparse
import contextlib
import sys
import time
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import statsmodels.api as sm
from distributed import Client
from filter_speed import one_core, ours, seconds
from large_models import one_factor, yield_curve
from peers import ROOT, ask
from statsmodels.datasets import elec_equip

import ssm_gpo as ssm

sys.path.insert(0, str(ROOT / "examples"))
import cholera
import measles
import recessions

# Each with its published estimate, and the particles that score a fit.
EPIDEMICS = {
    "dacca": (cholera.dacca, cholera.PUBLISHED, 20_000),
    "london": (measles.london, measles.PUBLISHED, 5000),
}
MACRO = sm.datasets.macrodata.load_pandas().data
ORDERS = np.log(elec_equip.load_pandas().data.iloc[:, 0].to_numpy())


def policy_rule():
    """The interest rate follows its last value, inflation and unemployment, in two regimes."""
    data = {"rate": MACRO["tbilrate"], "u": MACRO[["infl", "unemp"]]}
    with pm.Model() as model:
        stay, sigma = pm.Beta("stay", 1, 1, shape=2), pm.HalfNormal("sigma")
        beta = pm.Normal("beta", shape=(2, 4))

        def observation(k, u, rate_lags):
            pm.Normal("rate", beta[k] @ pt.concatenate([np.ones(1), rate_lags, u]), sigma)

        ssm.StateSpace(
            "rule",
            lambda: pm.Bernoulli("k", (1 - stay[0]) / (2 - stay.sum())),
            lambda k: pm.Bernoulli("k", pm.math.switch(k, stay[1], 1 - stay[0])),
            observation,
            data=data,
            lags={"rate": 1},
        )
    rate = data["rate"].to_numpy()
    peer = sm.tsa.MarkovRegression(rate[1:], 2, exog=np.c_[rate[:-1], data["u"][1:]])
    return model, lambda: peer.fit().llf


def structural():
    """Harvey's basic structural model of monthly orders, from a flat start.

    statsmodels leaves out the rows that fix the start. Its exact diffuse filter has our constant.
    """
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 0.1, shape=4)

        def initial():
            pm.Flat("level"), pm.Flat("slope"), pm.Flat("season", shape=11)

        def transition(level, slope, season):
            pm.Normal("level", level + slope, sd[1]), pm.Normal("slope", slope, sd[2])
            newest = pm.Normal("newest", -season.sum(), sd[3])
            return {"season": pt.concatenate([newest[None], season[:-1]])}

        def observation(level, season):
            pm.Normal("y", level + season[0], sd[0])

        ssm.StateSpace("orders", initial, transition, observation, data=ORDERS)
    peer = sm.tsa.UnobservedComponents(ORDERS, "lltrend", seasonal=12)
    exact = sm.tsa.UnobservedComponents(ORDERS, "lltrend", seasonal=12, use_exact_diffuse=True)
    return model, lambda: exact.loglike(peer.fit(disp=False).params)


def timed(function, *arguments, clock=time.process_time, **options):
    start = clock()
    result = function(*arguments, **options)
    return clock() - start, result


def fit(model, seed, **options):
    return ssm.fit(model=model, random_seed=seed, progressbar=False, **options)


def beside_statsmodels(cases, n_seeds, n_peer_runs):
    for name, (model, peer) in cases.items():
        # The first of ours compiles.
        first, _ = timed(fit, model, 0)
        runs, peer_runs = {"global": [], "local": []}, []
        for seed in range(1, n_seeds + 1):
            for search, found in runs.items():
                found.append(timed(fit, model, seed, search=search))
            if seed <= n_peer_runs:
                peer_runs.append(timed(peer))
        theirs = np.median([spent for spent, _ in peer_runs])
        print(
            f"{name}: statsmodels {theirs:.2f} s, loglik {peer_runs[0][1]:.3f}; first {first:.1f} s"
        )
        for search, found in runs.items():
            own = np.median([spent for spent, _ in found])
            lowest = min(float(x["optimizer_result"]["loglik"]) for _, x in found)
            print(f"  {search}: {own:.2f} s, {own / theirs:.3f} times; lowest loglik {lowest:.3f}")


def regimes(n_seeds=9):
    cases = {
        "Hamilton": (recessions.hamilton(), lambda: recessions.in_statsmodels().llf),
        "policy rule": policy_rule(),
        "structural": structural(),
    }
    beside_statsmodels(cases, n_seeds, n_seeds)


def large(n_seeds=3):
    beside_statsmodels({"yield curve": yield_curve()}, n_seeds, n_seeds)
    beside_statsmodels({"one factor": one_factor()}, n_seeds, 1)


def passes(n_seeds=8):
    for name, (build, published, _) in EPIDEMICS.items():
        own = ours(build(), published, n_seeds, backend="numba")
        peer = ask("pypomp", "published", model=name, n_particles=1000, runs=n_seeds)
        print(
            f"{name}: a pass takes {seconds(own):.3f} s, and pypomp's "
            f"{seconds(peer) / seconds(own):.1f} times that; "
            f"loglik {np.mean(own['logliks']):.1f} and {np.mean(peer['logliks']):.1f}"
        )


def epidemic(name, n_seeds):
    build, published, n_particles = EPIDEMICS[name]
    model = build()
    base = cholera.score(model, published, n_particles)
    one_pass = seconds(ours(model, published, 8, backend="numba"))
    for seed in range(n_seeds):
        spent, result = timed(fit, model, seed)
        gain = cholera.score(model, result, n_particles) - base
        n_errors = int(ssm.summary(result)["std_error"].notna().sum())
        print(
            f"{name}, seed {seed}: {gain:+.1f} on {base:.1f} at the published estimate, in "
            f"{spent:.0f} s or {spent / one_pass:,.0f} passes; {n_errors} standard errors",
            flush=True,
        )


def workers(n_seeds=1):
    model = cholera.dacca()
    for seed in range(n_seeds):
        results = []
        for count in (1, 2):
            with Client(n_workers=count, threads_per_worker=1, dashboard_address=None) as client:
                results.append(timed(fit, model, seed, clock=time.perf_counter, executor=client))
        (one, first), (two, second) = results
        print(
            f"Dacca on Dask: {one:.0f} s with one worker, {one / two:.2f} times as fast with two; "
            f"same estimate: {first['mle'].equals(second['mle'])}"
        )


PARTS = {
    "regimes": regimes,
    "large": large,
    "passes": passes,
    "dacca": lambda n_seeds=3: epidemic("dacca", n_seeds),
    "london": lambda n_seeds=1: epidemic("london", n_seeds),
    "workers": workers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", type=int, help="by default, fewer where a fit is dear")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        with contextlib.nullcontext() if part == "workers" else one_core():
            PARTS[part](*filter(None, [arguments.seeds]))
