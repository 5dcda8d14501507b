"""Lines right across the region, which lead off a plateau or a ripple that a climb cannot leave."""

from dataclasses import replace

import numpy as np

from ssm_gpo.gpo.search.probes import PLAIN, along, higher
from ssm_gpo.gpo.search.setting import Setting, Summit, foothold
from ssm_gpo.gpo.surrogate import Array, Flags

# In reaches: the standard error from which a coordinate is slack, or loose enough to be suspected.
SLACK, LOOSELY_HELD = 0.6, 0.25
# A scan's spacing in reaches, and its most points.
_SPACING, _MOST_POINTS = 1.5, 12
# If all is level, the scale that matters may be these many units of a logarithm further out. A
# coordinate with no natural unit is tried at strides that grow by this factor, so many times.
_FAR_OUT, _STRIDE, _STRIDES = np.arange(4.0, 25.0, 2.5), 8.0, 13
# So many of the best points of a rough scan are run again in earnest.
_SHORTLIST = 3
# In widths of the region: how far from its middle a coordinate may have run off.
_RUN_OFF = 0.25
# In nats: a change that shows that a coordinate matters.
_MATTERS = 0.5
# In conditional standard errors: where a ripple is looked for, and the spacing of its sweep. On a
# ripple the fall there is under this share of the quadratic's.
_RIPPLE_DISTANCE, _RIPPLE_SPACING, _RIPPLE_SHARE, _SWEEP_POINTS = 10.0, 1.5, 0.3, 400
# Errors that are too small mimic that. But this share of the region's width from a ripple, the fall
# is still under these nats.
_RIPPLE_CONFIRMED, _SHALLOW = 0.25, 60.0
# The share of the evaluations left that a sweep may take, since it can still be a false alarm.
_SWEEP_SHARE = 1 / 3
# In spacings of a sweep: the first frame of a climb from its dip, along the swept coordinate.
_HELD = 0.1


def scan(setting: Setting, summit: Summit, looseness: float = SLACK) -> Summit | None:
    """A higher foothold, if there is one along a coordinate that the data hold loosely.

    A log or a logit stretches the neighbourhood of a bound into an endless plain, and a floor under
    a row's density makes another. A local method sees no slope on either.
    """
    region, here, reach = setting.region, summit.point, setting.reach(summit.point)
    is_out = region.warped & (np.abs(here - region.middle) > region.width / 2)
    marginal = np.linalg.norm(summit.frame, axis=1)
    errors = np.where(is_out | (looseness < SLACK), marginal, summit.conditional_errors)
    scales, lines = setting.scales.copy(), dict[int, Array]()
    for index in np.flatnonzero(errors > looseness * reach).tolist():
        spacing = _SPACING * reach[index]
        low = min(here[index], region.lower[index] - spacing)
        high = max(here[index], region.upper[index] + spacing)
        grid = np.linspace(low, high, min(int((high - low) / spacing) + 1, _MOST_POINTS))
        lines[index] = along(here, index, grid[np.abs(grid - here[index]) > spacing / 2])
    if not lines:
        return None
    points, rough = np.vstack(list(lines.values())), _roughly(setting, summit)
    found = [(points, setting.ledger.evaluate(points, rough.effort))]
    ends = np.cumsum([len(line) for line in lines.values()])[:-1]
    for index, values in zip(lines, np.split(found[0][1], ends), strict=True):
        if _is_level(rough, values):
            found.append(_further(setting, rough, index))
    points, values = map(np.concatenate, zip(*found, strict=True))
    if rough.effort < summit.effort:
        points = points[np.argsort(-values)[:_SHORTLIST]]
        values = setting.ledger.evaluate(points, summit.effort)
    best = higher(setting, summit, points, values)
    if (setting.scales > _STRIDE * scales).any():
        start = best or summit
        return foothold(setting, start.point, start.height, start.effort)
    return best


def beyond(setting: Setting, summit: Summit, level: Flags) -> Summit | None:
    """The same far outside the region, for coordinates that the last stage has left level.

    A climb's noisy frame may not have shown that they are slack.
    """
    if not level.any():
        return None
    found = [_further(setting, summit, index) for index in np.flatnonzero(level).tolist()]
    return higher(setting, summit, *map(np.concatenate, zip(*found, strict=True)))


def recalled(setting: Setting, summit: Summit) -> list[Summit]:
    """A start with the slack logs and logits put back in the middle, if one of them has run off.

    The way back from a plain often bends, so no scan finds it.
    """
    region, errors = setting.region, np.linalg.norm(summit.frame, axis=1)
    is_slack = region.warped & (errors > LOOSELY_HELD)
    is_far = np.abs(summit.point - region.middle) > _RUN_OFF * region.width
    if not (is_slack & is_far & (errors > SLACK)).any():
        return []
    point = np.where(is_slack & is_far, region.middle, summit.point)
    return [foothold(setting, point, -np.inf, setting.effort.least)]


def _roughly(setting: Setting, summit: Summit) -> Summit:
    """Most far points are far lower, which a cheap run shows as well as a dear one."""
    return setting.effort.lowered(summit, setting.slight_effort)


def _is_level(summit: Summit, values: Array) -> bool:
    return bool(np.all(np.abs(values - summit.height) < _MATTERS + PLAIN * summit.noise))


def _further(setting: Setting, summit: Summit, index: int) -> tuple[Array, Array]:
    """Far outside the region. The stride at which the function changes is kept as the scale."""
    region, here, ledger = setting.region, summit.point, setting.ledger
    if region.warped[index]:
        low, high = min(here[index], region.lower[index]), max(here[index], region.upper[index])
        points = along(here, index, np.concatenate([low - _FAR_OUT, high + _FAR_OUT]))
        return points, ledger.evaluate(points, summit.effort)
    for length in setting.scales[index] * _STRIDE ** np.arange(_STRIDES):
        points = along(here, index, here[index] + np.array([-length, length]))
        values = ledger.evaluate(points, summit.effort)
        if not _is_level(summit, values):
            setting.scales[index] = length
            break
    return points, values


def sweep(setting: Setting, summit: Summit) -> list[Summit]:
    """Finely along each coordinate on which the summit is only a ripple, as a frequency's are.

    The lowest point is a start too, since the right frequency at the wrong phase fits worst of all.
    """
    region, errors, summit = setting.region, summit.conditional_errors, _roughly(setting, summit)

    def falls(indices: Array, distances: Array) -> Array:
        offsets = np.diag(distances)[indices]
        points = summit.point + np.vstack([offsets, -offsets])
        return summit.height - setting.ledger.evaluate(points, summit.effort).reshape(2, -1).min(0)

    rippled, starts = np.flatnonzero(2 * _RIPPLE_DISTANCE * errors < region.width), []
    near = falls(rippled, _RIPPLE_DISTANCE * errors)
    rippled = rippled[near < _RIPPLE_SHARE * _RIPPLE_DISTANCE**2 / 2]
    rippled = rippled[falls(rippled, _RIPPLE_CONFIRMED * region.width) < _SHALLOW]
    room = _SWEEP_SHARE * (setting.ledger.max_evals - setting.ledger.count)
    most = int(np.clip(room / max(len(rippled), 1), 1, _SWEEP_POINTS))
    for index in rippled.tolist():
        # A faint ripple is wide, but the peak may be as narrow as the rows can resolve.
        count = int(region.width[index] / (_RIPPLE_SPACING * errors[index]))
        count = min(max(count, setting.ledger.n_rows), most)
        shares = (np.arange(count) + setting.rng.random()) / count
        points = along(summit.point, index, region.quantiles(shares[:, None])[:, index])
        values = setting.ledger.evaluate(points, summit.effort)
        values[summit.fall(points) < _RIPPLE_DISTANCE] = np.median(values)
        ranked = [i for i in np.argsort(values) if values[i] > -np.inf]
        # The other coordinates must turn before a climb steps out of a dip.
        lengths = setting.reach(summit.point) / 2
        lengths[index] = _HELD * region.width[index] / count
        for i, frame in zip(
            ranked[:1] + ranked[-1:], (np.diag(lengths), summit.frame), strict=False
        ):
            starts.append(replace(summit, point=points[i], height=values[i], frame=frame))
    return starts
