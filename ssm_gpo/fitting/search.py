"""The search that suits a target: by its gradient, by its rows, or by its units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.fitting.target import Function, Target
from ssm_gpo.gpo.acquisition import ZETA
from ssm_gpo.gpo.covariance import Covariance
from ssm_gpo.gpo.deterministic import maximise as deterministic
from ssm_gpo.gpo.ledger import Inherited
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.search.maximise import maximise
from ssm_gpo.gpo.search.setting import Effort
from ssm_gpo.gpo.units.arrow import maximise_by_unit
from ssm_gpo.gpo.units.integral import Integral
from ssm_gpo.gpo.units.layout import Layout


def search(
    target: Target,
    function: Function,
    region: Region,
    effort: Effort,
    *,
    random_seed: int | np.random.Generator,
    extent: deterministic.Extent,
    start: Array | None,
    covariance: Covariance | None = None,
    held: int | None = None,
    weights: Array | None = None,
    inherited: Inherited | None = None,
    max_evals: int | None = None,
    zeta: float = ZETA,
    tolerance: float = 1.0,
    report: Callable[[int, str, Array, float], None] | None = None,
) -> SearchResult:
    """Everything is over the estimated coordinates.

    Parameters
    ----------
    extent : "global" from many starts, "local" from one, or "warm" if only the top is wanted.
    covariance : of the estimate, if `start` is near it. Only a noisy search needs it.
    held : a coordinate that stays as in `start`. Of the result, only the point then has it.

    The others are those of `gpo.search.maximise`.
    """
    layout, size = target.layout, len(target.estimated)
    shared = np.arange(size) if layout is None else layout.others
    if isinstance(function.terms, Integral):
        effort = replace(effort, cheap=effort.cheap / function.terms.n_nodes)
    matrix = None
    if extent != "global":
        start = region.middle if start is None else start
        vague = region.part(shared).vague_frame
        matrix = vague @ vague if covariance is None else covariance.part(shared).dense()

    # A unit keeps a held coordinate, and finds it flat.
    free = np.setdiff1d(np.arange(size), [held] if held in shared else [])
    embedded = None
    if held is not None:
        assert start is not None
        embedded = _Embedding(start, free, held)
        function, region, start = embedded.function(function), region.part(free), start[free]
    if held in shared:
        assert matrix is not None and held is not None
        place = shared.searchsorted(held)
        known, is_free = matrix[place] / np.sqrt(matrix[place, place]), shared != held
        matrix = (matrix - np.outer(known, known))[np.ix_(is_free, is_free)]
        layout = layout and Layout(len(free), free.searchsorted(layout.own), layout.owners)

    if function.gradients is not None:
        result = deterministic.maximise(
            function.gradients,
            region,
            random_seed=random_seed,
            extent=extent,
            start=start,
            layout=layout,
            weights=weights,
            inherited=inherited,
            affordable=effort.cheap,
            max_evals=max_evals,
            report=report,
        )
    elif layout is None:
        result = maximise(
            function.terms,
            region,
            effort=effort,
            random_seed=random_seed,
            start=start,
            covariance=matrix,
            weights=weights,
            inherited=inherited,
            max_evals=max_evals,
            zeta=zeta,
            tolerance=tolerance,
            report=report,
        )
    else:
        # With weights there is no layout, and the first format of checkpoints had no panels.
        result = maximise_by_unit(
            function.terms,
            region,
            layout,
            effort=effort,
            random_seed=random_seed,
            start=start,
            covariance=matrix,
            max_evals=max_evals,
            zeta=zeta,
            tolerance=tolerance,
            report=report,
        )
    return result if embedded is None else replace(result, point=embedded(result.point[None])[0])


class _Embedding:
    """From points over the `free` coordinates to whole ones, in which `held` is as in `start`."""

    def __init__(self, start: Array, free: Array, held: int) -> None:
        self._start, self._free, self._held = start, free, held

    def __call__(self, points: Array) -> Array:
        whole = np.tile(self._start, (len(points), 1))
        whole[:, self._free], whole[:, self._held] = points, self._start[self._held]
        return whole

    def function(self, whole: Function) -> Function:
        def terms(points: Array, effort: int) -> Array:
            return whole.terms(self(points), effort)

        def gradients(points: Array) -> tuple[Array, Array]:
            assert whole.gradients is not None
            found, slopes = whole.gradients(self(points))
            return found, slopes[:, self._free] * (self._free != self._held)

        return Function(terms, whole.gradients and gradients)
