"""Follow a narrow ridge by continuation, and read off the profile along it.

On a ridge that bends, every straight line soon falls off. A local model then sees a summit and a
curvature that are not there. So one coordinate is stepped along, and the others are corrected.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array

NARROW = 20.0
END_DROP, OPEN_DROP = 2.0, 0.8
"""A walk ends this far down; the ridge is open if on one side it never falls by the second."""
MAX_STATIONS, MAX_CORRECTIONS, NOISE = 10, 4, 0.2


@dataclass(frozen=True)
class Ridge:
    """Stations in order of coordinate `index`, with their heights.

    The columns of `across` span the other coordinates, and are one standard error long. `middle`
    is that of the region, along `index`.
    """

    index: int
    points: Array
    heights: Array
    across: Array
    effort: int
    noise: float
    is_open: bool
    middle: float

    def at(self, position: float) -> Array:
        return _interpolate(self.points, self.index, position)

    def passes(self, point: Array) -> bool:
        positions = self.points[:, self.index]
        if not positions[0] <= point[self.index] <= positions[-1]:
            return False
        offset = np.linalg.lstsq(self.across, point - self.at(point[self.index]))[0]
        return bool(np.linalg.norm(offset) < 2 + np.sqrt(len(point)))

    def moving(self) -> NDArray[np.bool_]:
        """The coordinates that change along the top of the ridge by more than their own error."""
        high = self.points[self.heights > self.heights.max() - 1]
        return np.ptp(high, axis=0) > 3 * np.linalg.norm(self.across, axis=1)

    def profile(self) -> tuple[float, float, float]:
        """Position and height of the top, and the standard error of `index` (NaN if unknown)."""
        positions, best = self.points[:, self.index], int(self.heights.argmax())
        drops = self.heights[best] - self.heights
        near = drops < 1.5 * END_DROP
        if self.is_open or near.sum() < 5:
            # Of the stations that are level within the noise, the least extreme is the safest.
            padded = np.pad(self.heights, 1, mode="edge")
            smooth = np.convolve(padded, [0.25, 0.5, 0.25], "valid")
            heights = smooth if self.noise and self.is_open else self.heights
            level = heights >= heights.max() - 0.01 - self.noise
            best = int(np.where(level, np.abs(positions - self.middle), np.inf).argmin())
            return positions[best], heights[best], np.nan
        weights = 1 / (0.02 + self.noise + 0.1 * drops[near])
        curve = Polynomial.fit(positions[near], self.heights[near], 3, w=weights)
        grid = np.linspace(positions[max(best - 1, 0)], positions[min(best + 1, len(drops) - 1)])
        top = grid[curve(grid).argmax()]
        curvature = -curve.deriv(2)(top)
        return top, curve(top), curvature**-0.5 if curvature > 0 else np.nan

    def widened(self, covariance: Array) -> Array:
        """`covariance`, stretched along the ridge if the profile is clearly wider than it says."""
        variance, column = self.profile()[2] ** 2, covariance[self.index]
        if not variance > 1.5 * column[self.index] > 0:
            return covariance
        slopes = column / column[self.index]
        return covariance + (variance - column[self.index]) * np.outer(slopes, slopes)

    def top(self, summit: Summit) -> Summit:
        """`summit` moved along the ridge, with its frame turned to follow."""
        position, height, _ = self.profile()
        length = np.linalg.norm(summit.frame[self.index])
        along = self.at(position + length / 2) - self.at(position - length / 2)
        frame = np.column_stack([along, self.across])
        return replace(
            summit,
            point=self.at(position),
            height=height,
            frame=frame,
            effort=self.effort,
            noise=self.noise,
        )


def _interpolate(points: Array, index: int, position: float) -> Array:
    """The parabola through the three stations nearest to `position`."""
    offsets = points[:, index] - position
    nearest = np.argsort(np.abs(offsets))[:3]
    scaled = offsets[nearest] / np.abs(offsets[nearest]).max()
    return np.linalg.lstsq(np.vander(scaled), points[nearest])[0][-1]


def follow_ridge(setting: Setting, summit: Summit, narrowness: float = NARROW) -> Ridge | None:
    """The ridge that `summit` lies on, if its frame has the shape of one.

    `narrowness` is the least ratio of a coordinate's marginal to its conditional variance.
    """
    inflation, lengths = summit.inflation(), np.linalg.norm(summit.frame, axis=1)
    if inflation.max() < narrowness:
        return None
    # Of the coordinates that the ridge runs along, the one that it runs along fastest.
    speeds = lengths / setting.reach(summit.point, warped=1.0, free=0.25)
    index = int(np.where(inflation > inflation.max() / 4, speeds, 0.0).argmax())
    walk = Walk(setting, summit, index)
    if not walk.add(summit.point):
        return None
    ends = [walk.extend(direction) for direction in (1, -1)]
    order = np.argsort([point[index] for point in walk.points])
    points, heights = np.array(walk.points)[order], np.array(walk.heights)[order]
    if len(order) < 3:
        return None
    level = np.sort(heights)[-3:].mean() - OPEN_DROP
    is_open = any(
        walked and last.mean() > level and last.min() > heights.max() - END_DROP
        for walked, last in zip(ends, (heights[-2:], heights[:2]), strict=True)
    )
    return Ridge(
        index,
        points,
        heights,
        walk.across,
        walk.effort,
        walk.noise,
        is_open,
        setting.region.middle[index],
    )


class Walk:
    def __init__(self, setting: Setting, summit: Summit, index: int) -> None:
        self.setting, self.index = setting, index
        self.length = float(np.linalg.norm(summit.frame[index]))
        self.tangent = summit.frame @ summit.frame[index] / self.length**2
        basis = np.linalg.svd(summit.frame[index][None])[2][1:].T
        self.across = summit.frame @ basis
        self.across[index] = 0.0
        self.effort, self.noise = setting.quieten(summit, NOISE)
        self.points: list[Array] = []
        self.heights: list[float] = []

    def extend(self, direction: int) -> bool:
        """Add stations on one side until the ridge has fallen; false if it was lost at once."""
        region, index = self.setting.region, self.index
        longest = 1.0 if region.warped[index] else np.inf
        step, added, failures = min(self.length, longest), 0, 0
        while added < MAX_STATIONS and failures < 4:
            last = int(np.argmax([direction * point[index] for point in self.points]))
            here, height = self.points[last], self.heights[last]
            is_beyond = (
                direction * (here[index] - region.middle[index]) > region.width[index] / 2 + 2
            )
            if height < max(self.heights) - END_DROP or (added > 2 and is_beyond and longest == 1):
                break
            guess = here + direction * step * self.tangent
            if len(self.points) > 1:
                guess = _interpolate(np.array(self.points), index, guess[index])
            if self.add(guess):
                added += 1
                step = min(step * (2.0 if height - self.heights[-1] < 0.3 else 1.0), longest)
            else:
                step, failures = step / 3, failures + 1
        return added > 2

    def add(self, point: Array) -> bool:
        """Correct `point` across the ridge by Newton steps, and keep it if they converge."""
        for _ in range(MAX_CORRECTIONS):
            offsets = np.vstack([self.across.T, -self.across.T, np.zeros((2, len(point)))])
            values = self.setting.ledger.evaluate(point + offsets, self.effort)
            if np.isinf(values).any():
                return False
            (above, below), centre = values[:-2].reshape(2, -1), values[-2:].mean()
            self.noise = np.sqrt(0.85 * self.noise**2 + 0.15 * np.var(values[-2:], ddof=1))
            measured = 2 * centre - above - below
            trust = 1 / (1 + (6 * self.noise) ** 2)
            curvatures = np.clip(1 + trust * (measured - 1), 0.4, None)
            shift = np.clip((above - below) / 2 / curvatures, -6, 6)
            gain = float(curvatures @ shift**2) / 2
            point = point + self.across @ shift
            self.across = self.across / np.sqrt(np.clip(curvatures, 0.8, 9.0))
            illusion = len(shift) * self.noise**2 / 4
            if gain < 0.25 + 2 * illusion:
                self.points.append(point)
                self.heights.append(float(centre + gain - illusion))
                return True
        return False
