"""Regret against evaluations and against processor time, for our methods and the peers.

For each seed, every method gets the same box and the same start, drawn from the middle 80% of the
box. All but the default and pypomp call our bootstrap kernel with 1,000 particles.
"""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pybads
import skopt
from exact_problems import PROBLEMS
from peers import ask
from scipy import optimize

import ssm_gpo as ssm

PARTICLES, FLOOR = 1000, 1e-3


def by_fit(method, **options):
    def run(problem, start, seed):
        initvals = dict(zip(problem.parameters, start, strict=True))
        trace = ssm.fit(
            model=problem.model(),
            method=method,
            initvals=initvals,
            cores=1,
            random_seed=seed,
            progressbar=False,
            **options,
        )
        path = np.column_stack([trace["evaluations"][f"{name}_estimate"] for name in initvals])
        return [*path[:-1], [trace["mle"][name].item() for name in initvals]]

    return run


def loss_function(problem, seed):
    model, rng = problem.model(), np.random.default_rng(seed)
    options = {"filter_type": "bootstrap", "backend": "numba", "n_particles": PARTICLES}

    def loss(point):
        params = dict(zip(problem.parameters, np.ravel(point), strict=True))
        # Neither peer takes an infinite value.
        return min(-ssm.loglik(params, model=model, random_seed=rng, **options), 1e6)

    return loss


def stock_gp_minimize(problem, start, seed):
    """Its defaults, with EI. Its answer is the point with the best value seen."""
    box = [tuple(row) for row in problem.box]
    result = skopt.gp_minimize(
        loss_function(problem, seed), box, x0=list(start), acq_func="EI", random_state=seed
    )
    return [
        result.x_iters[np.argmin(result.func_vals[: i + 1])] for i in range(len(result.x_iters))
    ]


def bads(problem, start, seed):
    """Its defaults, told that the function is noisy, with the middle 80% as plausible bounds."""
    (lower, upper), margin = problem.box.T, 0.1 * np.ptp(problem.box, axis=1)
    options = {"uncertainty_handling": True, "random_seed": seed, "display": "off"}
    search = pybads.BADS(
        loss_function(problem, seed),
        start,
        lower,
        upper,
        lower + margin,
        upper - margin,
        options=options,
    )
    result, history = search.optimize(), search.iteration_history
    path = [start] * int(result["func_count"])
    for count, point in zip(history["func_count"], history["x"], strict=False):
        path[int(count) - 1 :] = [np.ravel(point)] * (len(path) - int(count) + 1)
    return [*path[:-1], np.ravel(result["x"])]


METHODS = {
    "default": by_fit("gpo"),
    "gpo-paper": by_fit("gpo-paper", n_particles=PARTICLES),
    "SPSA": by_fit("spsa", n_particles=PARTICLES),
    "stock gp_minimize": stock_gp_minimize,
    "PyBADS": bads,
}


def runs(name, problem, starts):
    """Each run's method, its estimate after each evaluation, and its processor time."""
    for method, run in METHODS.items():
        for seed, start in enumerate(starts):
            began = time.process_time()
            path = run(problem, start, seed)
            yield method, path, time.process_time() - began
    for result in ask(
        "pypomp",
        model=name,
        data=problem.data.astype(float).to_dict("list"),
        starts=[dict(zip(problem.parameters, start.tolist(), strict=True)) for start in starts],
        transforms={key: row[3] for key, row in problem.parameters.items()},
        n_particles=PARTICLES,
        passes=100,
        vectorized=True,
    ):
        yield "pypomp IF2", result["path"], result["seconds"]


def measure(name, n_seeds):
    problem = PROBLEMS[name]()
    near = [row[2] for row in problem.parameters.values()]
    top = -optimize.minimize(lambda p: -problem.loglik(p), near, bounds=problem.box, tol=1e-12).fun
    shares = np.random.default_rng(0).uniform(0.1, 0.9, (n_seeds, len(near)))
    starts = problem.box[:, 0] + shares * np.ptp(problem.box, axis=1)
    for run, (method, path, seconds) in enumerate(runs(name, problem, starts)):
        for count in np.unique(np.geomspace(8, len(path), 12).round().astype(int)):
            yield {
                "problem": f"{name} ({len(near)})",
                "method": method,
                "run": run,
                "evaluations": count,
                # Spread evenly, which flatters the early part of a method that slows down.
                "seconds": seconds * count / len(path),
                "regret": top - problem.loglik(path[count - 1]),
            }


def plot(rows):
    problems = rows.groupby("problem", sort=False)
    figure, axes = plt.subplots(
        2,
        len(problems),
        figsize=(3.3 * len(problems), 6.6),
        layout="constrained",
        squeeze=False,
        sharey=True,
    )
    for column, (name, part) in zip(axes.T, problems, strict=True):
        for ax, x in zip(column, ("evaluations", "seconds"), strict=True):
            for i, (method, group) in enumerate(part.groupby("method", sort=False)):
                for j, (_, run) in enumerate(group.groupby("run")):
                    regret = run["regret"].clip(FLOOR, 1e3)
                    ax.loglog(run[x], regret, color=f"C{i}", alpha=0.3, linewidth=0.8)
                    ax.plot(
                        run[x].iloc[-1],
                        regret.iloc[-1],
                        "o",
                        color=f"C{i}",
                        markersize=4,
                        label=None if j else method,
                    )
            ax.set_xlabel(x)
        column[0].set_title(name)
    for ax in axes[:, 0]:
        ax.set_ylabel("regret, nats")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = pd.DataFrame(
        row for name in arguments.problems for row in measure(name, arguments.seeds)
    )
    ends = rows.groupby(["problem", "method", "run"], sort=False).last()
    table = ends.groupby(["problem", "method"], sort=False).agg(
        regret=("regret", "median"),
        best=("regret", "min"),
        worst=("regret", "max"),
        evaluations=("evaluations", "median"),
        seconds=("seconds", "median"),
    )
    print(table.round(3).to_string())
    Path("output").mkdir(exist_ok=True)
    rows.to_csv("output/optimisers.csv", index=False)
    plot(rows).savefig("output/optimisers.png", dpi=80)
