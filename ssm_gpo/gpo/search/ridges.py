"""Points along a flat ridge that fit as well as the estimate. What is equal at all is determined.

A ridge may bend, so a straight step leaves it. The rows show by how much: on the ridge they are
what they were at the estimate, and regression on their slopes leads back there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ssm_gpo.gpo.ledger import Objective
from ssm_gpo.gpo.result import Ridges
from ssm_gpo.gpo.search.peak import Peak
from ssm_gpo.gpo.search.scores import LOOSE, QUIET, has_enough_rows
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array, Flags

# The lengths of a step that are tried in turn, and the corrections that each may take.
_LENGTHS, _CORRECTIONS = 4.0 ** -np.arange(5), 6
# Those for a curvature that is in doubt. A shorter step's fall is lost in noise.
_TESTING_LENGTHS = np.array([2.0, 1.0, 0.5])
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


def flattened(setting: Setting, peak: Peak) -> Peak:
    """Without the curvature of any direction along which no row changes.

    Beside the crest of a ridge that bends, the totals show a curvature that is not there. The
    rows' slopes show none, but nor do they for a parameter that one row decides. So it is walked.
    """
    summit, (n_rows, size) = peak.summit, peak.scores.shape
    if not (0 < summit.noise < QUIET and has_enough_rows(n_rows, size)):
        return peak
    products, axes = np.linalg.eigh(peak.products)
    unseen, across = axes[:, products < LOOSE], axes[:, products >= LOOSE]
    curvatures, turn = np.linalg.eigh(unseen.T @ peak.information @ unseen)
    doubted, curvatures = (unseen @ turn)[:, curvatures >= LOOSE], curvatures[curvatures >= LOOSE]
    if not doubted.size:
        return peak
    ways = summit.frame @ doubted, summit.frame @ across, peak.scores @ across
    walk = _walk(setting.ledger.rows, summit, *ways, _TESTING_LENGTHS)
    from_noise = 2 * summit.noise**2
    most = walk.misfits - from_noise * (1 - _DEVIATIONS * np.sqrt(2 / n_rows))
    claimed = np.tile(curvatures, 2) * walk.lengths**2 / 2
    # A true fall may lie in one row, or be spread so thinly that only the total shows it.
    is_level = (walk.lengths > 0) & (most < claimed**2 / 2) & (walk.falls < claimed / 3)
    flat = doubted[:, is_level.reshape(2, -1).any(axis=0)]
    keep = np.eye(size) - flat @ flat.T
    return replace(peak, information=keep @ peak.information @ keep) if flat.size else peak


def ridges_of(setting: Setting, peak: Peak, level: Flags, shallow: Flags) -> Ridges | None:
    """A `level` coordinate has no effect by itself; a `shallow` one none if the others follow."""
    summit, (inverse, loose) = peak.summit, peak.inverse()
    if not (loose.size or level.any() or shallow.any()):
        return None
    frame, reach = summit.frame, setting.reach(summit.point)
    alone = np.linalg.solve(frame, np.diag(reach)[:, level])
    following = inverse @ frame[shallow].T / np.sqrt(np.diag(peak.natural())[shallow])
    directions = frame @ np.hstack([loose, alone, following])
    across = null_space(np.vstack([loose.T, following.T, frame[peak.held]]))
    # Any way across a ridge is as good, but along the shortest its own direction matters least.
    along = directions @ np.linalg.pinv(directions / reach[:, None]) / reach
    projection = np.eye(len(frame)) - along
    ways = directions, projection @ frame @ across, peak.scores @ across

    def ends() -> tuple[Array, Array] | None:
        points, lengths, *_ = _walk(setting.ledger.objective, summit, *ways, _LENGTHS)
        is_followed = lengths.reshape(2, -1).any(axis=0).all()
        return (points[lengths > 0], lengths[lengths > 0]) if is_followed else None

    return Ridges(projection, ends)


def _walk(
    objective: Objective,
    summit: Summit,
    directions: Array,
    across: Array,
    scores: Array,
    lengths: Array,
) -> _Walk:
    """The directions are columns, and `scores` has each row's slopes along those `across`."""
    effort, noise = summit.effort, summit.noise
    (centre,) = objective(summit.point[None], effort)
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
            is_found = is_there & (heights > -_AS_HIGH - _DEVIATIONS * noise)
            found, left = moving[is_found], (changes - shifts @ scores.T)[is_found]
            walk.ends[found], walk.lengths[found] = points[is_found], length
            walk.misfits[found], walk.falls[found] = np.square(left).sum(axis=1), -left.sum(axis=1)
            is_open = ~is_there & np.isfinite(points).all(axis=1)
            moving, points = moving[is_open], points[is_open]
    return walk
