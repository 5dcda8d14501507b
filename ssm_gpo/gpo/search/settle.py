"""Refine the winning summit, put the result to the test, and go on from anything higher."""

from dataclasses import replace

import numpy as np

from ssm_gpo.gpo.result import Rival, SearchResult, Status, bare_result
from ssm_gpo.gpo.search.climb import Climb
from ssm_gpo.gpo.search.contest import ABOUT_EQUAL, DISTINCT, Verdict, differing
from ssm_gpo.gpo.search.explore import foothold
from ssm_gpo.gpo.search.peak import Peak
from ssm_gpo.gpo.search.probes import find_edges, least_drops, scan, slack
from ssm_gpo.gpo.search.refine import Refinement
from ssm_gpo.gpo.search.ridge import NARROW, follow_ridge
from ssm_gpo.gpo.search.setting import Setting, Summit

MAX_ATTEMPTS = 4
LEVEL, LOPSIDED = 0.2, 0.7
"""Falls at three standard errors below which a side is flat, or an interval too short."""


class Settlement:
    """The last stages of a search, and the best peak so far in case they are cut short."""

    def __init__(self, setting: Setting, tolerance: float) -> None:
        self.setting, self.ledger, self.tolerance = setting, setting.ledger, tolerance
        self.peak: Peak | None = None
        self.lopsided = self.on_ridge = np.zeros(setting.n_dims, bool)
        self.was_walked = False

    def run(self, verdict: Verdict) -> SearchResult:
        self.on_ridge, self.was_walked = verdict.on_ridge, verdict.was_walked
        peak = self._settle(verdict.winner)
        self.ledger.stage = "probe"
        wide = np.diag(peak.covariance) > 1.5**2
        summit, edges, level = find_edges(self.setting, peak.summit, peak.undetermined | wide)
        undetermined = peak.undetermined | level | (edges != 0)
        if edges.any() and not undetermined.all():
            # A scale at zero switches a term off, and with it whatever else is in that term.
            inside = peak.covariance * np.outer(~undetermined, ~undetermined)
            undetermined |= least_drops(self.setting, summit, inside, undetermined) < LEVEL
        self._adopt(replace(peak, summit=summit, undetermined=undetermined))
        rivals = [
            Rival(other.point, other.height, differs)
            for other in verdict.rivals
            if other.height > summit.height - ABOUT_EQUAL
            and peak.summit.distance(other.point) > DISTINCT
            and (differs := differing(peak.summit, other) & ~undetermined).any()
        ]
        status: Status = "cliff" if peak.at_cliff else "converged" if peak.settled else "unsettled"
        lopsided = self.lopsided & ~undetermined
        return replace(self.result(status), edges=edges, lopsided=lopsided, rivals=rivals)

    def _settle(self, summit: Summit) -> Peak:
        for _ in range(MAX_ATTEMPTS):
            peak, higher = self._test(self._refine(summit))
            if higher is None and not peak.settled and peak.summit.height > summit.height + 1:
                higher = peak.summit
            if higher is None:
                return peak
            self.ledger.stage = "climb"
            climb = Climb(self.setting, higher)
            climb.run(lambda _: False)
            summit = climb.summit()
            if summit.height + 2 * min(summit.noise, 1.0) < peak.summit.height:
                summit = peak.summit
            elif summit.height > peak.summit.height + 0.5:
                self.on_ridge, self.was_walked = np.zeros_like(self.on_ridge), False
        return replace(peak, settled=False)

    def _refine(self, summit: Summit) -> Peak:
        def watch(peak: Peak) -> bool:
            self._adopt(peak)
            is_narrow = bool(peak.summit.inflation().max() > NARROW)
            return is_narrow and not (self.was_walked or peak.settled)

        self.ledger.stage = "refine"
        peak = Refinement(self.setting, summit, self.tolerance, self.on_ridge).run(watch)
        if watch(peak):  # It is creeping along a ridge, which a walk covers in a few steps.
            ridge, self.was_walked = follow_ridge(self.setting, peak.summit), True
            if ridge is not None and ridge.is_open:
                self.on_ridge = self.on_ridge | ridge.moving()
            return self._refine(peak.summit if ridge is None else ridge.top(peak.summit))
        if self.on_ridge.any() and peak.summit.height > summit.height + 0.5 + 2 * summit.noise:
            self.on_ridge = np.zeros_like(self.on_ridge)  # What looked level was a slope.
            return self._refine(peak.summit)
        return peak

    def _test(self, peak: Peak) -> tuple[Peak, Summit | None]:
        """The peak as points far from it correct it, and a higher foothold if they find one."""
        self.ledger.stage = "probe"
        drops = least_drops(self.setting, peak.summit, peak.covariance, peak.undetermined)
        peak = replace(peak, undetermined=peak.undetermined | (drops < LEVEL))
        self.lopsided = drops < LOPSIDED
        suspects = peak.undetermined & slack(self.setting, peak.summit)
        higher = self._overlooked(peak.summit) or scan(self.setting, peak.summit, suspects)
        if higher is not None or not peak.summit.noise or peak.undetermined.any():
            return peak, higher
        # Noise needs a wide design, which mistakes a bend for curvature; a walk does not.
        ridge = follow_ridge(self.setting, peak.summit, narrowness=7.0)
        if ridge is None:
            return peak, None
        if ridge.is_open:
            return replace(peak, undetermined=ridge.moving()), None
        top = ridge.top(peak.summit)
        is_higher = top.height > peak.summit.height + 0.2 + 2 * ridge.noise
        return replace(peak, covariance=ridge.widened(peak.covariance)), top if is_higher else None

    def _adopt(self, peak: Peak) -> None:
        self.peak = peak
        self.ledger.believe(peak.summit.point, peak.summit.height)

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
