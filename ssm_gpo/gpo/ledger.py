"""The record of a search: every evaluation, under a budget."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.surrogate import Array

Objective = Callable[[Array, int], Array]
"""Noisy values at rows of points. More effort means less noise; -inf is a failure."""

HUGE = 1e100
"""Values are clipped to this size, so that their squares are finite."""


class BudgetSpent(Exception):
    """The search asked for more evaluations than it may have."""


@dataclass(frozen=True)
class Evaluations:
    """One row per evaluation, in order. `estimates` is the best guess once its round was in."""

    points: Array
    values: Array
    efforts: NDArray[np.int64]
    stages: NDArray[np.str_]
    rounds: NDArray[np.int64]
    estimates: Array


@dataclass
class Round:
    points: Array
    values: Array
    effort: int
    stage: str
    estimate: Array


class Ledger:
    """Calls the objective a round at a time, and keeps the running estimate.

    `report` is called after each round with the count of evaluations, the stage, the running
    estimate and its value.
    """

    def __init__(
        self,
        objective: Objective,
        n_dims: int,
        max_evals: int,
        report: Callable[[int, str, Array, float], None] | None = None,
    ) -> None:
        self.objective, self.max_evals, self.report = objective, max_evals, report
        self.rounds: list[Round] = []
        self.count = 0
        self.stage = "global"
        self.estimate, self.height = np.full(n_dims, np.nan), -np.inf
        self._follows_values = True

    def evaluate(self, points: Array, effort: int) -> Array:
        """Values at `points`, with -inf for whatever is not finite."""
        allowed = np.array(points[: self.max_evals - self.count], dtype=float)
        values = np.empty(0)
        if len(allowed):
            values = np.asarray(self.objective(allowed, effort), dtype=float)
            values = np.where(np.isfinite(values), np.clip(values, -HUGE, HUGE), -np.inf)
            if self._follows_values and values.max() > self.height:
                self.estimate, self.height = allowed[values.argmax()], float(values.max())
            self.rounds.append(Round(allowed, values, effort, self.stage, self.estimate))
            self.count += len(allowed)
            if self.report is not None:
                self.report(self.count, self.stage, self.estimate, self.height)
        if len(allowed) < len(points):
            raise BudgetSpent
        return values.copy()

    def believe(self, estimate: Array, height: float) -> None:
        """Set the running estimate, which until now was the point with the highest value."""
        self._follows_values = False
        self.estimate, self.height = estimate, height
        if self.rounds:
            self.rounds[-1].estimate = estimate

    def evaluations(self) -> Evaluations:
        sizes = [len(entry.values) for entry in self.rounds]
        no_points = np.empty((0, len(self.estimate)))
        estimates = np.vstack([no_points, *(entry.estimate for entry in self.rounds)])
        return Evaluations(
            points=np.vstack([no_points, *(entry.points for entry in self.rounds)]),
            values=np.concatenate([np.empty(0), *(entry.values for entry in self.rounds)]),
            efforts=np.repeat(np.array([entry.effort for entry in self.rounds], int), sizes),
            stages=np.repeat(np.array([entry.stage for entry in self.rounds], str), sizes),
            rounds=np.repeat(np.arange(len(sizes)), sizes),
            estimates=np.repeat(estimates, sizes, axis=0),
        )
