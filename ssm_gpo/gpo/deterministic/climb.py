"""One climb: runs of L-BFGS-B, each in the coordinates that the last Hessian gives.

Measuring the Hessian again between the runs is what makes a climb free of the data's units.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ssm_gpo.gpo.deterministic.curvature import FORWARD, Frame, measure
from ssm_gpo.gpo.deterministic.problem import Evaluation, Problem
from ssm_gpo.gpo.surrogate import Array, Flags

# In nats: a climb ends when Newton's step promises less. It is then within 0.05 standard errors.
TOLERANCE = 1e-3
# It ends too when the step promises less than this share of the way to the highest known summit.
_HOPELESS = 0.005
# In nats: a climb that is this near a known summit, by value and by place, has arrived there.
_ARRIVED = 0.5
# In nats: two ends on one summit differ by less.
_SAME_SUMMIT = 10 * TOLERANCE
# In units of a log or a logit: how far one run may go. Much further, it could end on a plateau.
_LONGEST_RUN = 4.0
# That many runs cross 70 powers of ten.
_MOST_RUNS = 40
# A run has this many iterations, and one more for each evaluation that a Hessian costs.
_ITERATIONS = 25
# A run ends when two steps in a row each gain less than this share of all that it has gained.
_SLOW = 1e-8
# The pairs of steps and gradients that L-BFGS-B keeps, and the evaluations of one line search.
_MEMORY, _LINE_SEARCH = 30, 12
# A fall of this many times the gain that was expected is an abyss.
_ABYSS = 30.0
# An axis that moves no log or logit is taken to move one by this, so that its bounds are finite.
_NO_LIMIT = 1e-100
# In nats: a smaller change may be rounding.
ROUNDING = 1e-9
# A standard error of this share of its coordinate is lost in the coordinate's last digits.
_LAST_DIGITS = 1e-15
# In nats: a last run that gains more shows that the function has no maximum.
_STILL_RISING = 0.5


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a climb ended.

    If the function rises without limit there, `runaway` is the direction: -1, 0 or 1 for each
    coordinate.
    """

    top: Evaluation
    frame: Frame
    runaway: Array | None = None

    @property
    def point(self) -> Array:
        return self.top.point

    @property
    def height(self) -> float:
        return float(self.top.height)

    def holds(self, other: Evaluation, warped: Flags) -> bool:
        """Whether a climb from there would end here.

        On a plateau the curvature calls any point near. So one that is far along a log or a logit
        must be as high and have no slope, since it may be on its way to a higher summit.
        """
        gap = self.top.height - other.height
        if not -TOLERANCE < gap < _ARRIVED:
            return False
        offset = other.point - self.point
        is_level = gap < _SAME_SUMMIT and promise(self.frame, other) < TOLERANCE
        is_near = is_level or np.abs(offset * warped).max() < 1
        return bool(is_near and self.frame.fall(offset) < _ARRIVED)


def climb(
    problem: Problem, start: Evaluation, frame: Frame, known: Sequence[Summit] = ()
) -> Summit:
    """From a point with a finite height, in `frame` at first.

    If it reaches one of the `known` summits, it returns that very object. Those must have no units.
    """
    highest = max((summit.height for summit in known), default=-np.inf)

    def reached(here: Evaluation) -> Summit | None:
        return next((summit for summit in known if summit.holds(here, problem.region.warped)), None)

    here, path = start, [start.point]
    for _ in range(_MOST_RUNS):
        tolerance = max(TOLERANCE, _HOPELESS * (highest - here.height))
        before, here = here, ascend(problem, here, frame, tolerance, reached)
        if summit := reached(here):
            return summit
        gain, was_measured = here.height - before.height, bool(frame.spectra)
        # After so short a way, the last Hessian still holds.
        if was_measured and gain < _ARRIVED and promise(frame, here) < tolerance:
            return Summit(here, frame)
        frame = Frame.of(problem, measure(problem, here, frame.scales, FORWARD))
        path.append(here.point)
        if _is_out_of_digits(here, frame.scales):
            return Summit(here, frame, _runaway(problem, path))
        tolerance = max(TOLERANCE, _HOPELESS * (highest - here.height))
        if promise(frame, here) < tolerance or (was_measured and gain < tolerance / 10):
            return Summit(here, frame)
    return Summit(here, frame, _runaway(problem, path) if gain > _STILL_RISING else None)


def promise(frame: Frame, here: Evaluation) -> float:
    """What Newton's step would gain."""
    return float(np.square(frame.slopes(here.gradient)).sum() / 2)


def _is_out_of_digits(here: Evaluation, scales: Array) -> bool:
    """Whether a coordinate is at its top as nearly as its digits allow, with an error as small."""
    offsets = np.maximum(scales, np.abs(here.gradient) * scales**2)
    return bool(np.any(offsets < _LAST_DIGITS * np.abs(here.point)))


def _runaway(problem: Problem, path: list[Array]) -> Array:
    """The coordinates that moved most over the second half of a climb."""
    moves = (path[-1] - path[(len(path) - 1) // 2]) / problem.reach(path[-1])
    return np.where(np.abs(moves) >= np.abs(moves).max() / 2, np.sign(moves), 0).astype(int)


class _Done(Exception):
    pass


def ascend(
    problem: Problem,
    start: Evaluation,
    frame: Frame,
    tolerance: float,
    has_arrived: Callable[[Evaluation], object] = lambda _: False,
) -> Evaluation:
    """One run of L-BFGS-B. It returns the highest point, once that is well within `tolerance`."""
    warped, first_slopes = problem.region.warped, frame.slopes(start.gradient)
    # The first step is Newton's, cut to one unit of a log or a logit.
    factor = 1 / np.max(np.abs(frame.step(first_slopes)) * warped, initial=1.0)
    best, best_z, best_slopes, n_slow = start, np.zeros(len(warped)), first_slopes, 0

    def loss(z: Array) -> tuple[float, Array]:
        nonlocal best, best_z, best_slopes, n_slow
        here = problem.at(start.point + frame.step(z)) if z.any() else start
        slopes, gain = frame.slopes(here.gradient), float(here.height - best.height)
        if gain > -ROUNDING and slopes @ slopes / 2 < tolerance / 10 and here is not start:
            best = here
            raise _Done
        if gain > 0:
            best, best_z, best_slopes = here, z.copy(), slopes
            slow = max(tolerance / 10, _SLOW * (here.height - start.height), ROUNDING)
            n_slow = n_slow + 1 if gain < slow else 0
            if n_slow == 2 or has_arrived(here):
                raise _Done
        # The line search cannot interpolate an abyss. From this it takes a quarter of the step.
        expected = abs(best_slopes @ (z - best_z))
        if gain < -_ABYSS * expected - ROUNDING:
            return factor * float(start.height - best.height + expected), np.zeros(len(z))
        return factor * float(start.height - here.height), -factor * slopes

    # SciPy takes a first step of the right length only if every coordinate has finite bounds.
    limits = _LONGEST_RUN / np.maximum(frame.largest_moves(warped), _NO_LIMIT)
    options = {"maxcor": _MEMORY, "maxls": _LINE_SEARCH, "ftol": 0.0, "gtol": 0.0}
    options["maxiter"] = _ITERATIONS + len(frame.shared) + frame.own.shape[1]
    with contextlib.suppress(_Done):
        bounds = optimize.Bounds(-limits, limits)
        optimize.minimize(loss, best_z, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best
