"""Climbs from several places, until the highest summit has been reached often enough."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ssm_gpo.gpo.search.climb import Climb
from ssm_gpo.gpo.search.explore import Survey, foothold
from ssm_gpo.gpo.search.probes import between, near_edge, scan, slack, sweep
from ssm_gpo.gpo.search.ridge import Ridge, follow_ridge
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array

MAX_CLIMBS = 12
MAX_ESCAPES = 4
MANY = 6
LOOSE = 0.55
"""A log or a logit with a standard error above this is only loosely held by the data."""
BUDGET_SHARE = 0.5
"""No new climb starts once this share of the evaluations is spent: the rest is for refining."""


@dataclass
class Basin:
    summit: Summit
    visits: int = 1
    ridge: Ridge | None = None


class Landscape:
    """The summits found so far, highest first."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.basins: list[Basin] = []
        self.starts: list[Array] = []
        self._joined: Basin | None = None

    @property
    def best(self) -> Summit:
        return self.basins[0].summit

    @property
    def confirmed(self) -> bool:
        """Whether a second climb has reached the best summit, or one as high."""
        near_top = self.best.height - 1 - 2 * self.best.noise
        return sum(basin.visits for basin in self.basins if basin.summit.height > near_top) > 1

    def ascend(self, start: Summit) -> None:
        """Climb from `start`, and on from any plateau that a scan finds a way off."""
        self.starts.append(start.point)
        for _ in range(MAX_ESCAPES):
            climb, self._joined = Climb(self.setting, start), None
            climb.run(self._watch)
            summit = climb.summit()
            known = self._joined or self._shoulder_of(summit)
            if known is not None:
                known.visits += 1
                return
            higher = scan(self.setting, summit, slack(self.setting, summit))
            if higher is None:
                break
            start = higher
        known = self._near(summit)
        if known is None:
            self._add(summit)
        else:
            known.summit = max(known.summit, summit, key=lambda found: found.height)
            known.visits += 1
        self.basins.sort(key=lambda basin: -basin.summit.height)
        self.setting.ledger.believe(self.best.point, self.best.height)

    def _add(self, summit: Summit) -> None:
        is_contender = not self.basins or summit.height > self.best.height - 3
        ridge = follow_ridge(self.setting, summit) if is_contender else None
        summit = summit if ridge is None else ridge.top(summit)
        if (known := self._near(summit)) is None or summit.height > known.summit.height + 1:
            self.basins.append(Basin(summit, ridge=ridge))
        else:
            known.visits += 1

    def _near(self, summit: Summit) -> Basin | None:
        radius = 1.5 + np.sqrt(self.setting.n_dims)
        for basin in self.basins:
            on_ridge = basin.ridge is not None and basin.ridge.passes(summit.point)
            if on_ridge or basin.summit.distance(summit.point) < radius:
                return basin
        return None

    def _watch(self, climb: Climb) -> bool:
        """Keep the running estimate, and stop a climb that has nothing new to offer."""
        if not self.basins or climb.height > self.best.height + 0.3 + 2 * climb.noise:
            self.setting.ledger.believe(climb.point, climb.height)
            return False
        summit, gap = climb.summit(), self.best.height - climb.height
        # Far below the best, a climb is not worth much more effort than the best needed.
        effort, is_far = self.setting.effort, gap > 20 + 3 * climb.noise
        climb.most_effort = max(self.best.effort, 16 * effort.least) if is_far else effort.most
        known = self._near(summit)
        if known is not None and climb.height < known.summit.height + 0.3 + 2 * climb.noise:
            self._joined = known
        elif climb.rounds > 1 and self._on_flank(summit):
            self._joined = self.basins[0]
        # Where the function explodes its noise is as large as its values, and no effort helps.
        is_stuck = climb.calm_rounds > 0 or (climb.rounds > 2 and climb.noise > max(gap / 10, 100))
        hopeless = is_stuck and gap > 10 + 5 * min(climb.noise, 5.0)
        return self._joined is not None or hopeless

    def _on_flank(self, summit: Summit) -> bool:
        """On the flank of a parabola, halfway to the top is three quarters of the way up."""
        gap = self.best.height - summit.height
        if not 1 + 2 * summit.noise < gap < 20:
            return False
        return bool(between(self.setting, summit, self.best, [0.5])[0] > summit.height + 0.6 * gap)

    def _shoulder_of(self, summit: Summit) -> Basin | None:
        """The best basin, if `summit` is clearly lower and no valley lies between the two."""
        if not self.basins or summit.height > self.best.height - 0.5 - 2 * summit.noise:
            return None
        path = between(self.setting, summit, self.best, [0.25, 0.5, 0.75])
        return self.basins[0] if path.min() > summit.height - 0.05 - 2 * summit.noise else None

    def check_rivals(self, survey: Survey) -> None:
        """Climb from the parts of the region least like those tried; more often if it pays."""
        ledger, mirrored, swept = self.setting.ledger, None, None
        ends: list[Array] | None = None
        for attempt in range(MAX_CLIMBS):
            if ledger.count > BUDGET_SHARE * ledger.max_evals or self._is_degenerate():
                return
            on_plateau = bool(near_edge(self.setting, self.best).any())
            needed = 2 + (len(self.basins) > 1) + (len(self.basins) > 2)
            if self.basins[0].visits < needed or attempt < (3 if on_plateau else 1):
                start = self._beside_plateau() if on_plateau and attempt % 2 == 0 else None
                start = start or self._remote(survey)
            elif mirrored is not self.basins[0]:
                mirrored, start = self.basins[0], self._mirror_image()
            elif ends := (self._far_ends() if ends is None else ends):
                start = self._highest(ends.pop()[None])
            else:
                return
            if start is not None:
                self.ascend(start)
            if (len(self.basins) > 1 or on_plateau) and swept is not self.basins[0]:
                swept = self.basins[0]
                if (start := sweep(self.setting, self.best)) is not None:
                    self.ascend(start)

    def _is_degenerate(self) -> bool:
        """Several summits of one height are a ridge or a symmetry; more climbs find only more."""
        near_top = self.best.height - 0.2 - 2 * self.best.noise
        return sum(basin.summit.height > near_top for basin in self.basins) >= 4

    def _remote(self, survey: Survey) -> Summit | None:
        """A surveyed point that is both high and far from every start and summit so far."""
        setting, best, region = self.setting, self.best, self.setting.region
        # Where the region has proved to be far off, it moves to the summit.
        astray = (np.abs(best.point - region.middle) > 1.5 * region.width) & ~slack(setting, best)
        points = np.where(astray, survey.points - region.middle + best.point, survey.points)
        tried = np.array([*self.starts, *(basin.summit.point for basin in self.basins)])
        distances = np.linalg.norm((points[:, None] - tried) / region.width, axis=2).min(axis=1)
        ranks = np.argsort(np.argsort(-survey.values)) / len(survey.values)
        index = int((distances * (1 - 0.8 * ranks)).argmax())
        if distances[index] == 0:
            return None
        if setting.n_dims < MANY and not astray.any():
            return survey.foothold(index, setting)
        self.starts.append(points[index])
        # Among many coordinates some start near an edge by chance, and are then caught by it.
        inward = region.warped & ~astray & (setting.n_dims >= MANY)
        drawn_in = region.middle + (points[index] - region.middle) / 3
        return self._highest(np.where(inward, drawn_in, points[index])[None])

    def _highest(self, points: Array) -> Summit | None:
        effort = self.setting.effort.scaled(self.best.effort, 1 / 4)
        values = self.setting.ledger.evaluate(points, effort)
        if np.isinf(values).all():
            return None
        return foothold(self.setting, points[values.argmax()], float(values.max()), effort)

    def _beside_plateau(self) -> Summit | None:
        """The best summit with its flat coordinates drawn afresh: two may have to move together."""
        setting, region = self.setting, self.setting.region
        flat = near_edge(setting, self.best)
        draws = region.lower + region.width * setting.rng.random((2 + 2 * flat.sum(), len(flat)))
        points = np.where(flat, draws, self.best.point)
        values = setting.ledger.evaluate(points, self.best.effort)
        # A draw that is level with the plateau is still on it.
        off = np.isfinite(values) & ~(np.abs(values - self.best.height) < 0.3 + 2 * self.best.noise)
        if not off.any():
            return None
        index = int(np.where(off, values, -np.inf).argmax())
        return foothold(setting, points[index], float(values[index]), self.best.effort)

    def _far_ends(self) -> list[Array]:
        """The summit with its loosest coordinate at each end of the region that is far from it.

        Where the data hardly hold a coordinate, all of its range lies within a few nats, and a
        second hill there is easily the higher one: persistence near 1 with a small scale, say.
        """
        region, best = self.setting.region, self.best
        lengths = np.where(region.warped, np.linalg.norm(best.frame, axis=1), 0.0)
        index = int(lengths.argmax())
        if lengths[index] < LOOSE:
            return []
        points = np.tile(best.point, (2, 1))
        points[:, index] = region.lower[index], region.upper[index]
        return [point for point in points if abs(point - best.point)[index] > 2 * lengths[index]]

    def _mirror_image(self) -> Summit | None:
        """A high point across a valley, among the summit's changes of sign and of labels."""
        setting, best = self.setting, self.best
        images = [image for image in _images(setting, best.point) if best.distance(image) > 5]
        if not images:
            return None
        chosen = setting.rng.permutation(len(images))[: 3 * setting.n_dims]
        points = np.array(images)[chosen]
        effort = setting.effort.scaled(best.effort, 1 / 4)
        values = setting.ledger.evaluate(points, effort)
        for index in np.argsort(-values)[:3]:
            if values[index] < best.height - 30 - 10 * setting.n_dims:
                break
            image = foothold(setting, points[index], float(values[index]), effort)
            if between(setting, image, best, [0.5])[0] < image.height - 1 - 4 * best.noise:
                return image
        return None


def _images(setting: Setting, point: Array) -> list[Array]:
    """`point` with a coordinate negated, all free ones negated, or two like ones exchanged."""
    region, size = setting.region, setting.n_dims
    signs = np.unique(np.vstack([1 - 2 * np.eye(size), np.where(region.warped, 1, -1)]), axis=0)
    images = list(signs * point)
    for pair in map(list, combinations(range(size), 2)):
        gap = abs(np.diff(region.lower[pair])[0]) + abs(np.diff(region.upper[pair])[0])
        if region.warped[pair[0]] == region.warped[pair[1]] and gap < region.width[pair].min():
            images.append(point.copy())
            images[-1][pair] = point[pair[::-1]]
    return images
