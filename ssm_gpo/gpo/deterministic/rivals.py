"""Other summits about as high as the estimate, and how far their fits to the data differ."""

import numpy as np

from ssm_gpo.gpo.deterministic.challengers import plateau
from ssm_gpo.gpo.deterministic.climb import Summit
from ssm_gpo.gpo.deterministic.problem import Evaluation, Problem, blocks
from ssm_gpo.gpo.deterministic.starts import challenged
from ssm_gpo.gpo.result import ABOUT_EQUAL, DISTINCT, Rival, SearchResult
from ssm_gpo.gpo.surrogate import Array, Flags

# With fewer terms, two maxima that differ in earnest could give each the same value.
_FEWEST_TERMS = 8


def rivals_of(
    problem: Problem, best: Summit, result: SearchResult, others: list[Summit]
) -> list[Rival]:
    """Among the other summits and the mirror images of `best`, highest first."""
    errors = np.where(result.undetermined, np.inf, np.sqrt(result.whole_covariance().diagonal()))

    def differs(points: Array, other: Array) -> Flags:
        return np.abs(points - other) > DISTINCT * errors

    def is_new(found: Evaluation) -> bool:
        is_apart = differs(np.array([best.point, *(x.point for x in rivals)]), found.point)
        return found.height > best.height - ABOUT_EQUAL and bool(is_apart.any(axis=1).all())

    def add(found: Evaluation) -> None:
        if is_new(found):
            distance = _distance(problem, best.top, found)
            rivals.append(
                Rival(found.point, float(found.height), differs(found.point, best.point), distance)
            )

    rivals: list[Rival] = []
    for image in _mirror_images(problem, best.point, differs(-best.point, best.point)):
        add(image)
    for summit in others:
        # An end on a plateau may be no maximum at all.
        if is_new(summit.top):
            add(challenged(problem, summit, [plateau]).top)
    return sorted(rivals, key=lambda rival: -rival.height)


def _mirror_images(problem: Problem, point: Array, is_signed: Flags) -> list[Evaluation]:
    """With the sign of one shared coordinate changed, where that is still in the region."""
    region, (block, _) = problem.region, blocks(problem)
    has_image = is_signed & (np.abs(point + region.middle) < region.width / 2)
    (shared,) = block.coordinates
    offsets = -2 * np.diag(point[shared])[has_image[shared], None]
    if not len(offsets):
        return []
    found = problem.evaluate(block.moved(point, offsets))
    return [found.row(i) for i in range(len(offsets))]


def _distance(problem: Problem, a: Evaluation, b: Evaluation) -> float:
    """Between two fits to the rows: for neighbours, in standard errors. It ignores labels."""
    weights = np.ones(len(a.terms)) if problem.weights is None else problem.weights
    is_counted = weights > 0
    if is_counted.sum() < _FEWEST_TERMS:
        return np.inf
    return float(
        np.sqrt(weights[is_counted] @ np.square(a.terms[is_counted] - b.terms[is_counted]))
    )
