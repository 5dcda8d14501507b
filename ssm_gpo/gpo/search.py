"""The default search: global, then local, then a check that nothing higher was missed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ssm_gpo.gpo.climb import Climb
from ssm_gpo.gpo.contest import ABOUT_EQUAL, DISTINCT, Verdict, differing, judge
from ssm_gpo.gpo.explore import NoFiniteValue, explore, foothold
from ssm_gpo.gpo.ledger import BudgetSpent, Ledger, Objective
from ssm_gpo.gpo.optimizer import Optimizer
from ssm_gpo.gpo.probes import find_edges, least_drops, scan, slack
from ssm_gpo.gpo.refine import Peak, Refinement
from ssm_gpo.gpo.result import Rival, SearchResult, Status, bare_result
from ssm_gpo.gpo.ridge import follow_ridge
from ssm_gpo.gpo.rivals import BUDGET_SHARE, Basin, Landscape
from ssm_gpo.gpo.setting import Effort, Region, Setting, Summit
from ssm_gpo.gpo.surrogate import Array, MaternSurrogate

MAX_DIMENSIONS = 30
DIRECT_EVALUATIONS = 40
MAX_SETTLINGS = 4
LEVEL, LOPSIDED = 0.2, 0.7
"""Falls at three standard errors below which a side is flat, or an interval too short."""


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
    search = Search(Setting(ledger, region, effort, optimizer, rng), tolerance)
    # Threads would change the rounding, and with it every later point.
    with thread_pools().limit(limits=1, user_api="blas"):
        try:
            if start is None or covariance is None:
                return search.cold(start)
            return search.warm(start, covariance)
        except BudgetSpent:
            return search.result("budget")
        except KeyboardInterrupt:
            return search.result("interrupted")
        except NoFiniteValue:
            return search.result("no finite value")


class Search:
    """The stages in order, and the best peak so far in case they are cut short."""

    def __init__(self, setting: Setting, tolerance: float) -> None:
        self.setting, self.ledger, self.tolerance = setting, setting.ledger, tolerance
        self.peak: Peak | None = None
        self.lopsided = np.zeros(setting.n_dims, bool)

    def cold(self, start: Array | None) -> SearchResult:
        setting, landscape = self.setting, Landscape(self.setting)
        survey = explore(setting, start)
        self.ledger.stage = "climb"
        landscape.ascend(survey.foothold(int(survey.values.argmax()), setting))
        self.ledger.stage = "rivals"
        if start is not None and (survey.points[0] == start).all() and survey.values.argmax():
            landscape.ascend(survey.foothold(0, setting))
        landscape.check_rivals(survey)
        result = self._finish(judge(setting, landscape.basins))
        if result.status == "converged" and not landscape.confirmed:
            cut_short = self.ledger.count > BUDGET_SHARE * self.ledger.max_evals
            return replace(result, status="budget" if cut_short else "unconfirmed")
        return result

    def warm(self, start: Array, covariance: Array) -> SearchResult:
        setting, self.ledger.stage = self.setting, "climb"
        effort = setting.effort.least
        while np.isinf(height := float(self.ledger.evaluate(start[None], effort)[0])):
            if setting.effort.exact or effort >= min(
                setting.effort.most, 16 * setting.effort.least
            ):
                return self.cold(None)
            effort = setting.effort.scaled(effort, 4)
        frame = np.linalg.cholesky(2 * covariance)
        climb = Climb(setting, Summit(start, height, frame, effort, 0.0))
        climb.run(lambda climb: climb.calm_rounds > 0 and climb.noise < 1)
        ridge = follow_ridge(setting, climb.summit())
        summit = ridge.top(climb.summit()) if ridge else climb.summit()
        return self._finish(judge(setting, [Basin(summit, ridge=ridge)]))

    def _finish(self, verdict: Verdict) -> SearchResult:
        peak = self._settle(verdict)
        wide = np.diag(peak.covariance) > 1.5**2
        summit, edges, level = find_edges(self.setting, peak.summit, peak.undetermined | wide)
        undetermined = peak.undetermined | level | (edges != 0)
        self._adopt(replace(peak, summit=summit, undetermined=undetermined))
        rivals = [
            Rival(other.point, other.height, differs)
            for other in verdict.rivals
            if other.height > summit.height - ABOUT_EQUAL
            and peak.summit.distance(other.point) > DISTINCT
            and (differs := differing(peak.summit, other) & ~undetermined).any()
        ]
        status: Status = "cliff" if peak.at_cliff else "converged" if peak.settled else "unsettled"
        return replace(
            self.result(status), edges=edges, lopsided=self.lopsided & ~undetermined, rivals=rivals
        )

    def _settle(self, verdict: Verdict) -> Peak:
        """Refine, and start again from anywhere that then proves to be higher."""
        summit, on_ridge = verdict.winner, verdict.on_ridge
        for _ in range(MAX_SETTLINGS):
            self.ledger.stage = "refine"
            peak = Refinement(self.setting, summit, self.tolerance, on_ridge).run(self._adopt)
            if peak.summit.height > verdict.winner.height + 0.3 + 2 * verdict.winner.noise:
                # What looked like a ridge was a slope.
                peak = peak if not on_ridge.any() else self._afresh(peak.summit)
                on_ridge = np.zeros_like(on_ridge)
            self.ledger.stage = "probe"
            drops = least_drops(self.setting, peak.summit, peak.covariance, peak.undetermined)
            peak = replace(peak, undetermined=peak.undetermined | (drops < LEVEL))
            self.lopsided = drops < LOPSIDED
            suspects = peak.undetermined & slack(self.setting, peak.summit)
            higher = self._overlooked(peak.summit) or scan(self.setting, peak.summit, suspects)
            if higher is None and not peak.settled and peak.summit.height > summit.height + 1:
                higher = peak.summit
            if higher is None and peak.summit.noise and not peak.undetermined.any():
                peak, higher = self._check_ridge(peak)
            if higher is None:
                return peak
            self.ledger.stage = "climb"
            climb = Climb(self.setting, higher)
            climb.run(lambda _: False)
            summit = climb.summit()
            summit = max(summit, peak.summit, key=lambda found: found.height + 2 * found.noise)
        return replace(peak, settled=False)

    def _check_ridge(self, peak: Peak) -> tuple[Peak, Summit | None]:
        """Noise needs a wide design, which mistakes a bend for curvature; a walk does not."""
        ridge = follow_ridge(self.setting, peak.summit, narrowness=7.0)
        if ridge is None:
            return peak, None
        if ridge.is_open:
            return replace(peak, undetermined=ridge.moving()), None
        top = ridge.top(peak.summit)
        is_higher = top.height > peak.summit.height + 0.2 + 2 * ridge.noise
        return replace(peak, covariance=ridge.widened(peak.covariance)), top if is_higher else None

    def _afresh(self, summit: Summit) -> Peak:
        return Refinement(self.setting, summit, self.tolerance).run(self._adopt)

    def _adopt(self, peak: Peak) -> bool:
        self.peak = peak
        self.ledger.believe(peak.summit.point, peak.summit.height)
        return False

    def _overlooked(self, summit: Summit) -> Summit | None:
        """The point with the highest value of all, if fresh values confirm that it is higher."""
        seen = self.ledger.evaluations()
        best = int(seen.values.argmax())
        margin = 0.02 + 1.5 * summit.noise
        noise = summit.noise * np.sqrt(summit.effort / seen.efforts[best])
        if seen.values[best] < summit.height + margin + 1.5 * noise:
            return None
        repeats = np.tile(seen.points[best], (4 if summit.noise else 1, 1))
        height = float(self.ledger.evaluate(repeats, summit.effort).mean())
        if height < summit.height + margin:
            return None
        return foothold(self.setting, seen.points[best], height, summit.effort)

    def result(self, status: Status) -> SearchResult:
        frame = np.diag(self.setting.reach(self.setting.region.middle, warped=0.5, free=0.1))
        result = bare_result(status, self.ledger, frame, self.setting.effort.least)
        if self.peak is None:
            return result
        return replace(
            result,
            covariance=self.peak.covariance,
            error_covariance=self.peak.error_covariance,
            frame=self.peak.summit.frame,
            undetermined=self.peak.undetermined,
            curvature_error=self.peak.curvature_error,
            effort=self.peak.summit.effort,
            noise=self.peak.summit.noise,
            regret=self.peak.regret,
        )
