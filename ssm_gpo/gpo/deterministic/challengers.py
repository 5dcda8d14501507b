"""Ways off a false top. Each challenger takes a summit, and returns points to climb from."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ssm_gpo.gpo.deterministic.climb import Summit
from ssm_gpo.gpo.deterministic.problem import Block, Evaluation, Problem, blocks
from ssm_gpo.gpo.surrogate import Array, Flags

Challenger = Callable[[Problem, Summit], list[Array]]

# In nats: a point that is higher by less is only as high.
AS_HIGH = 1e-4
# In reaches: a standard error from which the data hold a coordinate only loosely.
LOOSE = 0.5
# In reaches: how far a scan goes past the region and the summit. It has so many points.
BEYOND, _SCAN_POINTS = 6.0, 12
# In nats: a scan that changes by less is level. It then goes on to these distances, which are
# units of a log or a logit, and otherwise logs of reaches.
_NO_CHANGE, _FAR_OUT = 0.5, np.arange(2.5, 41.0, 2.5)
# In widths of the region: how far from its middle a coordinate is put back.
_INSIDE = 0.25
# In lengths of an axis: the points along a direction in which the function curves upwards.
_UPWARDS = np.array([1.0, 2.0, 4.0, 6.0, 8.0, 11.0, 14.0, 18.0])
# In conditional standard errors: where a ripple is looked for. The fall at the first distance is
# under this share of the quadratic's, and the function rises again between the others.
_RIPPLE_DISTANCE, _RIPPLE_SHARE, _RIPPLE_LINE = 10.0, 0.3, np.arange(4.0, 33.0, 4.0)
_SWEEP_POINTS = 400


def saddle(problem: Problem, summit: Summit) -> list[Array]:
    """Uphill along each direction in which the function curves upwards, however slightly.

    That is a saddle between two labellings, or the way back from a bound that is no maximum.
    """

    def lines(block: Block, curvatures: Array, axes: Array) -> Iterator[Array]:
        slopes = np.vecmat(summit.top.gradient[block.coordinates], axes)
        uphill = axes * np.where(curvatures < 0, np.copysign(1.0, slopes), 0.0)[:, None]
        for index in np.flatnonzero((curvatures < 0).any(axis=0)):
            yield np.multiply.outer(_UPWARDS, uphill[..., index])

    frame, found = summit.frame, []
    both = zip(blocks(problem), frame.spectra, (frame.shared[None], frame.own), strict=True)
    for block, spectrum, axes in both:
        if offsets := list(lines(block, spectrum.curvatures, axes)):
            found += higher_ground(
                block, summit.top, [_tried(block, summit.top, np.vstack(offsets))]
            )
    return found


def plateau(problem: Problem, summit: Summit) -> list[Array]:
    """Right across the region, along each coordinate that the data hold loosely.

    A log or a logit stretches the neighbourhood of a bound into an endless plain with no slope.
    """
    region, top, reach = problem.region, summit.top, problem.reach(summit.point)
    low = np.minimum(region.lower, top.point) - BEYOND * reach * region.warped - top.point
    high = np.maximum(region.upper, top.point) + BEYOND * reach * region.warped - top.point

    def scans(block: Block) -> Iterator[tuple[Array, Array]]:
        is_loose = loosely_held(problem, summit)[block.coordinates]
        for index in np.flatnonzero(is_loose.any(axis=0)).tolist():
            own, is_open = block.coordinates[:, index], is_loose[:, index]
            across = np.linspace(low[own], high[own], _SCAN_POINTS)
            offsets, gains = _tried(block, top, block.along(index, across * is_open))
            yield offsets, gains
            is_open = is_open & (np.abs(gains) < _NO_CHANGE).all(axis=0)
            if is_open.any():
                far = np.where(region.warped[own], _FAR_OUT[:, None], np.exp(_FAR_OUT)[:, None])
                further = np.vstack([low[own] - far * reach[own], high[own] + far * reach[own]])
                yield _tried(block, top, block.along(index, further * is_open))

    return [point for block in blocks(problem) for point in higher_ground(block, top, scans(block))]


def interior(problem: Problem, summit: Summit) -> list[Array]:
    """With one log or logit that has run off to a bound put back well inside, for each of those.

    A maximum on a bound often has a higher one beside it, which needs the others to move too.
    """
    region, offsets = problem.region, summit.point - problem.region.middle
    has_run_off = (
        region.warped & loosely_held(problem, summit) & (np.abs(offsets) > region.width / 2)
    )
    inside = region.middle + np.sign(offsets) * _INSIDE * region.width
    positions = np.arange(len(offsets))
    return [np.where(positions == i, inside, summit.point) for i in np.flatnonzero(has_run_off)]


def loosely_held(problem: Problem, summit: Summit) -> Flags:
    frame, reach = summit.frame, problem.reach(summit.point)
    errors = problem.layout.points(*(np.linalg.norm(x, axis=-1) for x in (frame.shared, frame.own)))
    return np.where(problem.region.warped, errors, frame.scales) >= LOOSE * reach


def ripple(problem: Problem, summit: Summit) -> list[Array]:
    """Finely across the region, along each shared coordinate that a gradient is no guide to.

    The summit may be a ripple, as a frequency's is, or a stair, as a threshold's is. Points are
    ranked with what a Newton step in the others would add, since the right frequency at the wrong
    phase fits worst of all.
    """
    (block, _), top, region, starts = blocks(problem), summit.top, problem.region, []
    (coordinates,), shares = block.coordinates, (np.arange(_SWEEP_POINTS) + 0.5) / _SWEEP_POINTS
    for index in _rough(block, summit):
        own = coordinates[index]
        distances = region.quantiles(shares[:, None])[:, [own]] - top.point[own]
        offsets = block.along(index, distances)
        gains, slopes = (x[:, 0] for x in block.gains(top, offsets))
        slopes[:, index] = 0.0
        steps = slopes * summit.frame.scales[coordinates] ** 2
        best = np.argmax(gains + np.sum(slopes * steps, axis=1) / 2)
        starts.append(block.moved(top.point, offsets[best] + steps[best]))
    return starts


def _rough(block: Block, summit: Summit) -> Iterator[int]:
    """Positions among the shared coordinates."""
    (coordinates,), top = block.coordinates, summit.top
    scales, widths = summit.frame.scales[coordinates], block.problem.region.width[coordinates]
    is_stair = top.gradient[coordinates] == 0
    chosen = np.flatnonzero(is_stair | (2 * _RIPPLE_DISTANCE * scales < widths))
    if not chosen.size:
        return
    steps = np.diag(np.minimum(_RIPPLE_DISTANCE * scales, widths / 2))[chosen, None]
    gains = block.gains(top, np.vstack([steps, -steps]))[0].reshape(2, -1)
    is_shallow = gains.max(axis=0) > -_RIPPLE_SHARE * _RIPPLE_DISTANCE**2 / 2
    for index, sides in zip(chosen[is_shallow].tolist(), gains.T[is_shallow], strict=True):
        if is_stair[index]:
            yield from [index] * bool(sides.any())
            continue
        distances = (1 if sides.argmax() == 0 else -1) * scales[index] * _RIPPLE_LINE[:, None]
        if np.any(np.diff(block.gains(top, block.along(index, distances))[0], axis=0) > AS_HIGH):
            yield index


def _tried(block: Block, top: Evaluation, offsets: Array) -> tuple[Array, Array]:
    return offsets, block.gains(top, offsets)[0]


def higher_ground(
    block: Block, top: Evaluation, trials: Iterable[tuple[Array, Array]]
) -> list[Array]:
    """The point at which every case has taken its best offset, if any of those is higher."""
    trials = list(trials)
    if not trials:
        return []
    offsets, gains = (np.vstack(x) for x in zip(*trials, strict=True))
    best = gains.argmax(axis=0), np.arange(gains.shape[1])
    is_higher = gains[best] > AS_HIGH
    return [block.moved(top.point, offsets[best] * is_higher[:, None])] if is_higher.any() else []
