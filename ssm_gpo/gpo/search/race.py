"""Climbs side by side, and how many it takes to trust that the highest summit is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssm_gpo.gpo.search.climb import RUNS_AT_MOST_EFFORT, Climbs
from ssm_gpo.gpo.search.explore import first_starts, more_starts
from ssm_gpo.gpo.search.scans import LOOSELY_HELD, scan
from ssm_gpo.gpo.search.scores import LOUD
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.search.survey import survey
from ssm_gpo.gpo.surrogate import Array, Flags

# In nats: a climb ends when it promises less than this. The last stage is cheaper than
# further rounds from about half a standard error off in each coordinate.
_TOLERANCE, _TOLERANCE_PER_DIMENSION = 0.8, 0.125
# A climb ends too when it promises less than this share of the way to the highest.
_HOPELESS = 0.005
# In flanks: a leader that promises less than this has a frame that tells who is on its hill.
_NEARLY_THERE = 4.0
# In nats: no effort is spent on a rival that is this much lower.
OUT_OF_THE_RUNNING = 3.0
# In nats: summits that differ by less are as high as each other.
_SAME_HEIGHT = 0.05
# The starts that run at once, one more for so many dimensions, and the most in all.
_STARTS, _DIMENSIONS_PER_START, _MOST_STARTS = 2, 8, 6
# The share of the budget that may go into rivals, and that of `max_evals` that may not.
_RIVALS_SHARE = 1 / 3
# A climb at a slight effort costs little and may save the fit, so it goes on until this share.
_LAST_SHARE = 0.75
# The factor on the effort that halves the noise. Near the limit it only doubles.
_LEAP = 4


@dataclass
class _Hill:
    summit: Summit
    # The climbs from the region at large that ended here.
    arrivals: int


class Race:
    def __init__(self, setting: Setting, known: Sequence[Summit] = ()) -> None:
        self._setting, self._hills, self._n_climbs = setting, [_Hill(x, 0) for x in known], 0
        size = setting.n_dims
        self._tolerance = max(_TOLERANCE, _TOLERANCE_PER_DIMENSION * size)
        # In nats: within this fall of a summit is its hill. It is wide, since a climb ends some way
        # off, and the probes look there in any case.
        self._flank = 2 + size / 2

    @property
    def summits(self) -> list[Summit]:
        """Where the climbs ended, highest first."""
        return [hill.summit for hill in self._hills]

    @property
    def arrivals(self) -> int:
        """How many climbs got as high as the highest."""
        top = self._hills[0].summit
        level = top.height - (self._tolerance + 2 * top.noise)
        return sum(hill.arrivals for hill in self._hills if hill.summit.height > level)

    def explore(self, start: Array | None) -> bool:
        """It returns whether more than one lucky climb speaks for the highest summit."""
        setting, ledger = self._setting, self._setting.ledger
        ledger.stage = "global"
        starts = first_starts(setting, start, self._wanted())
        ledger.stage, self._n_climbs = "climb", len(starts)
        self.climb(starts)
        while (count := self._wanted()) > 0 and not self._is_spent():
            ledger.stage, self._n_climbs = "rivals", self._n_climbs + count
            self.climb(more_starts(setting, count, starts[0].effort))
        if not self._is_spent(_RIVALS_SHARE):
            ledger.stage = "survey"
            top = self.summits[0]
            # What the survey finds has been held against the whole region.
            if self.climb(survey(setting, self.summits, starts[0].effort)) is not top:
                return True
        return len(self._hills) == 1 or self.arrivals > 1

    def climb(self, starts: list[Summit]) -> Summit | None:
        """It returns the highest summit that is known then."""
        setting, climbs = self._setting, Climbs(self._setting, starts) if starts else None
        while climbs:
            top = max([climbs.heights.max(), *(hill.summit.height for hill in self._hills[:1])])
            tolerances = np.maximum(
                self._tolerance, _HOPELESS * np.nan_to_num(top - climbs.heights, posinf=0)
            )
            climbs.advance(tolerances)
            self._retire(climbs, climbs.are_done(tolerances))
            known = [*self.summits[:1], *([climbs.summit(0)] if climbs else [])]
            leader = max(known, key=lambda summit: summit.height)
            setting.ledger.believe(leader.point, leader.height)
            if climbs:
                self._choose_effort(climbs)
        return self._hills[0].summit if self._hills else None

    def _choose_effort(self, climbs: Climbs) -> None:
        """Once effort is dear, a leader must first show that it is not just on a plateau."""
        setting, leader = self._setting, climbs.summit(0)
        if climbs.are_blurred[0]:
            climbs.raise_effort(setting.effort.scaled(climbs.effort, _LEAP))
        elif climbs.want_effort[0] and (found := scan(setting, leader, LOOSELY_HELD)):
            climbs.move_leader(found)
        elif climbs.want_effort[0]:
            is_far = _LEAP * climbs.effort <= setting.affordable(RUNS_AT_MOST_EFFORT)
            factor = _LEAP if leader.noise > 2 * LOUD and is_far else 2
            climbs.raise_effort(setting.effort.scaled(climbs.effort, factor))

    def _retire(self, climbs: Climbs, are_done: Flags) -> None:
        """Put the highest first. One on a higher one's hill ends, as does a hopeless one."""
        order = np.argsort(-climbs.heights, kind="stable")
        climbs.keep(order)
        heights, want_effort, is_over = climbs.heights, climbs.want_effort, are_done[order]
        top = max([heights[0], *(hill.summit.height for hill in self._hills[:1])])
        is_dear = want_effort | (want_effort[0] & (climbs.noise > LOUD))
        is_over |= is_dear & (heights + climbs.noise < top - OUT_OF_THE_RUNNING)
        is_slight = climbs.effort <= self._setting.slight_effort
        is_over |= self._is_spent(_LAST_SHARE if is_slight else _RIVALS_SHARE) & (heights < top)
        is_running = np.ones(len(climbs), bool)

        def join(summit: Summit) -> int:
            """Noise blurs where a climb is, as well as how high."""
            is_near = summit.fall(climbs.points) < self._flank + 2 * climbs.noise
            joins = is_running & is_near & (heights < summit.height + climbs.noise + _SAME_HEIGHT)
            is_running[joins] = False
            return int(climbs.followers[joins].sum())

        for hill in self._hills:
            hill.arrivals += (
                join(hill.summit) if hill.summit.height + climbs.noise[-1] > heights[-1] else 0
            )
        for index in np.flatnonzero(is_over).tolist():
            if is_running[index]:
                self._hills.append(_Hill(climbs.summit(index), join(climbs.summit(index))))
        if is_running[0] and climbs.promises[0] < _NEARLY_THERE * self._flank:
            climbs.followers[0], is_running[0] = join(climbs.summit(0)), True
        self._hills.sort(key=lambda hill: -hill.summit.height)
        climbs.keep(is_running)

    def _is_spent(self, share: float = _LAST_SHARE) -> bool:
        setting, ledger = self._setting, self._setting.ledger
        limit = share * setting.budget
        return ledger.spent > limit or ledger.count > (1 - _RIVALS_SHARE) * ledger.max_evals

    def _wanted(self) -> int:
        """How many more climbs to start."""
        if self._hills and self.arrivals > 1:
            return 0
        at_once = _STARTS + self._setting.n_dims // _DIMENSIONS_PER_START
        return min(at_once, _MOST_STARTS - self._n_climbs)
