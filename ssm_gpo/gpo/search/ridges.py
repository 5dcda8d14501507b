"""Points along a flat ridge that fit as well as the estimate. What is equal at all is determined.

A ridge may bend, so a straight step leaves it. The rows show by how much: on the ridge they are
what they were at the estimate, and regression on their slopes leads back there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ssm_gpo.gpo.geometry import projection_across
from ssm_gpo.gpo.ledger import Objective
from ssm_gpo.gpo.result import Ridges
from ssm_gpo.gpo.search.peak import Peak
from ssm_gpo.gpo.search.probes import mean_height
from ssm_gpo.gpo.search.scores import LOOSE
from ssm_gpo.gpo.search.setting import Setting
from ssm_gpo.gpo.surrogate import Array, Flags
from ssm_gpo.gpo.weights import has_enough_rows

# The lengths of a step that are tried in turn, and the corrections that each may take.
_LENGTHS, _CORRECTIONS = 4.0 ** -np.arange(5), 6
# Those for a curvature that is in doubt. A shorter step's fall is lost in noise.
_TESTING_LENGTHS = np.array([2.0, 1.0])
# The noise up to which the fall of two nats, over the first of those, can be told from none.
_MOST_NOISE = 0.8
# Every end is held against the centre, so with noise that is the mean of so many runs.
_CENTRE_RUNS = 4
# Outer products below this see a direction only faintly, as when its one row is off its top.
_FAINT = 1 / 3
# In standard errors: a correction that is small enough, beside what noise adds to it.
_ON_THE_RIDGE = 0.1
# In nats, beside noise: how much lower than the estimate such a point may be.
_AS_HIGH, _DEVIATIONS = 1.0, 4.0


class _Walk(NamedTuple):
    """For each direction and then its opposite. A length is zero if none could be followed.

    `misfits` is the sum of squares by which the rows there differ from the estimate's, and `falls`
    is how much lower their total is.
    """

    ends: Array
    lengths: Array
    misfits: Array
    falls: Array


def walked(setting: Setting, peak: Peak) -> Peak:
    """With the curvature that a walk finds, along any direction that no row's slope sees.

    Beside the crest of a ridge that bends, the totals show a curvature that is not there. The
    slopes do not see that direction, but nor do they a parameter that one row decides.
    """
    summit, (n_rows, size) = peak.summit, peak.scores.shape
    if not (0 < summit.noise < _MOST_NOISE and has_enough_rows(n_rows, size)):
        return peak
    # At a top the slopes sum to zero. A design that has left a ridge shifts them all alike.
    total, count = peak.scores.sum(axis=0), setting.ledger.weights.total(n_rows)
    products, axes = np.linalg.eigh(peak.products - np.outer(total, total) / count)
    may_be_flat = products[0] < LOOSE
    if not may_be_flat and setting.ledger.spent > setting.overdraft:
        return peak
    is_seen = products >= (LOOSE if may_be_flat else _FAINT)
    unseen = axes[:, ~is_seen]
    curvatures, turn = np.linalg.eigh(unseen.T @ peak.information @ unseen)
    doubted, curvatures = (unseen @ turn)[:, curvatures >= LOOSE], curvatures[curvatures >= LOOSE]
    if not doubted.size:
        return peak
    reach = setting.reach(summit.point)
    projection = projection_across(summit.frame @ unseen, reach)
    across = projection @ summit.frame @ axes[:, is_seen]
    walk = _walk(
        setting.ledger.rows, peak, summit.frame @ doubted, across, _TESTING_LENGTHS, np.inf
    )
    lengths, misfits, falls = (x.reshape(2, -1) for x in walk[1:])
    claimed = curvatures * lengths**2 / 2
    # A true fall may lie in one row, or be spread so thinly that only the total shows it. Noise
    # can mimic the second, so that is run again.
    is_level = misfits - (1 + 1 / _CENTRE_RUNS) * summit.noise**2 < claimed**2 / 2
    is_level &= may_be_flat & (lengths > 0)
    least = np.maximum(claimed / 3, np.sqrt(2) * summit.noise)
    if (is_unsure := is_level & (falls > least)).any():
        heights = [mean_height(setting, summit, x) for x in walk.ends[is_unsure.ravel()]]
        falls[is_unsure] = mean_height(setting, summit, summit.point) - np.array(heights)
    is_lost = may_be_flat & (lengths.max(axis=0) < _TESTING_LENGTHS[0])
    is_flat = (is_level & (falls < least)).any(axis=0) | is_lost
    excess = (falls - claimed).sum(axis=0)
    # The noise of two ends, and twice that of the centre, at two deviations.
    doubt = 2 * np.sqrt(2 + 4 / _CENTRE_RUNS) * summit.noise
    is_other = lengths.all(axis=0) & (np.abs(excess) > doubt)
    changes = 2 * excess / np.where(is_other, np.square(lengths).sum(axis=0), np.inf)
    flat, information = doubted[:, is_flat], peak.information + doubted * changes @ doubted.T
    # The false curvature kept the frame short there, which would pass for a small error.
    spans = np.linalg.norm(summit.frame @ flat / reach[:, None], axis=0)
    frame = summit.frame + summit.frame @ flat * np.maximum(1 / spans - 1, 0.0) @ flat.T
    keep = np.eye(size) - flat @ flat.T
    return replace(peak, summit=replace(summit, frame=frame), information=keep @ information @ keep)


def ridges_of(setting: Setting, peak: Peak, level: Flags, shallow: Flags) -> Ridges | None:
    """A `level` coordinate has no effect by itself; a `shallow` one none if the others follow."""
    summit, (inverse, loose) = peak.summit, peak.inverse()
    if not (loose.size or level.any() or shallow.any()):
        return None
    frame, reach = summit.frame, setting.reach(summit.point)
    alone = np.linalg.solve(frame, np.diag(reach)[:, level])
    following = inverse @ frame[shallow].T / np.sqrt(np.diag(peak.natural())[shallow])
    directions = frame @ np.hstack([loose, alone, following])
    projection = projection_across(directions, reach)
    across = projection @ frame @ null_space(np.vstack([loose.T, following.T, frame[peak.held]]))

    def ends() -> tuple[Array, Array] | None:
        points, lengths, *_ = _walk(
            setting.ledger.objective, peak, directions, across, _LENGTHS, _AS_HIGH
        )
        is_followed = lengths.reshape(2, -1).any(axis=0).all()
        return (points[lengths > 0], lengths[lengths > 0]) if is_followed else None

    return Ridges(projection, ends)


def _walk(
    objective: Objective, peak: Peak, directions: Array, across: Array, lengths: Array, depth: float
) -> _Walk:
    """The directions are columns, as are the ways `across`, which are about one standard error.

    An end that is more than `depth` lower, beside noise, is tried again at the next length.
    """
    summit, effort, noise = peak.summit, peak.summit.effort, peak.summit.noise
    scores = (peak.scores - peak.scores.mean(axis=0)) @ np.linalg.solve(summit.frame, across)
    centre = objective(np.tile(summit.point, (_CENTRE_RUNS if noise else 1, 1)), effort).mean(0)
    steps, regression = np.vstack([directions.T, -directions.T]), np.linalg.pinv(scores)
    walk = _Walk(np.tile(summit.point, (len(steps), 1)), *np.zeros((3, len(steps))))
    from_noise = noise * np.linalg.norm(regression) / np.sqrt(2 * len(centre))
    for length in lengths:
        moving = np.flatnonzero(walk.lengths == 0)
        points = summit.point + length * steps[moving]
        for _ in range(_CORRECTIONS):
            if not moving.size:
                break
            changes = objective(points, effort) - centre
            shifts = np.nan_to_num(changes, neginf=0.0) @ regression.T
            points, heights = points - shifts @ across.T, changes.sum(axis=1)
            is_there = np.linalg.norm(shifts, axis=1) < _ON_THE_RIDGE + _DEVIATIONS * from_noise
            is_found = is_there & (heights > -depth - _DEVIATIONS * noise)
            found, left = moving[is_found], (changes - shifts @ scores.T)[is_found]
            walk.ends[found], walk.lengths[found] = points[is_found], length
            walk.misfits[found], walk.falls[found] = np.square(left).sum(axis=1), -left.sum(axis=1)
            is_open = ~is_there & np.isfinite(points).all(axis=1)
            moving, points = moving[is_open], points[is_open]
    return walk
