"""The record of a search: every evaluation, under a budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.surrogate import Array
from ssm_gpo.gpo.weights import Weights

Objective = Callable[[Array, int], Array]
"""For each point, the terms of a noisy value or only their sum. More effort means less noise."""

HUGE = 1e60
"""Terms are clipped to this size, so that their fourth powers are finite."""


def totals(rows: Array) -> Array:
    return rows.sum(axis=-1)


class BudgetSpent(Exception):
    """The search asked for more evaluations than it may have."""


class NoFiniteValue(Exception):
    """The function was -inf wherever it was tried."""


@dataclass(frozen=True)
class Evaluations:
    """One row per evaluation, in order. `estimates` is the best guess once its round was in."""

    points: Array
    values: Array
    efforts: NDArray[np.int64]
    stages: NDArray[np.str_]
    rounds: NDArray[np.int64]
    estimates: Array

    def followed_by(self, later: "Evaluations") -> "Evaluations":
        later = replace(later, rounds=later.rounds + self.rounds.max(initial=-1) + 1)
        return Evaluations(*(np.concatenate([x, vars(later)[k]]) for k, x in vars(self).items()))


class Inherited(NamedTuple):
    points: Array
    efforts: Array
    values: Array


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
    estimate and its value. `weights` says how many rows each of the objective's terms stands for.
    """

    def __init__(
        self,
        objective: Objective,
        n_dims: int,
        max_evals: int,
        report: Callable[[int, str, Array, float], None] | None = None,
        weights: Weights | None = None,
    ) -> None:
        self.objective, self.max_evals, self.report = objective, max_evals, report
        self.weights = weights or Weights()
        self.rounds: list[Round] = []
        # Evaluations, the effort of them all, and the terms that each has.
        self.count, self.spent, self.n_rows = 0, 0, 1
        self.stage = "global"
        self.estimate, self.height = np.full(n_dims, np.nan), -np.inf
        self._follows_values = True

    @property
    def room(self) -> int:
        """The evaluations that are left."""
        return max(self.max_evals - self.count, 0)

    def evaluate(self, points: Array, effort: int) -> Array:
        return totals(self.rows(points, effort))

    def rows(self, points: Array, effort: int) -> Array:
        """The terms at each of `points`. Where one is not finite, all are -inf."""
        terms = self.terms(points, effort)
        return np.where(np.isfinite(terms).all(axis=1, keepdims=True), terms, -np.inf)

    def terms(self, points: Array, effort: int) -> Array:
        """The same, but each term that is not finite is -inf by itself."""
        allowed = np.array(points[: self.room], dtype=float)
        rows = np.empty((0, self.n_rows))
        if len(allowed):
            rows = np.asarray(self.objective(allowed, effort), float).reshape(len(allowed), -1)
            rows, self.n_rows = (
                np.where(np.isfinite(rows), rows.clip(-HUGE, HUGE), -np.inf),
                rows.shape[1],
            )
            self.enter(allowed, totals(rows), effort)
            self.spent += len(allowed) * effort
        if len(allowed) < len(points):
            raise BudgetSpent
        return rows

    def inherit(self, earlier: Inherited | None) -> None:
        """Take an earlier search's evaluations as the first of this one."""
        if earlier is not None:
            starts = np.flatnonzero(np.diff(earlier.efforts, prepend=-1))
            for part in np.split(np.arange(len(earlier.values)), starts[1:]):
                effort = int(earlier.efforts[part[0]])
                self.enter(earlier.points[part], earlier.values[part], effort, "inherited")

    def enter(self, points: Array, values: Array, effort: int, stage: str | None = None) -> None:
        """Record a round that has been evaluated."""
        stage = stage or self.stage
        if self._follows_values and values.max() > self.height:
            self.estimate, self.height = points[values.argmax()], float(values.max())
        self.rounds.append(Round(points, values, effort, stage, self.estimate))
        self.count += len(points)
        if self.report is not None:
            self.report(self.count, stage, self.estimate, self.height)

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
