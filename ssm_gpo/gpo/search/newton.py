"""The last stage for a function with no noise: Newton's method on second differences."""

from dataclasses import replace

import numpy as np

from ssm_gpo.gpo.geometry import trust_region_step
from ssm_gpo.gpo.ledger import totals
from ssm_gpo.gpo.search.peak import Peak, bounded
from ssm_gpo.gpo.search.scores import LOOSE, bends
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array
from ssm_gpo.gpo.weights import Weights

# In standard errors. The fall over such a step is 1e-5, far above rounding, and shows no skew.
_STEP = 0.005
# In nats: a promise that is not worth a step. The estimate is then within 0.005 standard errors.
_PRECISE = 1e-5
# The frame may be off by this factor in curvature, or the differences are taken again.
_WELL_SHAPED = 100.0
# Multiples of the step that are tried, and the longest step in lengths of the frame.
_LENGTHS, _RADIUS = np.array([1.0, 2.0, 0.5, 0.2, 0.05, 0.01]), 2.0
_MAX_ROUNDS = 20


def polish(setting: Setting, start: Summit) -> Peak:
    ledger, size, effort = setting.ledger, setting.n_dims, start.effort
    point, frame = start.point, bounded(setting, start.frame, start.point)
    first, second = np.tril_indices(size, -1)
    directions = np.vstack([np.eye(size), np.eye(size)[first] + np.eye(size)[second]])
    design = _STEP * np.vstack([np.zeros(size), directions, -directions])
    zeros = np.zeros((size, size))
    for _ in range(_MAX_ROUNDS):
        # An axis may be far longer than a ridge is straight, and differences must not be.
        reach = setting.reach(point)[:, None]
        principal, lengths, _ = np.linalg.svd(frame / reach)
        short = reach * principal * np.minimum(lengths, 1.0)
        rows = ledger.rows(point + design @ short.T, effort)
        summit = Summit(point, float(rows[0].sum()), frame, effort, 0.0)
        if np.isinf(totals(rows)).any():
            return Peak(summit, zeros, zeros, zeros, zeros, at_cliff=True)
        scores, information = _differences(rows, np.linalg.solve(short, frame), ledger.weights)
        curvatures, axes = np.linalg.eigh(information)
        slopes, height = scores.sum(axis=0) @ axes, summit.height
        step = _RADIUS * trust_region_step(
            _RADIUS * slopes, _RADIUS**2 * np.maximum(curvatures, _PRECISE)
        )
        promise = float(slopes @ step - curvatures @ step**2 / 2)
        scaled = ledger.weights.scaled(scores.T)
        peak = Peak(summit, information, scores, scaled @ scaled.T, zeros, promise)
        reshaped = bounded(
            setting, frame @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1 / _WELL_SHAPED)), point
        )
        stretches = np.linalg.svd(np.linalg.solve(frame, reshaped), compute_uv=False) ** 2
        is_shaped = stretches.min() > 1 / _WELL_SHAPED and (
            curvatures.min() > LOOSE or stretches.max() < 2
        )
        if promise < _PRECISE and is_shaped:
            # So short a step needs no check, where every direction has a curvature.
            last = frame @ axes @ step * (curvatures.min() > LOOSE)
            return replace(peak, summit=replace(summit, point=point + last))
        # Along a ridge with no curvature even the shortest may be too long, if the ridge bends.
        steps = np.vstack([np.outer(_LENGTHS, step), step * (curvatures > LOOSE)])
        trials = point + steps @ (frame @ axes).T
        values = ledger.evaluate(trials, effort)
        if values.max() > height:
            point = trials[values.argmax()]
            ledger.believe(point, float(values.max()))
        if values.max() < height + _PRECISE and is_shaped:
            break
        frame = reshaped
    return peak


def _differences(rows: Array, stretch: Array, weights: Weights) -> tuple[Array, Array]:
    """Each row's slopes, and the information, in the design's frame times `stretch`.

    The curvature is as if ridges were straight. Leaving one that bends costs a fall of its own,
    and beside the crest it also goes up or down the slope there.
    """
    size, (above, below) = len(stretch), np.split(rows[1:] - rows[0], 2)
    scores, even = (above - below)[:size].T / (2 * _STEP) @ stretch, (above + below) / 2
    off_ridge = bends(scores, even, weights) @ scores.T
    falls = (
        -2 * (even - off_ridge + np.square(weights.scaled(off_ridge)) / 2).sum(axis=1) / _STEP**2
    )
    first, second = np.tril_indices(size, -1)
    information = np.diag(falls[:size])
    crossed = (falls[size:] - falls[first] - falls[second]) / 2
    information[first, second] = information[second, first] = crossed
    return scores, stretch.T @ information @ stretch
