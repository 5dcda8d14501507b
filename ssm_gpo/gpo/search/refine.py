"""The last stage: locate the maximum and measure its curvature to a stated precision.

Rounds of symmetric designs around the estimate feed a Taylor-series surrogate. After each, the
surrogate's own posterior says how far estimate and curvature may be off, and the effort and the
spread of the next design are chosen to close the gap.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.geometry import random_rotation, trust_region_step, within_reach
from ssm_gpo.gpo.search.local_surrogate import LocalSurrogate
from ssm_gpo.gpo.search.peak import LOOSE, Peak, assess
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.search.taylor import Sample, TaylorModel
from ssm_gpo.gpo.surrogate import Array

QUIETEST = 0.07
"""Noise below which more effort is not worth its cost."""
EXACT_TOLERANCE = 0.05
"""Without noise, precision is cheap."""
CLIFF = 0.15
"""Share of a design that has to fail for the estimate to be at a cliff."""
MAX_ROUNDS = 12


class Refinement:
    """The state of the last stage.

    `tolerance` multiplies the errors aimed for. `on_ridge` marks coordinates already known to be
    undetermined, on whose precision no effort is spent.
    """

    def __init__(
        self,
        setting: Setting,
        start: Summit,
        tolerance: float = 1.0,
        on_ridge: NDArray[np.bool_] | None = None,
    ) -> None:
        self.setting, self.tolerance = setting, tolerance
        self.on_ridge = np.zeros(setting.n_dims, bool) if on_ridge is None else on_ridge
        self.point, self.height = start.point, start.height
        self.measured_point, self.measured_height = start.point, -np.inf
        self.frame = start.frame @ within_reach(start.frame, self._reach())
        exact = setting.effort.exact
        # The design grows with the square of the dimension, so each value may be noisier.
        self.bulk = max(1.0, setting.n_dims / 7)
        self.effort, noise = setting.quieten(start, 0.2 * np.sqrt(self.bulk) * tolerance)
        self.reference_effort, noise = self.effort, 0.0 if exact else max(noise, 1e-3)
        self.tolerance *= EXACT_TOLERANCE if exact else 1.0
        self.model = TaylorModel(setting.n_dims, noise, setting.effort.decay)
        self.spread = 0.1 if exact else float(np.clip(2.5 * np.sqrt(noise), 0.45, 0.9))
        if self.on_ridge.any():
            self.spread = min(self.spread, 0.75)
        self.points = self.walls = np.empty((0, setting.n_dims))
        self.values, self.efforts = np.empty(0), np.empty(0)

    @property
    def noise(self) -> float:
        return self.model.noise(np.log(self.effort / self.reference_effort))

    def summit(self) -> Summit:
        return Summit(self.point, self.height, self.frame, self.effort, self.noise)

    def _reach(self) -> Array:
        return self.setting.reach(self.point, warped=1.0, free=30.0)

    def run(self, on_round: Callable[[Peak], bool], max_rounds: int = MAX_ROUNDS) -> Peak:
        """Refine until precise enough, out of means, or `on_round` returns true."""
        stalled, first_height = 0, None
        for _ in range(max_rounds):
            failures = self._sample()
            first_height = self.height if first_height is None else first_height
            moved = self._recentre(failures)
            settled, at_cliff = moved <= (2 if self.on_ridge.any() else 1), failures > CLIFF
            peak = assess(
                self.surrogate, self.summit(), self.on_ridge, settled=settled, at_cliff=at_cliff
            )
            shortfall = peak.shortfall / self.tolerance**2
            if on_round(peak) or (peak.settled and shortfall <= 1):
                break
            # This much height was still to be had: that is work for a climb, which is cheaper.
            strayed = (
                self.measured_height > first_height + 2 + self.setting.n_dims / 4 + 2 * self.noise
            )
            stalled += not self._plan(peak, shortfall, failures)
            if stalled >= (2 if self.on_ridge.any() else 4 / self.bulk) or (
                strayed and not peak.settled
            ):
                break
        return peak

    def _sample(self) -> float:
        """Evaluate opposite pairs on two shells, and the centre; return the share that failed."""
        size, rng = self.setting.n_dims, self.setting.rng
        exact = self.setting.effort.exact
        n_rotations = int(np.ceil((size + 1) / 2 * (1.1 if exact else 1.3) + (0 if exact else 1)))
        directions = np.vstack([random_rotation(size, rng) for _ in range(n_rotations)])
        radii = np.resize([1.0, 0.5], len(directions)) * self.spread * np.sqrt(size)
        offsets = directions * radii[:, None]
        centre = np.zeros((1 if exact else 2 + 2 * (size // 2), size))
        points = self.point + np.vstack([centre, offsets, -offsets]) @ self.frame.T
        values = self.setting.ledger.evaluate(points, self.effort)
        finite = np.isfinite(values)
        # A fixed window keeps the cost of a round from growing with the number of rounds.
        window = max(2 * len(points), 240)
        self.points = np.vstack([self.points, points[finite]])[-window:]
        self.values = np.append(self.values, values[finite])[-window:]
        self.efforts = np.append(self.efforts, np.full(finite.sum(), self.effort))[-window:]
        at_centre = values[: len(centre)][finite[: len(centre)]]
        if len(at_centre):
            self.height = float(at_centre.mean())
            scatter = max(float(at_centre.std()), self.noise)
            if self.height < self.measured_height - 0.5 - 3 * min(scatter, 3 * self.noise):
                self._retreat()
        self.measured_point, self.measured_height = self.point, self.height
        walls = points[finite & (values < self.height - self._deepest())]
        self.walls = np.vstack([self.walls, walls])[-4 * size :]
        return 1 - float(finite.mean())

    def _retreat(self) -> None:
        """The last move lost height: the surrogate was trusted too far."""
        self.point, self.height = self.measured_point, self.measured_height
        self.spread *= 0.6

    def _verify(self) -> None:
        """Try a move that the surrogate cannot vouch for, and shorten it until it loses nothing."""
        least = self.measured_height - 0.1 - 4 * self.noise
        move = self.point - self.measured_point
        for share in (1.0, 0.6, 0.3, 0.1):
            point = self.measured_point + share * move
            value = float(self.setting.ledger.evaluate(point[None], self.effort)[0])
            if value > least:
                self.point, self.height = point, self.height if share == 1 else value
                return
        self.point, self.height = self.measured_point, self.measured_height

    def _deepest(self) -> float:
        """A point further down than this tells of a wall, and nothing of the curvature."""
        return 10 + 5 * self.setting.n_dims * self.spread**2 + 5 * self.noise

    def _local_sample(self) -> Sample:
        local = np.linalg.solve(self.frame, (self.points - self.point).T).T
        size, drops = self.setting.n_dims, self.height - self.values
        near = (local**2).sum(axis=1) < size * (3 * self.spread + 0.5) ** 2
        near &= drops < self._deepest()
        if not near.any():
            return Sample(np.zeros((1, size)), np.zeros(1), np.zeros(1))
        return Sample(local[near], -drops[near], np.log(self.efforts[near] / self.reference_effort))

    def _recentre(self, failures: float) -> float:
        """Move to the surrogate's maximum and reshape the frame; return how much changed."""
        size = self.setting.n_dims
        self.surrogate = self.model.fit(self._local_sample())
        allowance = radius = (0.3 + self.spread) * np.sqrt(size)
        for _ in range(3):
            length = self._move(allowance)
            allowance -= length
            if length < 0.03 * self.spread or allowance < 0.05 * radius:
                break
        stretch = self._reshape()
        self._move(0.15 * radius)
        if failures or len(self.walls) or radius - allowance > self.spread * np.sqrt(size) / 2:
            self._verify()
        return max((radius - allowance) / (0.6 * radius), stretch / 2)

    def _move(self, radius: float) -> float:
        step = self._step(self.surrogate, radius)
        self.height += float(self.surrogate.predict(step[None])[0])
        self.point = self.point + self.frame @ step
        self.surrogate = self.model.condition(self._local_sample())
        return float(np.linalg.norm(step))

    def _step(self, surrogate: LocalSurrogate, radius: float) -> Array:
        curvatures, axes = np.linalg.eigh(surrogate.information())
        slopes = axes.T @ surrogate.gradient()
        errors = np.sqrt(np.abs(np.diag(axes.T @ surrogate.gradient_covariance() @ axes)))
        # Along a direction with no curvature, only a slope that is surely there is followed.
        idle = (curvatures < LOOSE) & (np.abs(slopes) < np.maximum(2 * errors, 0.004))
        slopes[idle] = 0.0
        curvatures = np.maximum(curvatures, np.clip(2 * errors, 0.01, 0.3))
        step = radius * axes @ trust_region_step(radius * slopes, radius**2 * np.diag(curvatures))
        trials = np.outer([1.0, 0.6, 0.3, 0.0], step)
        means, errors = surrogate.predict(trials, return_std=True)
        # Only the doubt that comes from leaving the data counts against a step.
        return trials[(means - 2 * np.maximum(errors - 2 * errors[-1], 0.0)).argmax()]

    def _reshape(self) -> float:
        """Rescale the frame to the curvature; return the largest factor of growth or shrinkage."""
        curvatures, axes = np.linalg.eigh(self.surrogate.information())
        # Along a bent ridge there is no curvature, yet a straight axis soon runs off it.
        length = 1.3 * self.spread
        ends = self.surrogate.predict(length * np.vstack([axes.T, -axes.T, 0 * axes[:1]]))
        secants = (2 * ends[-1] - ends[:-1].reshape(2, -1).sum(axis=0)) / length**2
        errors = np.sqrt(self.surrogate.curvature_error(axes)[0])
        steepness = np.max([curvatures, secants, np.minimum(errors, 1.0)], axis=0)
        change = axes / np.sqrt(np.clip(steepness, 1 / 16, 25))
        change = change @ within_reach(self.frame @ change, self._reach())
        clearance = 1.5 * self.spread * np.sqrt(len(change))
        for wall in self.walls:
            offset = np.linalg.solve(self.frame @ change, wall - self.point)
            distance = float(np.linalg.norm(offset))
            if 0 < distance < clearance:
                cut = 1 - max(distance / clearance, 0.3)
                change = change - cut * np.outer(change @ offset, offset) / distance**2
        self.frame = self.frame @ change
        self.model.change_frame(change)
        self.surrogate = self.model.fit(self._local_sample(), iterations=3)
        return float(np.exp(np.abs(np.log(np.linalg.svd(change, compute_uv=False))).max()))

    def _plan(self, peak: Peak, shortfall: float, failures: float) -> bool:
        """Choose the next round's spread and effort; false if nothing can be improved."""
        if peak.at_cliff or (peak.noise_share < 0.5 and peak.settled):
            self.spread *= 0.7
        if self.setting.effort.exact:
            return True
        if not peak.settled and self.noise < 0.3 * self.bulk * self.spread**2 and not failures:
            return True
        # Below some noise, what is in the way is the function's shape, and effort is wasted.
        quietest = QUIETEST * self.bulk * self.tolerance * (2 if peak.undetermined.all() else 1)
        useful = (self.noise / quietest) ** 2
        wanted = np.clip(min(max(shortfall - 1, 1.5), useful), 1, 6 if peak.settled else 2)
        wanted = max(wanted ** (1 / self.setting.effort.decay), min(wanted, 1.5))
        effort = self.setting.effort.scaled(self.effort, max(wanted, 2 if failures else 1))
        stuck = effort == self.effort == self.setting.effort.most
        if stuck and peak.noise_share > 0.8 and not failures:
            self.spread = min(1.25 * self.spread, 2.0)
        self.effort = effort
        return not stuck and useful > 2
