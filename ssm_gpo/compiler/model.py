"""A whole PyMC model, compiled once for all the rows that it is given."""

import copy
import hashlib
import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary, finalize

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from ssm_gpo._types import Array, Tensor
from ssm_gpo.compiler.ir.algebra import all_of, flatten, where
from ssm_gpo.compiler.ir.evaluation import sampled
from ssm_gpo.compiler.ir.graph import Level, Node, as_float, noise_of, placeholder
from ssm_gpo.compiler.ir.grid import GridFunction
from ssm_gpo.compiler.ir.primitives import spread
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.lowering.audit import Point, audited
from ssm_gpo.compiler.lowering.densities import log_density, symbolise, total
from ssm_gpo.compiler.lowering.gaps import check_gaps
from ssm_gpo.compiler.lowering.probes import draw_probe, ordinary_values
from ssm_gpo.compiler.lowering.random_variables import has_loop
from ssm_gpo.compiler.lowering.route import Route
from ssm_gpo.compiler.lowering.translation import translate, with_gaps
from ssm_gpo.compiler.lowering.walk import Lowering
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Probe, Program, RowKinds, Values, split
from ssm_gpo.spec.functions.tracing import Traced
from ssm_gpo.spec.graphs.questions import is_data, is_discrete
from ssm_gpo.spec.graphs.shapes import static_shape
from ssm_gpo.spec.series import Series, attached, find_series


class CompiledModel:
    """The programs of a model's series, and the terms of its likelihood that are exact."""

    def __init__(self, model: pm.Model, row_kinds: Sequence[RowKinds] | None = None) -> None:
        """`row_kinds` are those to provide for in each series; by default, those that it has."""
        # `_KEPT` holds this until the model's own transition is freed, so it must not hold that.
        self._found = [
            (replace(series, transition=copy.copy(series.transition), source=None), outer)
            for series, outer in find_series(model)
        ]
        self.series = [series for series, _ in self._found]
        self._row_kinds = row_kinds or [RowKinds.of(x.observed, x.timeline) for x in self.series]
        # In a result of `with_series`: the model that was compiled.
        self._origin: CompiledModel | None = None
        self.variables = {variable.name: variable for variable in model.free_RVs}
        self.transforms = {v.name: model.rvs_to_transforms[v] for v in model.free_RVs}
        self.parameters = {name: _input(variable) for name, variable in self.variables.items()}
        # Integer data may set a shape, so it is compiled in and is part of the signature.
        self._shared = {v: _input(v) for v in shared_data(model) if not is_discrete(v)}
        self._observed_data = {v: model.rvs_to_values[v] for v in model.observed_RVs}
        # The model's ordinary observed variables.
        self.observed = {v: _input(data) for v, data in self._observed_data.items()}
        self._deterministics = {v.name: v for v in model.deterministics}
        self.deterministic_names = list(self._deterministics)
        self._potentials = [potential for potential in model.potentials if not attached(potential)]
        _, self.route = audited(self._translate, lambda _: self._draw_probes(), Route())

    def with_series(self, series: Sequence[Series]) -> "CompiledModel":
        """The same model on other rows. It shares the graphs, and all that is built from them.

        `series` has one for each of `self.series`, with the same traced functions.
        """
        origin = self._origin or self
        assert list(map(_outputs, series)) == list(map(_outputs, origin.series))
        other = copy.copy(origin)
        other._origin, other.series = origin, list(series)
        other.programs = [origin._program_for(*pair) for pair in enumerate(series)]
        return other

    def without_tables(self, number: int) -> tuple[dict[str, Node], dict[Node, str]]:
        """The named values of a series' functions, with inputs in place of its table of covariates.

        The second result has the name of each input that is not a parameter.
        """
        series, (_, variables) = self.series[number], self._found[number]
        assert series.source is not None
        traced, model = series.source.needs.traced, self.lowering(self.parameters)
        outputs = {f"{role}.{k}": x for role, own in traced.items() for k, x in own.named.items()}
        bindings = dict(zip(series.outer, map(model.value, variables), strict=True))
        symbols = {
            x: placeholder(x.type.shape, Level.PARTICLE)
            for x in explicit_graph_inputs(list(outputs.values()))
            if x not in bindings
        }
        lowering = Lowering(bindings | symbols, self.route)
        names = {node: str(symbol.name) for symbol, node in symbols.items()}
        return {name: lowering.value(x) for name, x in outputs.items()}, names

    def _program_for(self, number: int, series: Series) -> Program:
        program = first = self.programs[number]
        kinds = first.row_kinds.union(RowKinds.of(series.observed, series.timeline))
        if kinds.gaps != first.row_kinds.gaps:
            program = first.once(
                "gaps", lambda: self._with_gaps(number, kinds.gaps), given=kinds.gaps
            )
        check_gaps(program, series)
        return replace(program, row_kinds=kinds, timeline=series.timeline, panel=series.panel)

    def _with_gaps(self, number: int, gaps: frozenset[str]) -> Program:
        program, (series, variables) = self.programs[number], self._found[number]
        lowering, rng = self.lowering(self.parameters), np.random.default_rng(0)
        outer = [lowering.value(variable) for variable in variables]
        probes = program.probes or [_probe(program, x, rng) for x in self._probe_values(rng)]
        program, _ = audited(
            lambda route: with_gaps(program, series, outer, route, gaps),
            lambda result: ((probe.inputs(result), Probe.N_PARTICLES) for probe in probes),
            self.route,
        )
        return replace(program, probes=probes)

    def _translate(self, route: Route) -> None:
        lowering = self.lowering(self.parameters, route)
        used = [variable for _, outer in self._found for variable in outer]
        if noise_of(lowering.value(variable) for variable in used):
            raise ValueError(
                "A pm.Deterministic that the StateSpace uses contains a .dist() variable, made "
                "outside its functions. For fresh noise at each step, make it inside."
            )
        self.programs = [
            translate(series, [lowering.value(variable) for variable in outer], route, kinds)
            for (series, outer), kinds in zip(self._found, self._row_kinds, strict=True)
        ]
        known = {self.variables[name]: node for name, node in self.parameters.items()}
        symbols = symbolise(known | self.observed, lowering)
        terms = [log_density(variable, symbols, lowering) for variable in self.observed]
        self._observed_terms = {v.name: x for v, x in zip(self.observed, terms, strict=True)}
        terms += [lowering.log_density(potential) for potential in self._potentials]
        # Whether the Deterministics that the series use have valid arguments.
        self.outer_validity = all_of(lowering.conditions(used))
        guard = where(self.outer_validity, 0.0, -np.inf)
        self._exact = NumpyFunction(simplify([guard + total(terms)]), n_spread=0)
        (self.exact_graph,) = simplify([as_float(flatten([guard, *terms]))])
        self._exact_terms = GridFunction([self.exact_graph], 1, {})

    def _draw_probes(self) -> Iterator[Point]:
        rng = np.random.default_rng(0)
        # The series of a panel share their functions, so one stands for all.
        kinds = dict(zip(map(_operations, self.series), self.programs, strict=True))
        for values in self._probe_values(rng):
            for program in kinds.values():
                program.probes.append(_probe(program, values, rng))
                yield program.probes[-1].inputs(program), Probe.N_PARTICLES

    def _probe_values(self, rng: np.random.Generator) -> list[Values]:
        """At a draw from the priors, and at ordinary values in case that is an extreme one."""
        data = self.data()
        ordinary = {name: ordinary_values(x.shape, rng) for name, x in self.parameters.items()}
        prior = {name: x[0] for name, x in self.rough_prior_draws(data, 1).items()}
        return [self.values(data, prior), self.values(data, ordinary)]

    def rough_prior_draws(self, data: Values, n: int) -> dict[str, Array]:
        """Always the same. A prior that is improper, or slow to compile, gets ordinary values."""
        lowering, rng = self.lowering({}, Route()), np.random.default_rng(0)
        values = {name: ordinary_values((n, *x.shape), rng) for name, x in self.parameters.items()}
        draws, known = self.batched_parameters(), dict(data)
        for name, variable in self.variables.items():
            if not has_loop(variable.owner.op):
                draw = lowering.value(variable)
                drawn = sampled([draw], known, n, rng).get(draw, values[name])
                values[name] = spread(n, drawn, draw.shape) * 1.0
            lowering.bind(variable, draws[name])
            known[draws[name]] = values[name]
        return values

    def lowering(self, parameters: Mapping[str, Node], route: Route | None = None) -> Lowering:
        """Translates graphs of the enclosing model, with these values for its parameters."""
        bound = {self.variables[name]: node for name, node in parameters.items()}
        return Lowering(bound | self._shared | self.observed, route or self.route)

    def data(self) -> dict[Node, Array]:
        """The present value of every input but the parameters."""
        values = {node: np.array(v.get_value(), dtype=float) for v, node in self._shared.items()}
        current = Lowering({})
        values |= {
            self.observed[v]: as_float(current.value(data)).attribute
            for v, data in self._observed_data.items()
        }
        for series, program in zip(self.series, self.programs, strict=True):
            columns = series.observed | series.covariates
            values |= {program.columns[name]: column for name, column in columns.items()}
            if series.lookup is not None:
                values |= {program.tables[key]: x for key, x in series.lookup.values.items()}
            if program.panel and program.unit:
                values[program.unit] = np.asarray(float(program.panel.positions[0]))
        return values

    def values(self, data: Values, parameters: Mapping[str, Array]) -> dict[Node, Array]:
        at = {node: np.asarray(parameters[name], float) for name, node in self.parameters.items()}
        return {**data, **at}

    def exact_loglik(self, values: Values) -> float:
        """Of the ordinary observed variables and the Potentials."""
        value = float(self._exact(values, 1)[0])
        return value if np.isfinite(value) else -np.inf

    def exact_terms(self, data: Values, points: Values, n: int) -> Array:
        """The same, element by element, for `n` points whose parameters have a leading axis."""
        inputs = {x: points[x] if x in points else data[x][None] for x in self._exact_terms.inputs}
        (values,) = self._exact_terms(inputs)
        return np.where(np.isfinite(values), values, -np.inf) + np.zeros((n, 1))

    def observed_terms(self, exact_terms: Array) -> dict[str, Array]:
        """Of those on the last axis, each ordinary observed variable's."""
        nodes = list(self._observed_terms.values())
        # The guard comes before them, and the potentials after.
        own = exact_terms[..., 1 : 1 + sum(node.size for node in nodes)]
        return dict(zip(self._observed_terms, split(own, nodes) if nodes else [], strict=True))

    def deterministics(self, data: Values, draws: Mapping[str, Array]) -> dict[str, Array]:
        """The model's `pm.Deterministic`s, for parameters with one leading axis."""
        names, function = self._deterministic_function
        arguments = [np.asarray(draws[name], dtype=float) for name in self.parameters]
        results = function(data, len(arguments[0]), *arguments)
        return {name: np.array(result) for name, result in zip(names, results, strict=True)}

    def draw_observed(
        self, data: Values, draws: Mapping[str, Array], n: int, generator: np.random.Generator
    ) -> dict[str, Array]:
        """New values of the ordinary observed variables, for `n` values of the parameters."""
        inputs = self.batched_parameters()
        bound = {self.variables[name]: node for name, node in inputs.items()}
        lowering = Lowering(bound | self._shared, self.route)
        nodes = [where(lowering.validity(v), lowering.value(v), np.nan) for v in self.observed]
        function = NumpyFunction(nodes, list(inputs.values()))
        results = function(data, n, *(draws[name] for name in inputs), generator=generator)
        return {v.name: np.array(x) for v, x in zip(self.observed, results, strict=True)}

    def batched_parameters(self) -> dict[str, Node]:
        """Stand-ins for the parameters that take a different value in each particle."""
        return {name: placeholder(x.shape, Level.PARTICLE) for name, x in self.parameters.items()}

    @cached_property
    def _deterministic_function(self) -> tuple[list[str], NumpyFunction]:
        inputs = self.batched_parameters()
        lowering = self.lowering(inputs)
        nodes = {name: lowering.value(v) for name, v in self._deterministics.items()}
        nodes = {name: node for name, node in nodes.items() if not noise_of([node])}
        return list(nodes), NumpyFunction(simplify(list(nodes.values())), list(inputs.values()))


class _Known(NamedTuple):
    signature: Hashable
    # The model's `pm.Data`. Finding them takes as long as a small filter does.
    shared: list[Tensor]
    compiled: CompiledModel


_COMPILED: WeakKeyDictionary[pm.Model, _Known] = WeakKeyDictionary()
# The models that `with_data` makes from one another have one compiled origin, by `_identity`.
_ORIGINS: WeakValueDictionary[Hashable, CompiledModel] = WeakValueDictionary()
# An origin lives as long as the functions that those models share, since the first model may be
# gone before the next is compiled. The key is the id of a traced function.
_KEPT: dict[int, CompiledModel] = {}
_LOCK = threading.RLock()


def compile_model(model: pm.Model, row_kinds: Sequence[RowKinds] | None = None) -> CompiledModel:
    """It is kept for as long as the model lives unchanged.

    A worker passes the `row_kinds` of the programs that it stands in for, so that it gets the very
    same numbers.
    """
    model = model.root
    with _LOCK:
        known = _COMPILED.get(model)
        if known is None or known.signature != _signature(model, known.shared):
            series, shared = [own for own, _ in find_series(model)], shared_data(model)
            signature = _signature(model, shared)
            key = signature, _identity(model)
            origin = _ORIGINS[key] = _ORIGINS.get(key) or CompiledModel(model, row_kinds)
            _keep(origin, series[0].transition)
            known = _COMPILED[model] = _Known(signature, shared, origin.with_series(series))
        return known.compiled


def _keep(origin: CompiledModel, function: Traced) -> None:
    if id(function) not in _KEPT:
        finalize(function, _KEPT.pop, id(function))
    _KEPT[id(function)] = origin


def _identity(model: pm.Model) -> Hashable:
    """The objects that a model is compiled from, which leaves out the rows of its series."""
    parts: list[Hashable] = [x for x in model.named_vars.values() if not attached(x)]
    parts += [model.rvs_to_values[variable] for variable in model.observed_RVs]
    parts += [id(model.rvs_to_transforms[variable]) for variable in model.free_RVs]
    for series, outer in find_series(model):
        parts += [series.name, series.accumulators, series.lagged, series.unit, *outer]
        parts += [*series.states.items(), *series.columns.items(), *_outputs(series)]
    return tuple(parts)


def _probe(program: Program, values: Values, rng: np.random.Generator) -> Probe:
    clock = {program.t: program.timeline.times, program.dt: program.timeline.lengths}
    return draw_probe(program, {**values, **clock}, rng)


def _input(variable: Tensor) -> Node:
    return placeholder(static_shape(variable), Level.PARAMETER)


def _outputs(series: Series) -> list[Tensor]:
    functions = series.initial, series.transition, series.observation, series.proposal
    return [value for traced in filter(None, functions) for value in traced.named.values()]


def _operations(series: Series) -> Hashable:
    graph = ancestors(_outputs(series))
    has_gaps = [np.isnan(values).any() for values in series.observed.values()]
    return (*has_gaps, *((str(x.owner and x.owner.op), x.type) for x in graph))


def shared_data(model: pm.Model) -> list[Tensor]:
    """The model's `pm.Data`, and the lengths of its dimensions."""
    observed = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    return [v for v in ancestors([*model.named_vars.values(), *observed]) if is_data(v)]


def _signature(model: pm.Model, shared: list[Tensor]) -> Hashable:
    """Changes whenever the model must be compiled again, which new float data does not need."""
    values = [(is_discrete(v), np.asarray(v.get_value(borrow=True))) for v in shared]
    return (
        tuple(model.named_vars),
        tuple((x.shape, whole and hashlib.sha256(x.tobytes()).digest()) for whole, x in values),
    )
