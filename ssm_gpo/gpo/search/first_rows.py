"""Initial values, which only the first rows see. The noise of all the others hides their top.

So they climb on those rows alone, as in fixed-lag iterated filtering (Ionides and others 2006).
"""

from dataclasses import replace

import numpy as np

from ssm_gpo.gpo.ledger import Ledger
from ssm_gpo.gpo.search.climb import Climbs
from ssm_gpo.gpo.search.peak import NEGLIGIBLE, USELESS_ERROR, Peak
from ssm_gpo.gpo.search.refine import Refinement
from ssm_gpo.gpo.search.scores import LOOSE, QUIET
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array

# The most rows that count as the first, as a share; and the fewest.
_SHARE, _FEWEST_ROWS = 1 / 8, 4
# Those rows have little noise, so this share of the effort will do.
_EFFORT = 1 / 4
# In nats: a promise that ends the climb. It has at most so many rounds.
_TOLERANCE, _MAX_ROUNDS = 0.02, 10
# So few rows give a poor curvature, so the promise must be that small in this many rounds running.
_CONFIRMED = 2
# The share of the budget that the last stage needs to settle afresh.
_SECOND_TRY = 1 / 4


def refined(setting: Setting, summit: Summit) -> Peak:
    """The last stage, then the first rows; and both again if those rows spoilt the first try.

    Short of its top, an initial value's few rows are far from quadratic. The surrogate has one size
    for all such terms, so that costs every other coordinate its standard error.
    """
    rough = Refinement(setting, summit).run()
    peak, early = settle_first_rows(setting, rough), setting.region.early
    is_affordable = setting.overdraft - setting.ledger.spent > _SECOND_TRY * setting.budget
    if early is None or peak.summit.height < rough.summit.height + NEGLIGIBLE or not is_affordable:
        return peak
    if not (rough.curvature_error[~early & ~rough.undetermined] > USELESS_ERROR).any():
        return peak
    again = Refinement(setting, peak.summit).run()
    return settle_first_rows(setting, again) if again.loss < peak.loss else peak


def settle_first_rows(setting: Setting, peak: Peak) -> Peak:
    summit, early = peak.summit, setting.region.early
    if early is None or summit.noise < QUIET:
        return peak
    # For each coordinate, the information in all rows but the first few, in its own error.
    steps = np.linalg.inv(summit.frame) * summit.conditional_errors
    most = int(_SHARE * len(peak.scores))
    scaled = setting.ledger.weights.scaled(peak.scores.T).T
    passed = np.cumsum(np.square(scaled[:most] @ steps), axis=0)
    is_forgotten = np.diag(steps.T @ peak.products @ steps) - passed < LOOSE / 2
    chosen = np.flatnonzero(early & is_forgotten[-1:].any(axis=0))
    if not chosen.size:
        return peak
    n_rows = max(int(is_forgotten[:, chosen].argmax(axis=0).max()) + 1, _FEWEST_ROWS)

    def whole(points: Array) -> Array:
        full = np.tile(summit.point, (len(points), 1))
        full[:, chosen] = points
        return full

    def first_rows(points: Array, effort: int) -> Array:
        return setting.ledger.rows(whole(points), effort)[:, :n_rows]

    ledger = Ledger(first_rows, len(chosen), setting.ledger.max_evals, None)
    own = replace(setting, ledger=ledger, region=setting.region.part(chosen))
    effort, frame = (
        setting.effort.scaled(summit.effort, _EFFORT),
        np.diag(summit.conditional_errors[chosen]),
    )
    climbs = Climbs(own, [Summit(summit.point[chosen], -np.inf, frame / 2, effort, 0.0)])
    tolerances, n_done = np.array([_TOLERANCE]), 0
    for _ in range(_MAX_ROUNDS):
        climbs.advance(tolerances)
        n_done = n_done + 1 if climbs.are_done(tolerances)[0] else 0
        if n_done == _CONFIRMED:
            break
    ends = np.array([summit.point[chosen], climbs.points[0]])
    before, after = ledger.evaluate(ends, summit.effort)
    if not after > before:
        return peak
    moved = replace(summit, point=whole(ends)[1], height=summit.height + after - before)
    return replace(peak, summit=moved)
