"""The paper's algorithm over the whole region, for a likelihood that is high in much of it.

Weak data leave plains and shallow hills, and two climbs that agree then prove little. But a
function with so small a range is what one stationary Gaussian process suits.
"""

import numpy as np

from ssm_gpo.gpo.optimizer import Optimizer
from ssm_gpo.gpo.search.scores import bias
from ssm_gpo.gpo.search.setting import Setting, Summit, foothold
from ssm_gpo.gpo.surrogate import Array

# In nats below the top: ground that is high. It is the floor under the values too.
_HIGH = 8.0
# In widths of the region: a standard error at which a summit's hill is that high in most of it.
_WIDE = 0.1
# A summit does not account for a point where its quadratic is lower by this factor, and these nats.
_UNEXPLAINED_FACTOR, _UNEXPLAINED = 2.0, 3.0
# In widths of the region: how far outside it the survey goes, and how far apart its data lie.
_MARGIN, _APART = 0.2, 0.06
# The most values that it starts from; its steps for each coordinate, and at most.
_MOST_DATA, _STEPS_PER_DIMENSION, _MOST_STEPS = 60, 10, 30
# In nats: an expected improvement that ends it.
_NO_HOPE = 0.005
_DIRECT_EVALUATIONS = 150


def survey(setting: Setting, summits: list[Summit], effort: int) -> list[Summit]:
    """The highest new point that none of the summits accounts for, if it is worth a climb."""
    region, seen, top = setting.region, setting.ledger.evaluations(), summits[0]
    lower, width = region.lower - _MARGIN * region.width, (1 + 2 * _MARGIN) * region.width
    floor, shift = top.height - _HIGH, bias(setting.effort.noise_at(effort, top))
    values = seen.values + [bias(setting.effort.noise_at(x, top)) for x in seen.efforts]
    is_wide = np.any(np.linalg.norm(top.frame, axis=1) > _WIDE * region.width)
    if not is_wide and not np.any((values > floor) & _are_apart(top, seen.points, values)):
        return []
    cube = (seen.points - lower) / width
    kept = _thinned(cube, values)
    optimizer = Optimizer(
        [(0.0, 1.0)] * setting.n_dims,
        n_initial_points=0,
        random_state=0,
        model_queue_size=1,
        acq_func_kwargs={"xi": setting.optimizer.exploration},
        acq_optimizer_kwargs={"n_evaluations": _DIRECT_EVALUATIONS},
    )
    optimizer.tell(cube[kept].clip(0, 1).tolist(), (-np.maximum(values[kept], floor)).tolist())
    best: list[Summit] = []
    for _ in range(min(_STEPS_PER_DIMENSION * setting.n_dims, _MOST_STEPS)):
        asked = np.array([optimizer.ask()])
        if (
            optimizer.acquisition(optimizer.models[-1], np.array(optimizer.Xi), sign=-1)(asked)
            < _NO_HOPE
        ):
            break
        point = lower + width * asked
        value = setting.ledger.evaluate(point, effort) + shift
        optimizer.tell(asked[0].tolist(), -max(value[0], floor))
        is_new = all(_are_apart(summit, point, value)[0] for summit in summits)
        if is_new and value[0] > max([floor, *(x.height for x in best)]):
            best = [foothold(setting, point[0], value[0], effort)]
            if value[0] > top.height:
                break
    return best


def _are_apart(summit: Summit, points: Array, values: Array) -> Array:
    falls = np.maximum(summit.height - values, 0.0)
    return summit.fall(points) > _UNEXPLAINED + _UNEXPLAINED_FACTOR * falls


def _thinned(cube: Array, values: Array) -> list[int]:
    """The highest of each cluster, since the corners of a simplex would set the length scales."""
    kept: list[int] = []
    for index in np.argsort(-values, kind="stable").tolist():
        if np.all(np.abs(cube[kept] - cube[index]).max(axis=1) > _APART):
            kept.append(index)
    return kept[:_MOST_DATA]
