"""Tell a rival mode from the estimate under other labels or signs, or on another turn."""

import heapq
from dataclasses import replace

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.fitting.objective import natural_near
from ssm_gpo.gpo.covariance import SHARED
from ssm_gpo.gpo.result import DISTINCT, Rival, SearchResult
from ssm_gpo.likelihood.space import ParameterSpace

# In standard errors: as near as two climbs end on one summit of an exact likelihood.
_SAME_FIT = 0.3
# An image's distance by the rows is under this share of its distance by the coordinates.
_LIKENESS = 0.25


def sort_rivals(space: ParameterSpace, result: SearchResult) -> tuple[list[Rival], list[Rival]]:
    """The images of the estimate under a symmetry, and the true rivals.

    An image fits every row alike. With noise, so do two points of a ridge that was taken for a
    peak; so then its values must also be the estimate's, in some order and with some signs.
    """
    if not result.rivals:
        return [], []
    point, is_angle = result.point, space.has_transform("circular")
    here, *around = natural_near(space, point + np.vstack([0 * point, result.axes()]), point)
    errors = np.linalg.norm(around - here, axis=0)
    errors[space.elements_behind(result.undetermined)] = np.inf
    turn_errors = DISTINCT * np.sqrt(result.search_covariance().diagonal())
    is_shared = result.structure.units == SHARED
    images, rivals = list[Rival](), list[Rival]()
    for rival in result.rivals:
        turns = np.abs((rival.point - point + np.pi) % (2 * np.pi) - np.pi)
        own = replace(rival, differs=rival.differs & (~is_angle | (turns > turn_errors)))
        (there,) = natural_near(space, rival.point[None], point)
        is_shuffled = _can_be_paired(np.abs(here), DISTINCT * errors, np.abs(there))
        apart = np.linalg.norm(np.linalg.solve(result.frame, (rival.point - point)[is_shared]))
        limit = 0.0 if result.noise else _SAME_FIT
        limit = min(DISTINCT, _LIKENESS * float(apart)) if is_shuffled else limit
        # Near zero a logarithm sets values far apart that need no relabelling to be alike.
        if np.all(np.abs(here - there) <= DISTINCT * errors):
            limit = 0.0
        if own.differs.any():
            (images if rival.distance < limit else rivals).append(own)
    return images, rivals


def _can_be_paired(centres: Array, radii: Array, values: Array) -> bool:
    """Whether each interval can be given one of the values that lies in it, with none used twice.

    Each value, from the lowest, goes to the interval around it that ends first (Glover 1967).
    """
    lower = np.nan_to_num(centres - radii, nan=-np.inf)
    upper = np.nan_to_num(centres + radii, nan=np.inf)
    waiting = sorted(zip(lower.tolist(), upper.tolist(), strict=True), reverse=True)
    open_ends: list[float] = []
    for value in np.sort(np.nan_to_num(values)).tolist():
        while waiting and waiting[-1][0] <= value:
            heapq.heappush(open_ends, waiting.pop()[1])
        if not open_ends or heapq.heappop(open_ends) < value:
            return False
    return True
