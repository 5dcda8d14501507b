"""The observed information from differences of the gradient, and the axes that it gives.

In a panel the matrix is shaped like an arrow, since no unit's coordinates touch another's:

    [A   B1' B2' ...]
    [B1  C1         ]
    [B2      C2     ]

All units are moved in the same evaluation, so its cost does not depend on how many there are. With
no units, it is A alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssm_gpo.gpo.deterministic.problem import Evaluation, Problem
from ssm_gpo.gpo.surrogate import Array, Flags
from ssm_gpo.gpo.units.layout import Layout


class Differences(NamedTuple):
    """The `step`, in scales, and the factor by which a scale may be off before it is redone."""

    step: float
    is_central: bool
    slack: float


# Rounding and truncation are about equal at these steps.
FORWARD, CENTRAL = Differences(1e-5, False, 300.0), Differences(1e-3, True, 10.0)
# Across kinks the curvature is the mean over a standard error.
SECANT = Differences(1.0, True, 1.3)
# A scale that has not settled in so many rounds belongs to a coordinate with no curvature.
_MOST_ROUNDS = 8
# A step is at least this share of its coordinate, a few units of its last digit.
_LEAST_STEP = 1e-15
# As a share of a coordinate's own curvature: the least that a climb takes a direction to have.
_LEAST_CURVATURE = 1e-6


@dataclass(frozen=True)
class Information:
    """Minus the Hessian.

    Attributes
    ----------
    shared, cross, own : A, and for each unit B and C.
    scales : each coordinate's standard error with the others held, but at most one along a log or a
        logit. All thresholds are in these units, so none depends on the units of the data.
    scores : for each shared coordinate, the slope of every term. Only central differences give it.
    is_blocked : whether a difference reached where the function is -inf.
    jump : the largest change of a slope across the point that the curvature does not explain.
    """

    shared: Array
    cross: Array
    own: Array
    scales: Array
    scores: Array
    is_blocked: bool
    jump: float


def measure(problem: Problem, centre: Evaluation, scales: Array, rule: Differences) -> Information:
    """`scales` is a first guess. Differences are taken again where it proves far off."""
    layout, n_shared = problem.layout, len(problem.layout.others)
    # The number of the evaluation in which each coordinate is moved.
    groups = layout.points(np.arange(n_shared), n_shared + np.arange(layout.own.shape[1])[None])
    groups, count, everything = groups.astype(int), groups.max() + 1, np.arange(layout.size)
    changes, bends = np.zeros((2, int(count), layout.size))
    scores = np.zeros((int(count), len(centre.terms)))
    lengths, is_blocked = np.ones(layout.size), np.zeros(int(count), bool)
    is_open, scales = np.ones(layout.size, bool), scales.copy()
    for _ in range(_MOST_ROUNDS):
        chosen = np.unique(groups[is_open])
        is_moved = groups == chosen[:, None]
        steps = np.maximum(rule.step * scales, _LEAST_STEP * np.abs(centre.point))
        # Downhill, which is away from any wall that has stopped a climb.
        steps = (centre.point - np.copysign(steps, centre.gradient)) - centre.point
        moves = is_moved * steps
        ahead = problem.evaluate(centre.point + moves)
        behind = problem.evaluate(centre.point - moves) if rule.is_central else centre
        is_blocked[chosen] = np.isinf(ahead.height + behind.height)
        is_seen = ~is_blocked[chosen, None]
        changes[chosen] = is_seen * (ahead.gradient - behind.gradient)
        lengths = np.where(is_moved.any(axis=0), steps * (1 + rule.is_central), lengths)
        if rule.is_central:
            bends[chosen] = is_seen * (ahead.gradient + behind.gradient - 2 * centre.gradient)
            scores[chosen] = np.nan_to_num(ahead.terms - behind.terms) * is_seen
        found = _scales(problem, centre, changes[groups, everything] / lengths, scales)
        is_open = np.abs(np.log(found / scales)) > np.log(rule.slack)
        scales, used = found, scales
        if not is_open.any():
            break
    is_running_off = is_open & (scales > rule.slack * used)
    scales = np.where(is_running_off, problem.reach(centre.point), scales)

    shared, own = changes[:n_shared] / -lengths[layout.others, None], changes[n_shared:]
    own = np.moveaxis(own[:, layout.own], 0, -1) / -lengths[layout.own][:, None]
    return Information(
        shared=_symmetric(shared[:, layout.others]),
        cross=np.moveaxis(shared[:, layout.own], 0, -1),
        own=_symmetric(own),
        scales=scales,
        scores=scores[:n_shared] / lengths[layout.others, None],
        is_blocked=bool(is_blocked.any()),
        jump=float(np.max(np.abs(bends[groups, everything]) / (np.abs(lengths) / scales**2))),
    )


def _scales(problem: Problem, centre: Evaluation, curvatures: Array, last: Array) -> Array:
    """Far from the top, rounding may hide a curvature. It is then guessed from slope and depth."""
    guesses = np.abs(centre.gradient) / np.sqrt(1 + 2 * abs(centre.height))
    rates = np.where(curvatures != 0, np.sqrt(np.abs(curvatures)), guesses)
    rates = np.where(problem.region.warped, np.maximum(rates, 1.0), rates)
    is_known = (rates > np.sqrt(np.finfo(float).tiny)) & np.isfinite(rates)
    return np.divide(1.0, rates, out=last.copy(), where=is_known)


def _symmetric(matrices: Array) -> Array:
    """A step across a stair changes the other slopes, though no step changes the stair's own."""
    return np.where((matrices == 0) | (matrices.mT == 0), 0.0, (matrices + matrices.mT) / 2)


@dataclass(frozen=True)
class Spectrum:
    """Of a block's information in units of the scales. Arrays have the cases on their first axis.

    The columns of `directions` are the eigenvectors, back in the coordinates of the search.
    """

    curvatures: Array
    directions: Array

    @classmethod
    def of(cls, information: Array, scales: Array) -> "Spectrum":
        scaled = information * scales[..., None] * scales[:, None]
        curvatures, vectors = np.linalg.eigh(np.nan_to_num(scaled, posinf=0.0, neginf=0.0))
        return cls(curvatures, scales[..., None] * vectors)

    def diagonal(self, scales: Array) -> Array:
        """Each coordinate's own curvature. It is 1, unless its scale stands in for a longer one."""
        return np.matvec(np.square(self.directions / scales[..., None]), self.curvatures)

    def axes(self, warped: Flags, least: Array | float = _LEAST_CURVATURE) -> Array:
        """As columns: one standard error long, but at most one unit along a log or a logit."""
        longest = np.max(np.abs(self.directions) * warped[..., None], axis=-2, initial=0.0)
        steepness = np.maximum(np.sqrt(np.maximum(np.abs(self.curvatures), least)), longest)
        return self.directions / steepness[:, None]


@dataclass(frozen=True)
class Frame:
    """Coordinates z in which the function is about -|z|² / 2.

    A step is `shared @ z` in the shared coordinates. Each unit follows that along `following`, on
    which it stays at its top, and adds `own @ z` for its own part of z.
    """

    layout: Layout
    scales: Array
    shared: Array
    own: Array
    following: Array
    # Of the shared block and of the units, if the curvature has been measured.
    spectra: tuple[Spectrum, ...] = ()

    @classmethod
    def of(cls, problem: Problem, information: Information) -> "Frame":
        """A negative curvature counts as positive, so that Newton's step leads uphill."""
        layout, scales, warped = problem.layout, information.scales, problem.region.warped
        own = Spectrum.of(information.own, scales[layout.own])
        own_axes = own.axes(warped[layout.own])
        following, profiled = eliminate_units(information, own_axes)
        shared = Spectrum.of(profiled, scales[layout.others][None])
        (axes,) = shared.axes(warped[layout.others][None])
        return cls(layout, scales, axes, own_axes, following, (shared, own))

    @classmethod
    def diagonal(cls, layout: Layout, scales: Array, factor: float = 1.0) -> "Frame":
        """With axes that are `factor` times the scales."""
        own = factor * scales[layout.own][..., None] * np.eye(layout.own.shape[1])
        following = np.zeros((*layout.own.shape, len(layout.others)))
        return cls(layout, scales, np.diag(factor * scales[layout.others]), own, following)

    def step(self, z: Array) -> Array:
        layout = self.layout
        shared = self.shared @ z[layout.others]
        if not layout.own.size:
            return shared
        own = self.following @ shared + np.matvec(self.own, z[layout.own])
        return layout.points(shared, own)

    def slopes(self, gradient: Array) -> Array:
        """The gradient in z. It is Newton's step, and half its square is what that would gain."""
        layout = self.layout
        if not layout.own.size:
            return gradient @ self.shared
        own = gradient[layout.own]
        shared = gradient[layout.others] + np.einsum("uij,ui->j", self.following, own)
        return layout.points(shared @ self.shared, np.vecmat(own, self.own))

    def largest_moves(self, counted: Flags) -> Array:
        """For each axis, the most that it moves any of the `counted` coordinates."""
        layout = self.layout
        shared, own = np.abs(self.shared), np.abs(self.own)
        return layout.points(
            np.max(shared * counted[layout.others, None], axis=0, initial=0.0),
            np.max(own * counted[layout.own][..., None], axis=1, initial=0.0),
        )

    def fall(self, offset: Array) -> float:
        """By the measured curvature, over an offset of the shared coordinates."""
        return float(np.square(self._whitener @ offset[self.layout.others]).sum() / 2)

    @cached_property
    def _whitener(self) -> Array:
        (curvatures,), (directions,) = self.spectra[0].curvatures, self.spectra[0].directions
        inverse = directions.T / self.scales[self.layout.others] ** 2
        return np.sqrt(np.abs(curvatures))[:, None] * inverse


def eliminate_units(information: Information, roots: Array) -> tuple[Array, Array]:
    """The units' slopes -C⁻¹ B, and the information of the profile, A - Σ B' C⁻¹ B, as one case.

    `roots` has a square root of each C⁻¹.
    """
    projected = roots.mT @ information.cross
    profiled = information.shared - np.einsum("uij,uik->jk", projected, projected)
    return -roots @ projected, profiled[None]
