"""The parameters of a panel whose elements each touch one unit, as proved from the graph."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node
from ssm_gpo.compiler.program import Program
from ssm_gpo.compiler.structure.ownership import NONE, SEVERAL, owner_of, span_of, spans
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.weights import is_weighted
from ssm_gpo.spec.panel import Panel


class Local(NamedTuple):
    """A parameter's axis of units, its coordinates by unit, and each later term's unit."""

    axis: int
    coordinates: Array
    owners: Array


def main_panel(likelihood: Likelihood) -> Panel | None:
    panels = [program.panel for program in likelihood.compiled.programs if program.panel]
    return max(panels, key=lambda panel: len(panel.labels), default=None)


def parameters_of_weighted_units(likelihood: Likelihood) -> list[str]:
    """Those with elements of their own for each unit of a panel that has weights."""
    no_terms, names = likelihood.space.prior_graph((), ()), dict[str, Local]()
    for program in filter(is_weighted, likelihood.compiled.programs):
        names |= Ownership(likelihood, no_terms, program.panel).locals
    return list(names)


class Ownership:
    """Over the terms of the likelihood, and then those of `extra`, a graph of the point.

    The units are those of `panel`; by default, of the largest.

    Attributes
    ----------
    locals : the parameters that belong to the units.
    obstacles : for each other parameter, why it does not.
    owners : the unit of each term, or -1.
    """

    def __init__(self, likelihood: Likelihood, extra: Node, panel: Panel | None = None) -> None:
        self._likelihood, self._extra = likelihood, extra
        self.panel = panel or main_panel(likelihood)
        self.locals: dict[str, Local] = {}
        self.obstacles: dict[str, str] = {}
        programs = likelihood.compiled.programs
        rows = [
            x.panel.positions if x.panel and self._is_by_unit(x) else np.full(len(x.timeline), NONE)
            for x in programs
        ]
        later = np.full(likelihood.compiled.exact_graph.size + extra.size, NONE)
        for name in likelihood.space.shapes:
            found = self._examined(name)
            if isinstance(found, str):
                self.obstacles[name] = found
            elif np.any((later != found.owners) & (later != NONE) & (found.owners != NONE)):
                self.obstacles[name] = "a term of the model ties it to another unit's parameters"
            else:
                self.locals[name], later = found, np.maximum(later, found.owners)
        exact, priors = np.split(later, [likelihood.compiled.exact_graph.size])
        self.owners = np.append(np.concatenate([*rows, exact])[likelihood.term_starts], priors)

    def coordinates(self, names: Collection[str]) -> Array:
        """A row for each unit."""
        empty = np.empty((len(self.panel.labels) if self.panel else 0, 0), int)
        return np.hstack([empty, *(x.coordinates for k, x in self.locals.items() if k in names)])

    def _is_by_unit(self, program: Program) -> bool:
        return bool(self.panel and program.panel and program.panel.by == self.panel.by)

    def _examined(self, name: str) -> Local | str:
        if self.panel is None:
            return "the model has no panel. Give the series as one long table, with by="
        space, by, count = self._likelihood.space, self.panel.by, len(self.panel.labels)
        shape, dims = (
            space.coordinate_shapes[name],
            self._likelihood.model.named_vars_to_dims.get(name, ()),
        )
        is_aligned = len(shape) == len(space.shapes[name])
        axes = [
            i for i, n in enumerate(shape) if is_aligned and n == count == space.shapes[name][i]
        ]
        obstacle = f"it does not have free elements for each {by}, so units share it"
        for axis in sorted(axes, key=lambda i: by not in dims[i : i + 1]):
            numbers = np.arange(space.size)[space.slices[name]].reshape(shape)
            coordinates = np.moveaxis(numbers, axis, 0).reshape(count, -1)
            units = np.full(space.size, NONE)
            units[coordinates] = np.arange(count)[:, None]
            owners = self._proved(units)
            if not isinstance(owners, str):
                return Local(axis, coordinates, owners)
            obstacle = owners
        return obstacle

    def _proved(self, units: Array) -> Array | str:
        """The owners of the terms after the rows, if each coordinate touches only its unit."""
        likelihood, space, compiled = (
            self._likelihood,
            self._likelihood.space,
            self._likelihood.compiled,
        )
        known = {x: value[None] for x, value in likelihood.data.items() if x.level < Level.ROW}
        *natural, extra = spans(
            [*space.natural_graphs, self._extra], {space.point: span_of(units)}, known
        )
        seeds = dict(zip(compiled.parameters.values(), natural, strict=True))
        for program in compiled.programs:
            cases, own = {}, np.array([NONE])
            if program.panel and program.unit and self._is_by_unit(program):
                own = np.array(list(program.panel.timelines))
                cases = {program.unit: own * 1.0}
            for span in spans(program.graphs(), seeds, known | cases):
                found = owner_of(span).reshape(span.shape[1], -1)
                if np.any((found != NONE) & (found != own[:, None])):
                    return f"in {program.name!r}, a unit depends on elements that are not its own"
        (exact,) = spans([compiled.exact_graph], seeds, known)
        owners = np.append(owner_of(exact), owner_of(extra))
        if np.any(owners == SEVERAL):
            return "its prior, or another term of the model, ties several units together"
        return owners
