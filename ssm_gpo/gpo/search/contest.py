"""Decide between summits of about equal height: the same one, rival maxima, or a ridge."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.search.climb import Climb
from ssm_gpo.gpo.search.probes import between
from ssm_gpo.gpo.search.refine import Refinement
from ssm_gpo.gpo.search.rivals import Basin
from ssm_gpo.gpo.search.setting import Setting, Summit

ABOUT_EQUAL = 1.0
"""A second maximum within this many nats of the first is a rival."""
MAX_CONTENDERS = 4
DISTINCT = 2.5


@dataclass
class Verdict:
    """The highest summit, its rivals, and the coordinates that change along a ridge through it."""

    winner: Summit
    on_ridge: NDArray[np.bool_]
    was_walked: bool
    rivals: list[Summit] = field(default_factory=list)


def differing(summit: Summit, other: Summit) -> NDArray[np.bool_]:
    """The coordinates that account for the distance between two summits."""
    gaps = np.abs(other.point - summit.point) / np.linalg.norm(summit.frame, axis=1)
    return gaps > min(1.5, gaps.max() / 4)


def judge(setting: Setting, basins: list[Basin]) -> Verdict:
    """Compare the highest of `basins`, which come highest first, with more care."""
    best = basins[0].summit
    close = [
        basin
        for basin in basins[:MAX_CONTENDERS]
        if best.height - basin.summit.height
        < ABOUT_EQUAL + 0.5 + 2 * min(np.hypot(basin.summit.noise, best.noise), 3.0)
    ]
    if len(close) > 1:
        close = [replace(basin, summit=_sharpen(setting, basin)) for basin in close]
        close.sort(key=lambda basin: -basin.summit.height)
    (winner, *others), ridge = (basin.summit for basin in close), close[0].ridge
    on_ridge = ridge.moving() if ridge and ridge.is_open else np.zeros(setting.n_dims, bool)
    verdict = Verdict(winner, on_ridge, was_walked=ridge is not None)
    for other in others:
        gap, error = winner.height - other.height, np.hypot(winner.noise, other.noise)
        known = [winner, *verdict.rivals]
        if gap > ABOUT_EQUAL or any(each.distance(other.point) < DISTINCT for each in known):
            continue
        path = between(setting, other, winner, [0.2, 0.35, 0.5, 0.65, 0.8])
        no_valley = np.sort(path)[:2].mean() > other.height - 0.05 - 2.5 * other.noise
        if gap < 0.05 + error and (no_valley or _ridge_between(setting, winner, other, path[2])):
            verdict.on_ridge = verdict.on_ridge | differing(winner, other)
        elif not no_valley:
            verdict.rivals.append(other)
    return verdict


def _sharpen(setting: Setting, basin: Basin) -> Summit:
    """The summit with its height known to about a tenth of a nat."""
    if basin.ridge is not None:
        return basin.summit
    peak = Refinement(setting, basin.summit).run(
        lambda peak: peak.settled and peak.summit.noise < 0.3, max_rounds=4
    )
    return peak.summit


def _ridge_between(setting: Setting, first: Summit, second: Summit, height: float) -> bool:
    """Whether a climb from halfway reaches the same height somewhere new, as on a bent ridge."""
    if not np.isfinite(height):
        return False
    halfway = (first.point + second.point) / 2
    climb = Climb(setting, replace(first, point=halfway, height=float(height)))
    level = second.height - 0.1 - 2 * first.noise
    climb.run(lambda climb: climb.height > level)
    gaps = [np.linalg.norm((climb.point - end.point) / setting.scales) for end in (first, second)]
    return bool(climb.height > level - 0.2 and min(gaps) > max(gaps) / 3)
