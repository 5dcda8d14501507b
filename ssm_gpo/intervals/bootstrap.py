"""`bootstrap`."""

from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._errors import check_count, check_probability, warn
from ssm_gpo._seeds import child_seed, generator, resolve_seed
from ssm_gpo._types import Array, RandomSeed, Trace
from ssm_gpo.fitting.objective import flat_natural
from ssm_gpo.gpo.threads import thread_pools
from ssm_gpo.intervals.refit import Fitted, read_fit
from ssm_gpo.intervals.replicates import check_weights, replicate
from ssm_gpo.likelihood.shortfall import warn_of_shortfall
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.runtime.workers import as_executor, available_cores, run_tasks
from ssm_gpo.traces.elements import with_elements

# A replicate's Monte Carlo error adds only its square to the spread, so it may be rough.
_TOLERANCE = 2.0
# With a smaller share of converged replicates, the others could make up an interval's tails.
_ENOUGH_CONVERGED = 0.95


def bootstrap(
    idata: Trace,
    *,
    draws: int = 200,
    ci_prob: float = 0.95,
    executor: Any = None,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Percentile intervals from the parametric bootstrap.

    Each replicate simulates data at the estimate, with new random effects and the real data's
    times, covariates and gaps. It climbs from the estimate to that data's nearest maximum. Ctrl-C
    returns those done so far. A unit of a panel with the weight w is drawn w times.

    Parameters
    ----------
    idata : trace
        A result of `fit`.
    draws : int
        Number of replicates.
    ci_prob : float
    executor : concurrent.futures.Executor or Dask client, optional
    model : pm.Model, optional
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Over `parameter`: `estimate`, `std_error`, `lower`, `upper` and `bias`, and `replicates`
        over `draw` too. `converged` tells for each replicate whether its search ended well.
    """
    check_probability(ci_prob)
    draws = check_count("draws", draws, minimum=2)
    fitted, seed = read_fit(idata, model), resolve_seed(random_seed)
    check_weights(fitted)
    tasks = [(fitted, child_seed(seed, i)) for i in range(draws)]
    threads, results = available_cores() if fitted.likelihood.is_native else 1, []
    try:
        with (
            ProgressBar("Bootstrap", draws, unit="fits", enabled=progressbar) as bar,
            thread_pools().limit(limits=1, user_api="blas"),
        ):
            for result in run_tasks(
                _replicate, tasks, executor=as_executor(executor), threads=threads
            ):
                results.append(result)
                bar.update(len(results))
    except KeyboardInterrupt:
        if len(results) < 2:
            raise
        warn(f"The bootstrap was interrupted after {len(results)} of {draws} replicates.")

    space = fitted.likelihood.space
    points, converged = map(np.array, zip(*results, strict=True))
    is_kept = space.elements_behind(fitted.target.is_estimated)
    replicates = flat_natural(space, points)[:, is_kept]
    estimate = flat_natural(space, fitted.point[None])[0, is_kept]
    usable = replicates[np.isfinite(points).all(axis=1)]
    if len(usable) < 2:
        raise ValueError(
            "Data simulated at the estimate is not finite. Check it with ssm.simulate."
        )
    warn_of_shortfall(fitted.likelihood, space.to_natural(points[np.isfinite(points).all(axis=1)]))
    if converged.mean() < _ENOUGH_CONVERGED:
        warn(
            f"{np.sum(~converged)} of {len(points)} replicates did not converge, and "
            f"{len(points) - len(usable)} of those gave no estimate, so the intervals may be off."
        )
    lower, upper = np.quantile(usable, [0.5 - ci_prob / 2, 0.5 + ci_prob / 2], axis=0)
    columns = {
        "estimate": estimate,
        "std_error": usable.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "bias": usable.mean(axis=0) - estimate,
    }
    table = xr.Dataset(
        {
            **{name: ("parameter", values) for name, values in columns.items()},
            "replicates": (("draw", "parameter"), replicates),
            "converged": ("draw", converged),
        },
        coords={"draw": np.arange(len(points))},
        attrs={"ci_prob": ci_prob, "random_seed": seed, "interrupted": int(len(points) < draws)},
    )
    names = (list(compress(x, is_kept)) for x in (space.elements, space.element_positions))
    return with_elements(table, "parameter", *names)


def _replicate(fitted: Fitted, seed: int) -> tuple[Array, bool]:
    if other := replicate(fitted, generator(seed)):
        point, result = other.search(fitted.point, None, seed, _TOLERANCE)
        if np.isfinite(result.height):
            return point, result.status == "converged"
    return np.full(len(fitted.point), np.nan), False
