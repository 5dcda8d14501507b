"""The exact log-likelihood of one series and its gradient, at fixed data."""

import math
from collections.abc import Sequence
from functools import cached_property

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.derivatives import differenced
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters.base import Filter, RowGradient, Settings
from ssm_gpo.filters.selection import choose
from ssm_gpo.likelihood.shortfall import Watch
from ssm_gpo.likelihood.weights import is_weighted, row_weights, weighted_sum
from ssm_gpo.spec.series import Series, refusal

# About as many runs as four chains of NUTS make. It decides whether a kernel is compiled.
_EXPECTED_RUNS = 100_000


class SeriesLoglik:
    """`parameters` are the inputs of the program that change, and `data` has the others.

    Raises
    ------
    RuntimeError
        If the likelihood is not exact.
    """

    def __init__(
        self, series: Series, program: Program, data: Values, parameters: Sequence[Node]
    ) -> None:
        self._program, self._data, self._parameters = program, data, parameters
        self._filter = _exact_filter(series, program, data)
        self._watch = Watch(self._filter, program)
        self._row_weights = row_weights(program)[None]
        self._weights = self._row_weights[0] if is_weighted(program) else None

    def __call__(self, values: Values, with_gradient: bool) -> tuple[float, dict[Node, Array]]:
        """The log-likelihood at `values`, which has the data too, and each parameter's gradient.

        There are no gradients unless they are asked for and the likelihood is positive.
        """
        if with_gradient:
            points = {node: values[node][None] for node in self._parameters}
            (rows,), gradients = self._gradient(points, self._row_weights)
        else:
            rows, gradients = self._filter.run_series(self._program, values, Settings()).rows, {}
        loglik = float(weighted_sum(rows, self._weights))
        if not math.isfinite(loglik):
            return -math.inf, {}
        self._watch.see(values)
        return loglik, gradients

    def differenced(self, parameters: Sequence[Node]) -> list[str]:
        """The operations whose derivatives in these parameters are taken by differences."""
        return differenced(self._program.graphs(), parameters)

    @cached_property
    def _gradient(self) -> RowGradient:
        return self._filter.gradient(self._program, self._data, self._parameters)


def _exact_filter(series: Series, program: Program, data: Values) -> Filter:
    """The filter that "auto" takes, if its likelihood is exact."""
    work = {"n_particles": 1, "n_runs": _EXPECTED_RUNS}
    # In NumPy first, so that no kernel is compiled for a model that is refused.
    if not choose(program, data, "auto", "numpy", **work).traits.is_deterministic:
        raise refusal(series, "It is not exact, and needs particles.")
    return choose(program, data, "auto", "auto", **work).filter
