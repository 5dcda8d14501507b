"""Fresh values far from a summit, which tell it from a shoulder or an edge.

Each function gives a higher foothold if it finds one.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.ledger import totals
from ssm_gpo.gpo.search.local_surrogate import OutskirtsSurrogate
from ssm_gpo.gpo.search.peak import USELESS_ERROR, Peak
from ssm_gpo.gpo.search.scores import LOOSE, bends, bias
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array

# In nats: a gain that is worth another climb, beyond what noise explains.
_WORTH_A_CLIMB = 0.03
# Runs that settle a doubtful value.
_REPEATS = 3
# In deviations of the noise: a gain that those runs must show, and one that needs none of them.
_SURE, PLAIN = 1.5, 5.0
# In standard errors: where each coordinate is tried. A normal shape has fallen by 4.5 there.
_OUT = 3.0
# In nats, there: a side that has fallen less is level, and one that has fallen more surely is not.
LEVEL, _FALLEN = 0.2, 1.5
# A log or a logit this far past both the point and the region stands for its edge.
_BEYOND = 6.0
# A standard error, of a log or a logit, from which an edge is within two of them.
NEAR_EDGE = 0.5
# In nats: an edge that is lower by more is not as high, however noisy the runs.
_TIE = 0.5


def higher(setting: Setting, summit: Summit, points: Array, values: Array) -> Summit | None:
    """The best of these values at the summit's effort, if fresh runs confirm that it is higher."""
    if not len(values):
        return None
    point, value = points[values.argmax()], float(values.max()) + bias(summit.noise)
    gain, margin = value - summit.height, _WORTH_A_CLIMB + _SURE * summit.noise
    if _WORTH_A_CLIMB + summit.noise < gain < _WORTH_A_CLIMB + PLAIN * summit.noise:
        gain = mean_height(setting, summit, point) - mean_height(setting, summit, summit.point)
    return replace(summit, point=point, height=summit.height + gain) if gain > margin else None


def repeated(setting: Setting, summit: Summit, point: Array) -> Array:
    return setting.ledger.rows(np.tile(point, (_REPEATS if summit.noise else 1, 1)), summit.effort)


def mean_height(setting: Setting, summit: Summit, point: Array) -> float:
    return float(totals(repeated(setting, summit, point)).mean() + bias(summit.noise))


def along(point: Array, index: int, positions: Array) -> Array:
    points = np.tile(point, (len(positions), 1))
    points[:, index] = positions
    return points


def outskirts(setting: Setting, peak: Peak, summit: Summit) -> tuple[Summit | None, Array]:
    """Each coordinate three standard errors out, with the others following; then where expected
    improvement is greatest. It returns too each coordinate's fall on the side where that is less.

    `summit` is the peak's, at the effort for these runs.
    """
    ledger, frame, inverse = setting.ledger, summit.frame, peak.inverse()[0]
    chosen, drops = np.flatnonzero(~peak.undetermined), np.full(setting.n_dims, np.inf)
    if not chosen.size:
        return None, drops
    lines = _OUT * frame[chosen] @ inverse / np.sqrt(np.diag(peak.natural())[chosen, None])
    steps = np.vstack([lines, -lines])
    rows = ledger.rows(summit.point + np.vstack([steps, 0 * steps[:1]]) @ frame.T, summit.effort)
    values = totals(rows)
    # A side that has fallen much too far may only have left a ridge that bends.
    is_off = np.isfinite(values[:-1] + values[-1]) & (summit.height - values[:-1] > _OUT**2)
    values = values[:-1]
    if is_off.any():
        changes = rows[:-1][is_off] - rows[-1] - steps[is_off] @ peak.scores.T
        shifts = bends(peak.scores, changes, ledger.weights)
        directions = (frame[chosen] @ inverse)[np.flatnonzero(is_off) % len(chosen)]
        own = frame[chosen][np.flatnonzero(is_off) % len(chosen)]
        shifts -= directions * ((shifts * own).sum(1) / (directions * own).sum(1))[:, None]
        steps[is_off] -= shifts
        again = ledger.evaluate(summit.point + steps[is_off] @ frame.T, summit.effort)
        values[is_off] = again
    falls = summit.height - bias(summit.noise) - values
    for index in np.flatnonzero(falls < _FALLEN) if summit.noise else ():
        falls[index] = summit.height - mean_height(
            setting, summit, summit.point + frame @ steps[index]
        )
    drops[chosen] = _unless_overshot(setting, summit, steps, falls).reshape(2, -1).min(axis=0)

    curvatures, axes = np.linalg.eigh(peak.information)
    whiten = axes * np.sqrt(np.maximum(curvatures, LOOSE))
    seen = np.vstack([steps @ whiten, 0 * steps[:1]])
    surrogate = OutskirtsSurrogate(seen, np.append(falls, 0.0), summit.noise, _OUT)
    box = _OUT * np.eye(setting.n_dims)
    hope = np.linalg.solve(whiten.T, setting.optimizer.ask_within(surrogate, 0 * box[0], box))
    points = summit.point + np.vstack([steps, hope]) @ frame.T
    values = np.append(
        summit.height - bias(summit.noise) - falls, ledger.evaluate(points[-1:], summit.effort)
    )
    return higher(setting, summit, points, values), drops


def _unless_overshot(setting: Setting, summit: Summit, steps: Array, falls: Array) -> Array:
    """Noise can leave an estimate so far from the top that a point beyond the top is as high.

    That side is not level: twice as far out it has fallen, as the opposite side has.
    """
    falls, opposite = falls.copy(), np.roll(falls, len(falls) // 2)
    for index in np.flatnonzero((falls < LEVEL) & (opposite > _FALLEN)) if summit.noise else ():
        further = mean_height(setting, summit, summit.point + 2 * summit.frame @ steps[index])
        falls[index] = LEVEL if summit.height - further > _FALLEN else falls[index]
    return falls


def edges(setting: Setting, peak: Peak) -> tuple[Summit, NDArray[np.int64], NDArray[np.bool_]]:
    """Find the loose coordinates for which an edge is as high as the summit, and move them to it.

    It returns the summit, each coordinate's edge (-1 lower, 1 upper, 0 none), and the coordinates
    for which both edges are as high.
    """
    region, summit = setting.region, peak.summit
    sides, level = np.zeros(setting.n_dims, int), np.zeros(setting.n_dims, bool)
    covariance, point = peak.natural(), summit.point.copy()
    suspects = region.warped & (peak.undetermined | (np.diag(covariance) > NEAR_EDGE**2))
    # Where the last stage has measured a top short of the edge, it knows more than a few runs do.
    is_vague = peak.undetermined | (peak.curvature_error > USELESS_ERROR)
    doubt = min(_OUT * summit.noise / np.sqrt(_REPEATS), _TIE)
    # Runs that cannot tell a tie from a loss would put the estimate on an edge by chance.
    suspects &= summit.noise / np.sqrt(_REPEATS) < _TIE
    for index in np.flatnonzero(suspects).tolist():
        least = summit.height - _WORTH_A_CLIMB - doubt * is_vague[index]
        lowest, highest = region.lower[index], region.upper[index]
        ends = [min(point[index], lowest) - _BEYOND, max(point[index], highest) + _BEYOND]
        points = along(summit.point, index, np.array(ends))
        if not peak.undetermined[index]:
            # On the natural scale, the whole way to an edge is as far as one unit is from here.
            points += np.outer([-1, 1], covariance[index] / covariance[index, index])
        heights = setting.ledger.evaluate(points, summit.effort) + bias(summit.noise)
        for side in np.flatnonzero(np.abs(heights - least) < _OUT * summit.noise):
            heights[side] = mean_height(setting, summit, points[side])
        level[index] = (heights > least).all()
        if (heights > least).sum() == 1:
            sides[index] = -1 if heights[0] > least else 1
            point += points[heights.argmax()] - summit.point
    # Edges that are each as high need not be so together, and then the estimate stays.
    height = mean_height(setting, summit, point) if sides.any() else -np.inf
    if height > summit.height - summit.noise:
        summit = replace(
            summit, point=point, height=max(summit.height, height - _OUT * summit.noise)
        )
    return summit, sides, level
