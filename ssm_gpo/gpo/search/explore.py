"""The global stage: points spread over the region, of which the highest are climbed from."""

import numpy as np

from ssm_gpo.gpo.ledger import NoFiniteValue
from ssm_gpo.gpo.search.setting import Setting, Summit, foothold
from ssm_gpo.gpo.surrogate import Array

# Points that are drawn for each start that is wanted. Higher starts save rounds of climbing, but
# too fine a choice would put them all in the widest basin.
_DRAWS_PER_START = 3
# While every value is -inf: the factors by which region and effort grow, in turn; and the points
# that each try has for a coordinate.
_RETRIES = ((1, 1), (1, 4), (2, 4), (1, 16), (4, 4), (1, 64), (8, 4))
_RETRY_DRAWS = 12
# In nats for each row. A filter that is this far off is all noise, as when a state explodes, so no
# climb starts there if anywhere is higher.
_ABYSS = 1e6


def first_starts(setting: Setting, start: Array | None, count: int) -> list[Summit]:
    """A given `start` is the first point evaluated, and is climbed from whatever its value."""
    region, ledger, least = setting.region, setting.ledger, setting.effort.least
    inherited = ledger.evaluations()
    given = np.array([region.middle] if start is None else [start, region.middle])
    points = np.vstack(
        [given, region.design(_DRAWS_PER_START * count + setting.n_dims - 1, setting.rng)]
    )
    values = ledger.evaluate(points, least)
    kept = _highest(setting, points[:1], values[:1], 1, least) if start is not None else []
    skip = len(kept)
    kept += _highest(setting, inherited.points, inherited.values, 1, least)
    points, values, wanted = points[skip:], values[skip:], max(count - len(kept), 1)
    found, effort = kept + _highest(setting, points, values, wanted, least), least
    # A lone sound value among many is not to be trusted, so that gets the first retry too.
    is_sound = values > _abyss(setting)
    is_barren = not kept and is_sound.mean() < 1 / _DRAWS_PER_START
    for widening, factor in _RETRIES:
        if found and not is_barren:
            break
        effort, design = setting.effort.scaled(least, factor), _RETRY_DRAWS * (setting.n_dims + 1)
        fresh = region.middle + widening * (region.design(design, setting.rng) - region.middle)
        fresh = np.vstack([given, fresh])
        points, values = (
            np.vstack([points, fresh]),
            np.append(values, ledger.evaluate(fresh, effort)),
        )
        found, is_barren = _highest(setting, points, values, count, effort), False
    if not found:
        raise NoFiniteValue
    return found


def more_starts(setting: Setting, count: int, effort: int) -> list[Summit]:
    points = setting.region.design(_DRAWS_PER_START * count, setting.rng)
    return _highest(setting, points, setting.ledger.evaluate(points, effort), count, effort)


def _abyss(setting: Setting) -> float:
    return -_ABYSS * setting.ledger.weights.total(setting.ledger.n_rows)


def _highest(
    setting: Setting, points: Array, values: Array, count: int, effort: int
) -> list[Summit]:
    best = np.argsort(-values, kind="stable")[:count]
    floor = _abyss(setting)
    floor = floor if setting.ledger.height > floor else -np.inf
    return [foothold(setting, points[i], values[i], effort) for i in best if values[i] > floor]
