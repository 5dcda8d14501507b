"""What the curvature at a top says of each coordinate, held against the function further out."""

from dataclasses import dataclass

import numpy as np

from ssm_gpo.gpo.deterministic.challengers import AS_HIGH, BEYOND, LOOSE, higher_ground
from ssm_gpo.gpo.deterministic.curvature import Spectrum
from ssm_gpo.gpo.deterministic.problem import Block, Evaluation, Problem
from ssm_gpo.gpo.surrogate import Array, Flags

# As shares of a coordinate's own curvature. Below the first, a direction's curvature may be the
# error of the differences, and values must confirm it. Below the second it is rounding.
_WEAK, _NONE = 1e-5, 1e-14
# In nats: the fall over one standard error that confirms it. A normal shape has 1/2.
_CONFIRMING = (0.25, 1.0)
# A coordinate is undetermined if the flat directions would add this many times its variance. For
# that, their curvature is taken as this share of the weakest other one, and at most as `_WEAK`.
_SWAMPED, _FLATTER = 2.0, 1e-3
# The standard error of a log or a logit from which a bound is less than about one error away.
_WIDE = 0.8
# A shape is skewed if one side falls by less than this share of the other.
_SKEWED = 0.25
# In units of a log or a logit: the least step towards an edge, which takes most of the way there.
_TO_THE_EDGE = 2.0
# In standard errors: where each coordinate is tried. A normal shape has fallen by 4.5 there.
_OUT = 3.0
# In nats, there: a side that has fallen less is level, or is lopsided.
_LEVEL, _LOPSIDED = 0.2, 0.5
# In scales: the least step along a ridge.
_RIDGE_STEP = 10.0
# Newton steps that lead the other coordinates back to a ridge that bends.
_CORRECTIONS = 2


@dataclass(frozen=True)
class Errors:
    """Of one block. Arrays are over its cases and coordinates.

    Attributes
    ----------
    root : a square root of the covariance, over the directions that have curvature.
    flat : the other directions, as columns one of `ridge_steps` long. The rest are zero.
    axes : of full rank: `root` with its columns at most one unit of a log long, and `flat`.
    edges, near_edges, undetermined, lopsided : as in `SearchResult`.
    level : the undetermined coordinates that have a curvature, which values do not bear out.
    higher : a point on higher ground, if any was seen.
    """

    root: Array
    flat: Array
    axes: Array
    edges: Array
    near_edges: Array
    undetermined: Flags
    lopsided: Flags
    level: Flags
    higher: list[Array]


def errors_of(block: Block, top: Evaluation, information: Array, scales: Array) -> Errors:
    """`information` is the block's own, over its cases. `scales` is over all coordinates."""
    reach = ridge_steps(block.problem, top.point, scales)[block.coordinates]
    scales = scales[block.coordinates]
    spreads = np.linalg.norm(Spectrum.of(information, scales).axes(block.warped), axis=-1)
    edges = _edges(block, top, block.warped & (spreads > LOOSE))
    is_free = edges == 0
    spectrum = Spectrum.of(information * is_free[..., None] * is_free[:, None], scales)
    is_firm = _firm(block, top, spectrum)[:, None]

    directions = spectrum.directions
    root = is_firm * directions / np.sqrt(np.where(is_firm, spectrum.curvatures[:, None], 1.0))
    root *= is_free[..., None]
    lengths = np.max(np.abs(directions) / reach[..., None], axis=1, keepdims=True, initial=0.0)
    flat = ~is_firm * directions / lengths
    variances = np.square(root).sum(axis=-1)
    weakest = np.min(np.where(is_firm, spectrum.curvatures[:, None], 1.0), axis=-1, initial=1.0)
    along_flat = np.square(~is_firm * directions).sum(axis=-1)
    is_swamped = along_flat / np.minimum(_FLATTER * weakest, _WEAK) > _SWAMPED * variances

    falls, higher = _outskirts(block, top, root, ~is_swamped)
    near_edges, level, lopsided = _shapes(falls, np.sqrt(variances), block.warped, ~is_swamped)
    axes = np.where(is_firm, spectrum.axes(block.warped, least=_NONE), flat)
    undetermined = is_swamped | level | ~is_free
    return Errors(root, flat, axes, edges, near_edges, undetermined, lopsided, level, higher)


def ridge_steps(problem: Problem, point: Array, scales: Array) -> Array:
    """For each coordinate, a step along a ridge that is long even if its prior is narrow."""
    reach = problem.reach(point)
    return np.where(problem.region.warped, reach, np.maximum(reach, _RIDGE_STEP * scales))


def _edges(block: Block, top: Evaluation, is_loose: Flags) -> Array:
    """-1 or 1 where just one edge of a loose log or logit is as high as the top."""
    region, edges = block.problem.region, np.zeros(block.coordinates.shape, int)
    low = np.minimum(region.lower - BEYOND - top.point, -_TO_THE_EDGE)[block.coordinates]
    high = np.maximum(region.upper + BEYOND - top.point, _TO_THE_EDGE)[block.coordinates]
    chosen = np.flatnonzero(is_loose.any(axis=0)).tolist()
    if chosen:
        ends = np.array([low, high]) * is_loose
        gains, _ = block.gains(top, np.vstack([block.along(i, ends[..., i]) for i in chosen]))
        is_as_high = 1 * (gains > -AS_HIGH)
        edges[:, chosen] = (is_as_high[1::2] - is_as_high[::2]).T
    return edges


def _firm(block: Block, top: Evaluation, spectrum: Spectrum) -> Flags:
    """The directions that have curvature."""
    curvatures = spectrum.curvatures
    is_firm, is_weak = curvatures > _WEAK, (curvatures > _NONE) & (curvatures <= _WEAK)
    steps = spectrum.directions / np.sqrt(np.where(is_weak, curvatures, np.inf))[:, None]
    for index in np.flatnonzero(is_weak.any(axis=0)):
        falls = -block.gains(top, np.array([steps[..., index], -steps[..., index]]))[0]
        is_firm[:, index] |= ((falls > _CONFIRMING[0]) & (falls < _CONFIRMING[1])).all(axis=0)
    return is_firm


def _outskirts(
    block: Block, top: Evaluation, root: Array, is_tried: Flags
) -> tuple[Array, list[Array]]:
    """The profile's fall three standard errors below and above each coordinate; and higher ground.

    Near a bound, a natural value is the exponential of its coordinate. So a step of t standard
    errors of the value is log(1 + t s) in a coordinate whose error is s.
    """
    covariance, falls = root @ root.mT, np.full((2, *is_tried.shape), np.inf)
    variances = np.where(is_tried, np.diagonal(covariance, axis1=1, axis2=2), np.inf)
    is_wide = block.warped & (np.linalg.norm(root, axis=-1) > _WIDE)
    chosen = np.tile(np.flatnonzero(is_tried.any(axis=0)), 2)
    if not chosen.size:
        return falls, []

    def natural(offsets: Array) -> Array:
        return np.where(is_wide, np.copysign(np.log1p(np.abs(offsets)), offsets), offsets)

    # Over trials and cases: how the coordinates go with the one that is tried, and its variance.
    lines, own = np.moveaxis(covariance[..., chosen], -1, 0), variances.T[chosen][..., None]
    signs = np.repeat([-_OUT, _OUT], len(chosen) // 2)[:, None, None]
    offsets = natural(signs * lines / np.sqrt(own))
    gains, slopes = block.gains(top, offsets)
    for _ in range(_CORRECTIONS):
        is_off = np.isfinite(gains) & ((gains < -(_OUT**2)) | is_wide.T[chosen])
        (again,) = np.nonzero((is_off & is_tried.T[chosen]).any(axis=1))
        if not again.size:
            break
        steps = np.matvec(covariance, slopes[again])
        steps -= lines[again] * np.sum(lines * slopes / own, axis=-1, keepdims=True)[again]
        trials = offsets[again] + natural(steps)
        new_gains, new_slopes = block.gains(top, trials)
        is_better = new_gains > gains[again]
        offsets[again] = np.where(is_better[..., None], trials, offsets[again])
        slopes[again] = np.where(is_better[..., None], new_slopes, 0.0)
        gains[again] = np.maximum(new_gains, gains[again])

    falls[..., chosen[: len(chosen) // 2]] = -gains.reshape(2, -1, len(root)).mT
    return falls, higher_ground(block, top, [(offsets, gains)])


def _shapes(
    falls: Array, errors: Array, warped: Flags, is_tried: Flags
) -> tuple[Array, Flags, Flags]:
    """From the falls of `_outskirts`: the near edges, and what is level or lopsided.

    | Coordinate            | Its falls                                  | It is        |
    | any but a wide log    | one is under `_LEVEL`                      | level        |
    |                       | one is under `_LOPSIDED`                   | lopsided     |
    | a wide log or logit   | both are as a normal shape's would be      | ordinary     |
    |                       | otherwise, if both are under `_LOPSIDED`   | level        |
    |                       | otherwise                                  | near an edge |
    """
    least, most = falls.min(axis=0), falls.max(axis=0)
    is_wide = is_tried & warped & (errors > _WIDE)
    is_narrow = is_tried & ~is_wide
    if_normal = np.square(np.log1p(_OUT * errors) / np.maximum(errors, _WIDE)) / 2
    is_not_normal = is_wide & ((least < if_normal / 2) | (least < _SKEWED * most))

    is_level = (is_narrow & (least < _LEVEL)) | (is_not_normal & (most < _LOPSIDED))
    is_lopsided = is_narrow & (least < _LOPSIDED) & ~is_level
    near_edges = (is_not_normal & ~is_level) * np.where(falls[0] < falls[1], -1, 1)
    return near_edges, is_level, is_lopsided
