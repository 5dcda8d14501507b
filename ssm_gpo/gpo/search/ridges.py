"""Points along a flat ridge that fit as well as the estimate. What is equal at all is determined.

A ridge may bend, so a straight step leaves it. The rows show by how much: on the ridge they are
what they were at the estimate, and regression on their slopes leads back there.
"""

from functools import partial

import numpy as np
from scipy.linalg import null_space

from ssm_gpo.gpo.ledger import Objective
from ssm_gpo.gpo.result import Ridges
from ssm_gpo.gpo.search.peak import Peak
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array, Flags

# The lengths of a step that are tried in turn, and the corrections that each may take.
_LENGTHS, _CORRECTIONS = 4.0 ** -np.arange(5), 6
# In standard errors: a correction that is small enough, beside what noise adds to it.
_ON_THE_RIDGE = 0.1
# In nats, beside noise: how much lower than the estimate such a point may be.
_AS_HIGH, _DEVIATIONS = 1.0, 4.0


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
    return Ridges(projection, partial(_ends, setting.ledger.objective, summit, *ways))


def _ends(
    objective: Objective, summit: Summit, directions: Array, across: Array, scores: Array
) -> tuple[Array, Array] | None:
    """The directions are columns, and `scores` has each row's slopes along those `across`."""
    effort, noise = summit.effort, summit.noise
    (centre,) = objective(summit.point[None], effort)
    steps = np.vstack([directions.T, -directions.T])
    ends, lengths = np.tile(summit.point, (len(steps), 1)), np.zeros(len(steps))
    regression = np.linalg.pinv(scores)
    enough = _ON_THE_RIDGE + _DEVIATIONS * noise * np.linalg.norm(regression) / np.sqrt(
        2 * len(centre)
    )
    for length in _LENGTHS:
        moving = np.flatnonzero(lengths == 0)
        points = summit.point + length * steps[moving]
        for _ in range(_CORRECTIONS):
            if not moving.size:
                break
            changes = objective(points, effort) - centre
            shifts = np.nan_to_num(changes, neginf=0.0) @ regression.T
            points, heights = points - shifts @ across.T, changes.sum(axis=1)
            is_there = np.linalg.norm(shifts, axis=1) < enough
            is_found = is_there & (heights > -_AS_HIGH - _DEVIATIONS * noise)
            ends[moving[is_found]], lengths[moving[is_found]] = points[is_found], length
            is_open = ~is_there & np.isfinite(points).all(axis=1)
            moving, points = moving[is_open], points[is_open]
    is_followed = lengths.reshape(2, -1).any(axis=0).all()
    return (ends[lengths > 0], lengths[lengths > 0]) if is_followed else None
