"""Trust-region ascent from one point to within a fraction of a nat of a local maximum.

Each round measures the function at both ends of every axis of a frame, fits a local Gaussian
process to the recent points, and tries its maximiser and the point of greatest expected
improvement. The frame is then reshaped to the fitted curvature.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from ssm_gpo.gpo.geometry import trust_region_step, within_reach
from ssm_gpo.gpo.search.local_surrogate import LocalSurrogate
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array

NEGLIGIBLE_GAIN = 0.25
QUIET_ENOUGH = 0.7
"""Noise at which a climb may end: its bias, half the variance, cannot then hide a summit."""
STEEP = 40.0
"""An axis is too long to be modelled if the function falls by this many times the depth."""


class Climb:
    """The state of one ascent.

    The function falls by about `depth` at the ends of `frame`, and by a half at those of
    `unit_frame`. `radius` limits a step, in lengths of `frame`. `variance` is that of the noise.
    """

    def __init__(self, setting: Setting, start: Summit) -> None:
        self.setting = setting
        self.point, self.height, self.frame = start.point, start.height, start.frame.copy()
        self.unit_frame = start.frame
        self.effort, self.variance = start.effort, start.noise**2
        self.depth, self.radius, self.gain = 1.0, 3.0, np.inf
        self.most_effort = setting.effort.most
        self.rounds = self.calm_rounds = 0
        size = setting.n_dims
        self.heights: list[float] = []
        self.path: deque[Array] = deque(maxlen=3)
        self.recent: deque[tuple[Array, float]] = deque(maxlen=size * (size + 7) + 8)

    @property
    def noise(self) -> float:
        return float(np.sqrt(self.variance))

    def summit(self) -> Summit:
        return Summit(self.point, self.height, self.unit_frame, self.effort, self.noise)

    def run(self, abandon: Callable[["Climb"], bool]) -> None:
        """Climb until nothing more is gained, or `abandon` says to stop."""
        while self.calm_rounds < 2 and self.rounds < 40 + 4 * self.setting.n_dims:
            self._round()
            if abandon(self):
                return

    def _evaluate(self, points: Array) -> Array:
        values = self.setting.ledger.evaluate(points, self.effort)
        self.recent.extend(zip(points, values, strict=True))
        return values

    def _round(self) -> None:
        ends = self._measure_axes()
        before = self.height
        surrogate = self._fit(ends)
        information = self.depth * surrogate.information()
        expected = self._advance(surrogate, ends)
        self.gain = max(self.height - before, 0.0)
        self.rounds += 1
        # Noise alone promises a gain of about this much, and delivers some of it by luck.
        illusion = self.setting.n_dims * self.variance / (4 * self.depth)
        promised = min(expected - illusion, 4 * self.gain + 2 * self.noise)
        calm = max(promised, self.gain - 2 * self.noise) < NEGLIGIBLE_GAIN
        sure = expected < NEGLIGIBLE_GAIN and self.rounds > 2 and self.gain < 0.5
        self.calm_rounds = self.calm_rounds + 1 + sure if calm else 0
        # On a plateau every round gains by luck what the next finds gone.
        self.heights.append(before)
        if self.rounds > 5 and np.mean(self.heights[-2:]) < np.mean(self.heights[-5:-2]) + 0.2:
            self.calm_rounds += 1 + calm
        if self.noise > max(QUIET_ENOUGH, self.gain / 6) and self._raise_effort():
            self.calm_rounds = min(self.calm_rounds, 1)
        self._reshape(information)

    def _raise_effort(self) -> bool:
        effort = self.setting.effort.scaled(self.effort, 4 if self.noise > 1.2 else 2)
        effort = min(effort, self.most_effort)
        if effort <= self.effort:
            return False
        self.variance *= self.effort / effort
        if self.variance > 1:
            self.recent.clear()  # their bias differs too much from that of the values to come
        self.effort = effort
        height = float(self.setting.ledger.evaluate(self.point[None], effort)[0])
        self.height = height if np.isfinite(height) else self.height
        return True

    def _measure_axes(self) -> Array:
        """Values at both ends of each axis, as two rows; axes that end on a cliff are cut."""
        repeats = 0 if self.setting.effort.exact else 1 if self.noise < self.depth / 6 else 2
        offsets = np.vstack([self.frame.T, -self.frame.T, np.zeros((repeats, len(self.frame)))])
        values = self._evaluate(self.point + offsets)
        ends = values[: 2 * len(self.frame)].reshape(2, -1)
        if repeats:
            self._update_noise(values[-repeats:])
        if self.rounds == 0:
            self.depth = max(self._least_depth(), (ends.max() - self.height) / 2)
        for attempt in range(8):
            drops = np.minimum(self.height - ends.mean(axis=0), 1e300) / self.depth
            steep = np.flatnonzero(drops > STEEP)
            if not len(steep):
                break
            # A wall says nothing of the curvature, so the cut is limited.
            cuts = np.where(drops[steep] < 1e200, np.maximum(np.sqrt(4 / drops[steep]), 0.03), 0.3)
            self.frame[:, steep] *= cuts
            offsets = np.vstack([self.frame.T[steep], -self.frame.T[steep]])
            ends[:, steep] = self._evaluate(self.point + offsets).reshape(2, -1)
            if np.isinf(ends[:, steep]).any() and attempt:
                break
        return ends

    def _update_noise(self, repeats: Array) -> None:
        finite = repeats[np.isfinite(repeats)]
        variance = float(np.var([self.height, *finite], ddof=1)) if len(finite) else 0.0
        if len(finite) < len(repeats):
            variance = max(variance, 9.0)
        # After a long step the noise may be of another order, so the old figure counts for less.
        memory = 0.0 if self.rounds == 0 else 0.6
        if self.gain > 10 + 3 * self.noise:
            memory, self.variance = memory / 3, min(self.variance, 30 * variance + 1)
        self.variance = memory * self.variance + (1 - memory) * variance
        if len(finite):
            self.height = float(finite.mean())  # the old height was chosen for being high

    def _least_depth(self) -> float:
        return max(0.5 if self.setting.effort.exact else 1.0, 6 * self.noise)

    def _fit(self, ends: Array) -> LocalSurrogate:
        """The surrogate in frame coordinates, with values in depths above the present height."""
        points = np.array([self.point, *(point for point, _ in self.recent)])
        values = np.array([self.height, *(value for _, value in self.recent)])
        local = np.linalg.solve(self.frame, (points - self.point).T).T
        values = (values - self.height) / self.depth
        squares = (local**2).sum(axis=1)
        failed = np.isinf(values)
        keep = (squares < 150) & (~failed | (squares < 1.01))
        local, squares, values = local[keep], squares[keep], np.where(failed, -4.0, values)[keep]
        values = np.maximum(values, -1e4)
        # Far below the top a likelihood is both noisier and less like a parabola.
        noise = self.variance / self.depth**2 * (1 + 0.3 * np.abs(values)) + 1e-6
        noise += (0.03 * values) ** 2 + 1e-06 * squares**4 + 4.0 * failed[keep]
        drops = (self.height - np.where(np.isinf(ends), self.height - 4 * self.depth, ends)).sum(0)
        return LocalSurrogate(
            local,
            values,
            noise,
            curvature=np.clip(drops / self.depth, -2.0, 2 * STEEP),
            # Level and slope are left to the data; the cross terms are known roughly, from the
            # last round, to be zero in this frame.
            variances=np.array([10.0, 100.0, 1.0, 0.015]),
            roughness=0.003,
        )

    def _advance(self, surrogate: LocalSurrogate, ends: Array) -> float:
        """Move to the best point on offer; return the gain that the surrogate promised."""
        reach = self.setting.reach(self.point, warped=2.0, free=4.0)
        region = self.radius * within_reach(self.radius * self.frame, reach)
        gradient, information = surrogate.gradient(), surrogate.information()
        # The small ridge keeps the point from drifting along directions that do not matter.
        ridge = (0.002 + 0.3 * self.noise / self.depth) * np.eye(len(gradient))
        step = region @ trust_region_step(
            region @ gradient, region @ (information + ridge) @ region
        )
        expected = self.depth * (gradient @ step - step @ information @ step / 2)
        length = float(np.linalg.norm(step))
        box = region / self.radius * max(length / 3, 0.3) / np.sqrt(len(step))
        steps = np.array([step, self.setting.optimizer.ask_within(surrogate, step * 0.75, box)])
        self.path.append(self.point)
        if len(self.path) > 2 and self.rounds > 3:
            # In a bent valley the steps zigzag, and their sum points along it.
            onward = np.linalg.solve(self.frame, self.point - self.path[0])
            onward /= max(1.0, np.abs(self.frame @ onward / reach).max())
            steps = np.vstack([steps, onward + step / 2])
        values = self._evaluate(self.point + steps @ self.frame.T)
        achieved = values.max() - self.height
        if achieved < 0.1 * expected - 2 * self.noise and expected > NEGLIGIBLE_GAIN:
            shorter = np.outer([0.45, 0.2], step)
            steps = np.vstack([steps, shorter])
            values = np.append(values, self._evaluate(self.point + shorter @ self.frame.T))
            self.radius = max(length / 2, 1.5)
        elif achieved > 0.5 * expected:
            self.radius = min(max(self.radius, 2 * length), 12.0)
        # An end of an axis has to be clearly higher: the surrogate has weighed its value already.
        steps = np.vstack([steps, np.eye(len(step)), -np.eye(len(step))])
        scores = np.append(values, ends.ravel() - 2 * self.noise)
        scores[0] += self.noise
        best = int(scores.argmax())
        if scores[best] > self.height - self.noise:
            self.point = self.point + self.frame @ steps[best]
            self.height = float(np.append(values, ends)[best])
        return float(expected)

    def _reshape(self, information: Array) -> None:
        depth = max(self._least_depth(), min(self.gain / 8, 4 * self.depth), self.depth / 100)
        curvatures, axes = np.linalg.eigh(information)
        curvatures = np.maximum(np.abs(curvatures), self.noise + 1e-12)
        reach = self.setting.reach(self.point, warped=1.0, free=1.0)

        def frame_for(drop: float) -> Array:
            least = 0.1 * min(1.0, np.sqrt(drop / self.depth))
            frame = self.frame @ axes * np.clip(np.sqrt(2 * drop / curvatures), least, 3.0)
            return frame @ within_reach(frame, reach)

        self.unit_frame, self.frame = frame_for(0.5), frame_for(depth)
        self.depth = depth
