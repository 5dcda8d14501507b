"""The default search: climb from several starts, refine the highest, and put it to the test."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssm_gpo.gpo.acquisition import ZETA
from ssm_gpo.gpo.ledger import BudgetSpent, Inherited, Ledger, NoFiniteValue, Objective
from ssm_gpo.gpo.optimizer import Optimizer
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.result import SearchResult, Status, bare_result
from ssm_gpo.gpo.search import probes, scans
from ssm_gpo.gpo.search.first_rows import refined
from ssm_gpo.gpo.search.peak import NEGLIGIBLE, Peak
from ssm_gpo.gpo.search.race import OUT_OF_THE_RUNNING, Race
from ssm_gpo.gpo.search.ridges import ridges_of, walked
from ssm_gpo.gpo.search.rivals import rivals_of
from ssm_gpo.gpo.search.setting import Effort, Setting, Summit, foothold
from ssm_gpo.gpo.surrogate import Array
from ssm_gpo.gpo.threads import quiet_numerics
from ssm_gpo.gpo.weights import Weights, weighted

MAX_DIMENSIONS = 100
# DIRECT gets so many evaluations of the acquisition rule, and more for each coordinate.
_DIRECT_EVALUATIONS, _DIRECT_PER_DIMENSION = 30, 6
# By powers of the dimension: a cap that a search on a reasonable function stays well under.
_MAX_EVALS = np.polynomial.Polynomial([1000, 500, 25])
# How often the search goes on from higher ground before it gives up and says so.
_MAX_ATTEMPTS = 5
# In nats, three standard errors out: a side that has fallen less is lopsided.
_LOPSIDED = 0.5
# Noise that is low enough to tell that from the 4.5 of a normal shape.
_PROBE_NOISE = 0.4


def default_max_evals(n_dims: int) -> int:
    return int(_MAX_EVALS(n_dims))


def maximise(
    objective: Objective,
    region: Region,
    *,
    effort: Effort,
    random_seed: int | np.random.SeedSequence | np.random.Generator,
    start: Array | None = None,
    covariance: Array | None = None,
    weights: Array | None = None,
    inherited: Inherited | None = None,
    max_evals: int | None = None,
    zeta: float = ZETA,
    tolerance: float = 1.0,
    report: Callable[[int, str, Array, float], None] | None = None,
) -> SearchResult:
    """Find the maximum of a noisy log-likelihood, and its curvature.

    The result depends only on the seed and on the values that `objective` returns.

    Parameters
    ----------
    objective : callable
        `objective(points, effort)` gives for each point the terms of its log-likelihood, one for
        each row of the data, or only their sum. The exponential of that is taken to be unbiased.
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
    weights : array, optional
        For each term, how many identical rows it stands for. By default, one.
    inherited : Inherited, optional
        An earlier search's evaluations. They count as this one's, which starts from their best.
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
    cap = default_max_evals(size) + (len(inherited.values) if inherited else 0)

    def terms(points: Array, effort: int) -> Array:
        return weighted(objective(points, effort), weights)

    counts = Weights(1.0 if weights is None else weights[weights > 0])
    ledger = Ledger(terms, size, max_evals or cap, report, counts)
    ledger.inherit(inherited)
    optimizer = Optimizer(
        [(0.0, 1.0)] * size,
        n_initial_points=0,
        random_state=0,
        acq_func_kwargs={"xi": zeta},
        acq_optimizer_kwargs={"n_evaluations": _DIRECT_EVALUATIONS + _DIRECT_PER_DIMENSION * size},
    )
    search = _Search(Setting(ledger, region, effort, optimizer, rng, tolerance))
    with quiet_numerics():
        try:
            return search.run(start, covariance)
        except BudgetSpent:
            return search.result("budget")
        except KeyboardInterrupt:
            return search.result("interrupted")
        except NoFiniteValue:
            return search.result("no finite value")


class _Search:
    """The course of a search, and the last peak in case it is cut short."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._ledger, self._race = setting, setting.ledger, Race(setting)
        self._peak: Peak | None = None

    def run(self, start: Array | None, covariance: Array | None) -> SearchResult:
        setting, ledger, race = self._setting, self._ledger, self._race
        if start is not None and covariance is not None:
            ledger.stage, frame = "climb", np.asarray(np.linalg.cholesky(covariance), float)
            race.climb([Summit(start, -np.inf, frame, setting.effort.least, 0.0)])
        is_warm = bool(race.summits) and race.summits[0].height > -np.inf
        is_confirmed, summit = is_warm or race.explore(start), race.summits[0]
        for attempt in range(_MAX_ATTEMPTS):
            summit = self._off_plateaus(summit, is_cold=not is_warm and not attempt)
            ledger.stage = "refine"
            peak = refined(setting, summit)
            self._adopt(peak)
            ledger.stage = "probe"
            higher, result = self._tested(peak)
            if higher is None:
                is_alone = result.status == "converged" and not is_confirmed
                return replace(result, status="unconfirmed") if is_alone else result
            gain = higher.height - result.height
            if ledger.spent > setting.overdraft:
                if gain < OUT_OF_THE_RUNNING:
                    break
                setting.budget += setting.budget / 2
            summit = self._climbed([higher])
        return replace(result, status="rising", promise=max(gain, result.promise))

    def _climbed(self, starts: list[Summit], *to_beat: Summit) -> Summit:
        self._ledger.stage = "climb"
        return Race(self._setting, to_beat).climb(starts) or starts[0]

    def _off_plateaus(self, summit: Summit, *, is_cold: bool) -> Summit:
        """Far probes are as good with few particles, so they come before the last stage."""
        far_probes = (scans.recalled, scans.sweep) if is_cold else ()
        for _ in range(_MAX_ATTEMPTS):
            self._ledger.stage = "probe"
            if found := scans.scan(self._setting, summit):
                summit = self._climbed([found])
                continue
            other = summit
            for starts in [f(self._setting, summit) for f in far_probes]:
                other = self._climbed(starts, other)
            if other.height <= summit.height + NEGLIGIBLE + summit.noise:
                break
            summit = other
        return summit

    def _tested(self, peak: Peak) -> tuple[Summit | None, SearchResult]:
        """Higher ground, if fresh values show any; and the result if they do not."""
        setting, limits = self._setting, self._setting.effort
        peak = walked(setting, peak)
        summit, sides, level = probes.edges(setting, peak)
        if summit.height > peak.summit.height + OUT_OF_THE_RUNNING:
            # The way to so much higher an edge may lead over a higher top still.
            higher = foothold(setting, summit.point, summit.height, limits.least)
            return higher, self.result("rising")
        peak = self._adopt(replace(peak, summit=summit, held=(sides != 0) | level))
        rough = limits.lowered(summit, limits.for_noise(_PROBE_NOISE, summit))
        near, drops = probes.outskirts(setting, peak, rough)
        finds = [near, scans.beyond(setting, rough, level)]
        rivals = rivals_of(setting, peak, rough, self._race.summits)
        for rival in rivals[:1]:
            finds.append(probes.higher(setting, rough, rival.point[None], np.array([rival.height])))
        # The gain decides whether a spent search goes on, so a small one must not hide a large one.
        found = max(filter(None, finds), key=lambda find: find.height, default=None)
        status: Status = "cliff" if peak.at_cliff else "rising" if peak.is_rising else "converged"
        undetermined = peak.undetermined | (drops < probes.LEVEL)
        result = replace(self.result(status), edges=sides, undetermined=undetermined, rivals=rivals)
        ridges = ridges_of(setting, peak, level, drops < probes.LEVEL)
        return found, replace(result, lopsided=(drops < _LOPSIDED) & ~undetermined, ridges=ridges)

    def _adopt(self, peak: Peak) -> Peak:
        self._peak = peak
        self._ledger.believe(peak.summit.point, peak.summit.height)
        return peak

    def result(self, status: Status) -> SearchResult:
        setting, peak = self._setting, self._peak
        frame = foothold(setting, setting.region.middle, -np.inf, setting.effort.least).frame
        result = bare_result(status, self._ledger, frame, setting.effort.least)
        if peak is None:
            return result
        return replace(
            result,
            covariance=peak.natural(),
            sandwich=peak.natural(peak.products),
            error_covariance=peak.natural(peak.slope_covariance),
            frame=peak.summit.frame,
            undetermined=peak.undetermined,
            curvature_error=peak.curvature_error,
            effort=peak.summit.effort,
            noise=peak.summit.noise,
            regret=peak.regret,
            promise=peak.promise,
        )
