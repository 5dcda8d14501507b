"""The last stage for a function with no noise: Newton's method on second differences."""

from dataclasses import replace

import numpy as np

from ssm_gpo.gpo.geometry import trust_region_step
from ssm_gpo.gpo.ledger import totals
from ssm_gpo.gpo.search.peak import LOOSE, Peak, bounded
from ssm_gpo.gpo.search.scores import bends
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array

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
        rows = ledger.rows(point + design @ frame.T, effort)
        summit = Summit(point, float(rows[0].sum()), frame, effort, 0.0)
        if np.isinf(totals(rows)).any():
            return Peak(summit, zeros, zeros, zeros, zeros, at_cliff=True)
        scores, falls = _differences(rows, size)
        information = np.diag(falls[:size])
        information[first, second] = (falls[size:] - falls[first] - falls[second]) / 2
        curvatures, axes = np.linalg.eigh(information)
        information = (axes * curvatures) @ axes.T
        slopes, height = scores.sum(axis=0) @ axes, summit.height
        step = _RADIUS * trust_region_step(
            _RADIUS * slopes, _RADIUS**2 * np.maximum(curvatures, _PRECISE)
        )
        promise = float(slopes @ step - curvatures @ step**2 / 2)
        peak = Peak(summit, information, scores, scores.T @ scores, zeros, promise)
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
        trials = point + np.outer(_LENGTHS, frame @ axes @ step)
        values = ledger.evaluate(trials, effort)
        if values.max() > height:
            point = trials[values.argmax()]
            ledger.believe(point, float(values.max()))
        if values.max() < height + _PRECISE and is_shaped:
            break
        frame = reshaped
    return peak


def _differences(rows: Array, size: int) -> tuple[Array, Array]:
    """Each row's slopes, and the curvature along each direction, as if ridges were straight."""
    above, below = np.split(rows[1:] - rows[0], 2)
    scores, even = (above - below)[:size].T / (2 * _STEP), (above + below) / 2
    off_ridge = np.square(bends(scores, even, LOOSE) @ scores.T).sum(axis=1) / 2
    return scores, -2 * (even.sum(axis=1) + off_ridge) / _STEP**2
