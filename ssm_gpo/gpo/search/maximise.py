"""The default search: global, then local, then a check that nothing higher was missed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ssm_gpo.gpo.ledger import BudgetSpent, Ledger, Objective
from ssm_gpo.gpo.optimizer import Optimizer
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.search.climb import Climb
from ssm_gpo.gpo.search.contest import judge
from ssm_gpo.gpo.search.explore import NoFiniteValue, explore
from ssm_gpo.gpo.search.ridge import follow_ridge
from ssm_gpo.gpo.search.rivals import BUDGET_SHARE, Basin, Landscape
from ssm_gpo.gpo.search.setting import Effort, Region, Setting, Summit
from ssm_gpo.gpo.search.settle import Settlement
from ssm_gpo.gpo.surrogate import Array, MaternSurrogate

MAX_DIMENSIONS = 30
DIRECT_EVALUATIONS = 40


@cache
def thread_pools() -> ThreadpoolController:
    """Finding the loaded BLAS libraries takes longer than a small search, so it is done once."""
    return ThreadpoolController()


def default_max_evals(n_dims: int) -> int:
    """A cap that a search on a reasonable function stays well under."""
    return 1000 + 500 * n_dims + 25 * n_dims**2


def maximise(
    objective: Objective,
    region: Region,
    *,
    effort: Effort,
    random_seed: int | np.random.SeedSequence | np.random.Generator,
    start: Array | None = None,
    covariance: Array | None = None,
    max_evals: int | None = None,
    zeta: float = 0.01,
    tolerance: float = 1.0,
    report: Callable[[int, str, Array, float], None] | None = None,
) -> SearchResult:
    """Find the maximum of a noisy log-likelihood, and its curvature.

    The result depends only on the seed and on the values that `objective` returns.

    Parameters
    ----------
    objective : callable
        `objective(points, effort)` gives one value for each row of `points`. Its exponential is
        taken to be unbiased.
    region : Region
        Where to start looking.
    effort : Effort
        The range from which the effort of each round is chosen.
    random_seed
        Seeds the designs.
    start : array, optional
        The first point.
    covariance : array, optional
        With `start`, makes the search warm: it climbs from there in the shape of this matrix,
        with no global stage and no look for rivals.
    max_evals : int, optional
        Cap on the number of points evaluated.
    zeta : float
        The least improvement that the acquisition rule counts.
    tolerance : float
        Multiplies the Monte Carlo errors aimed for; 3 gives a quick, rough maximum.
    report : callable, optional
        Gets the number of evaluations, the stage, the estimate and its height after each round.
    """
    size = len(region.lower)
    if not 1 <= size <= MAX_DIMENSIONS:
        raise ValueError(f"The search takes 1 to {MAX_DIMENSIONS} coordinates, not {size}.")
    rng = np.random.default_rng(random_seed)
    ledger = Ledger(objective, size, max_evals or default_max_evals(size), report)
    optimizer = Optimizer(
        [(0.0, 1.0)] * size,
        MaternSurrogate(max_iterations=8),
        n_initial_points=0,
        random_state=int(rng.integers(2**32)),
        model_queue_size=1,
        acq_func_kwargs={"xi": zeta},
        acq_optimizer_kwargs={"n_evaluations": DIRECT_EVALUATIONS + 4 * size},
    )
    settlement = Settlement(Setting(ledger, region, effort, optimizer, rng), tolerance)
    # Threads would change the rounding, and with it every later point.
    with thread_pools().limit(limits=1, user_api="blas"):
        try:
            if start is None or covariance is None:
                result = _cold(settlement, start)
            else:
                result = _warm(settlement, start, covariance)
            return _with_edges_held(settlement, result, zeta)
        except BudgetSpent:
            return settlement.result("budget")
        except KeyboardInterrupt:
            return settlement.result("interrupted")
        except NoFiniteValue:
            return settlement.result("no finite value")


def _with_edges_held(settlement: Settlement, result: SearchResult, zeta: float) -> SearchResult:
    """Judge the other coordinates again, with those on an edge fixed there.

    The way to an edge is level, and whatever shifts along it looks like part of a flat ridge.
    """
    setting, ledger, free = settlement.setting, settlement.ledger, result.edges == 0
    if free.all() or not result.undetermined[free].any():
        return result

    def embedded(points: Array) -> Array:
        full = np.tile(result.point, (len(points), 1))
        full[:, free] = points
        return full

    ledger.stage, region, block = "refine", setting.region, np.ix_(free, free)
    inner = maximise(
        lambda points, effort: ledger.evaluate(embedded(points), effort),
        Region(region.lower[free], region.upper[free], region.warped[free]),
        effort=setting.effort,
        random_seed=setting.rng,
        start=result.point[free],
        covariance=np.linalg.inv(np.linalg.inv(result.frame @ result.frame.T)[block]),
        zeta=zeta,
        tolerance=settlement.tolerance,
    )
    if inner.status == "interrupted":
        raise KeyboardInterrupt
    if inner.status == "converged" and not inner.undetermined.any():
        names = "point", "undetermined", "lopsided", "curvature_error"
        merged = {name: getattr(result, name).copy() for name in names}
        merged |= {name: np.zeros_like(result.frame) for name in ("covariance", "error_covariance")}
        for name, array in merged.items():
            array[block if array.ndim > 1 else free] = getattr(inner, name)
        figures = {name: getattr(inner, name) for name in ("height", "effort", "noise", "regret")}
        result = replace(result, **merged, **figures)
    ledger.believe(result.point, result.height)
    return replace(result, evaluations=ledger.evaluations())


def _cold(settlement: Settlement, start: Array | None) -> SearchResult:
    setting, ledger, landscape = (
        settlement.setting,
        settlement.ledger,
        Landscape(settlement.setting),
    )
    ledger.stage = "global"
    survey = explore(setting, start)
    ledger.stage = "climb"
    landscape.ascend(survey.foothold(int(survey.values.argmax()), setting))
    ledger.stage = "rivals"
    if start is not None and (survey.points[0] == start).all() and survey.values.argmax():
        landscape.ascend(survey.foothold(0, setting))
    landscape.check_rivals(survey)
    was_cut_short = ledger.count > BUDGET_SHARE * ledger.max_evals
    result = settlement.run(judge(setting, landscape.basins))
    if result.status == "converged" and not landscape.confirmed:
        return replace(result, status="budget" if was_cut_short else "unconfirmed")
    return result


def _warm(settlement: Settlement, start: Array, covariance: Array) -> SearchResult:
    setting, ledger = settlement.setting, settlement.ledger
    ledger.stage, effort = "climb", setting.effort.least
    while np.isinf(height := float(ledger.evaluate(start[None], effort)[0])):
        if setting.effort.exact or effort >= setting.effort.scaled(setting.effort.least, 16):
            return _cold(settlement, None)
        effort = setting.effort.scaled(effort, 4)
    frame = np.asarray(np.linalg.cholesky(2 * covariance), dtype=float)
    climb = Climb(setting, Summit(start, height, frame, effort, 0.0))
    climb.run(lambda climb: climb.calm_rounds > 0 and climb.noise < 1)
    ridge = follow_ridge(setting, climb.summit())
    summit = ridge.top(climb.summit()) if ridge else climb.summit()
    return settlement.run(judge(setting, [Basin(summit, ridge=ridge)]))
