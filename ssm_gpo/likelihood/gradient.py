"""An exact log-likelihood with its gradient, in the unconstrained coordinates."""

import functools
import itertools
import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import reduce
from ssm_gpo.compiler.ir.derivatives import differenced
from ssm_gpo.compiler.ir.graph import Level, placeholder, substitute
from ssm_gpo.compiler.ir.grid_reverse import ReversibleFunction
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.weights import row_weights

# For each parameter space. The copies from `Likelihood.with_data` share one.
_DERIVED: WeakKeyDictionary[Any, "_Outside"] = WeakKeyDictionary()


class _Outside:
    """All that lies outside the filters, as a function of a point.

    Its outputs are whether the point is in the priors' support, the exact terms, and the natural
    value of each parameter.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        compiled, space = likelihood.compiled, likelihood.space
        self.point = placeholder(space.point.shape, Level.PARAMETER)
        natural = dict(zip(compiled.parameters.values(), space.natural_graphs, strict=True))
        is_inside = reduce("add", space.prior_graph(space.shapes, ()), None) > -np.inf
        outputs = [is_inside, *substitute([compiled.exact_graph], natural), *space.natural_graphs]
        self.outputs = simplify(substitute(outputs, {space.point: self.point}))
        self.function = ReversibleFunction(self.outputs, [self.point])


class Gradient:
    """The terms of an exact likelihood, and the gradient of their weighted sum.

    Parameters
    ----------
    likelihood : one whose filters are all deterministic.

    Attributes
    ----------
    weights : how many times each term counts, unless a call says otherwise.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        if not likelihood.is_exact:
            raise ValueError("Only a likelihood with no Monte Carlo error has a gradient.")
        self._programs = programs = likelihood.compiled.programs
        self._parameters = list(likelihood.compiled.parameters.values())
        self._series = [
            choice.filter.gradient(program, likelihood.data, self._parameters)
            for choice, program in zip(likelihood.choices, programs, strict=True)
        ]
        if likelihood.space not in _DERIVED:
            _DERIVED[likelihood.space] = _Outside(likelihood)
        self._outside = _DERIVED[likelihood.space]
        self._function = self._outside.function.bind(likelihood.data)

        # The columns are the rows of each series and then the exact terms. A term sums some.
        edges = np.cumsum([0, *(len(program.timeline) for program in programs)]).tolist()
        self._rows, self._exact = list(map(slice, edges, edges[1:])), slice(edges[-1], None)
        exact_weights = np.ones(self._outside.outputs[1].size)
        self._column_weights = np.concatenate([*map(row_weights, programs), exact_weights])
        self._starts = likelihood.term_starts
        self.weights = self._column_weights[self._starts]
        self._has_panel = any(program.panel is not None for program in programs)

    @functools.cached_property
    def differenced(self) -> list[str]:
        """The operations that have no derivative, so that differences take its place."""
        graphs = [graph for program in self._programs for graph in program.graphs()]
        outside = differenced(self._outside.outputs, [self._outside.point])
        return list(dict.fromkeys([*differenced(graphs, self._parameters), *outside]))

    def __call__(self, points: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """
        Parameters
        ----------
        points : over points and unconstrained coordinates.
        weights : over points and terms, in place of the attribute. All terms of a unit must count
            alike. A unit of weight zero adds nothing, even if it is impossible.

        Returns
        -------
        terms : as `Likelihood.terms` gives them.
        gradients : over points and coordinates. One is zero where the weighted sum is -inf. But a
            panel with `weights` leaves out what is impossible, and the other units keep their part.
        """
        points = np.asarray(points, float)
        terms, gradients = np.empty((len(points), len(self._starts))), np.zeros(points.shape)
        if weights is not None:
            weights = np.broadcast_to(np.asarray(weights, float), terms.shape)
        with np.errstate(all="ignore"):
            for i, point in enumerate(points):
                own = None if weights is None else self._by_column(weights[i])
                terms[i], gradients[i] = self._at_point(point, own)
        return terms, gradients

    def _at_point(self, point: Array, given: Array | None) -> tuple[Any, Any]:
        """The terms and the gradient. `given` has the weight of each column."""
        (is_inside, exact, *natural), slots = self._function.forward([point])
        if not is_inside:
            return -np.inf, 0.0
        weights = self._column_weights if given is None else given
        columns = np.empty(len(weights))
        columns[self._exact] = exact
        values = {node: x[None] for node, x in zip(self._parameters, natural, strict=True)}
        totals = None
        for series, rows in zip(self._series, self._rows, strict=True):
            (columns[rows],), found = series(values, weights[None, rows])
            own = [found[node][0] for node in self._parameters]
            totals = own if totals is None else list(map(np.add, totals, own))

        exact_weights, is_possible = weights[self._exact], True
        if not math.isfinite(columns.sum()):
            has_failed = ~np.isfinite(columns)
            columns[has_failed] = -np.inf
            exact_weights = np.where(has_failed[self._exact], 0.0, exact_weights)
            is_possible = (self._has_panel and given is not None) or not weights[has_failed].any()
        if len(columns) > len(self._starts):
            columns = np.add.reduceat(columns, self._starts)
        if not is_possible:
            return columns, 0.0
        is_active = self._outside.function.is_active[1:]
        cotangents = itertools.compress([exact_weights, *(totals or ())], is_active)
        return columns, self._function.reverse(slots, list(cotangents))[0]

    def _by_column(self, weights: Array) -> Array:
        by_column = weights.repeat(self._n_summed)
        if np.count_nonzero(by_column != by_column[self._first_of_unit]):
            raise ValueError("All the terms of one series or unit must have the same weight.")
        return by_column

    @functools.cached_property
    def _n_summed(self) -> Array:
        return np.diff(self._starts, append=len(self._column_weights))

    @functools.cached_property
    def _first_of_unit(self) -> Array:
        """For each column, the first of its series or of its unit. An exact term stands alone."""
        firsts = np.arange(len(self._column_weights))
        for program, rows in zip(self._programs, self._rows, strict=True):
            firsts[rows] = rows.start
            if program.panel is not None:
                is_first = np.diff(program.panel.positions, prepend=-1) != 0
                firsts[rows] += np.flatnonzero(is_first)[is_first.cumsum() - 1]
        return firsts
