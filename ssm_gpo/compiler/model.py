"""A whole PyMC model, compiled once and kept for as long as the model lives unchanged."""

import hashlib
import threading
from collections.abc import Hashable, Mapping
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ssm_gpo._types import Array, Tensor
from ssm_gpo.compiler.algebra import all_of, where
from ssm_gpo.compiler.densities import log_density, symbolise, total
from ssm_gpo.compiler.graph import Level, Node, as_float, noise_of, placeholder
from ssm_gpo.compiler.lowering import Lowering
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Values
from ssm_gpo.compiler.simplify import simplify
from ssm_gpo.compiler.translation import translate
from ssm_gpo.spec.graphs import is_data, is_discrete, static_shape
from ssm_gpo.spec.series import attached, find_series


class CompiledModel:
    """The programs of a model's series, and the terms of its likelihood that are exact."""

    def __init__(self, model: pm.Model) -> None:
        found = find_series(model)
        self.series = [series for series, _ in found]
        self.variables = {variable.name: variable for variable in model.free_RVs}
        self.transforms = {v.name: model.rvs_to_transforms[v] for v in model.free_RVs}
        self.parameters = {name: _input(variable) for name, variable in self.variables.items()}
        # Integer data may set a shape, so it is compiled in and is part of the signature.
        self._shared = {v: _input(v) for v in _shared_data(model) if not is_discrete(v)}
        self._observed_data = {v: model.rvs_to_values[v] for v in model.observed_RVs}
        # The model's ordinary observed variables.
        self.observed = {v: _input(data) for v, data in self._observed_data.items()}
        self._deterministics = {v.name: v for v in model.deterministics}
        self.deterministic_names = list(self._deterministics)

        lowering = self.lowering(self.parameters)
        used = [variable for _, outer in found for variable in outer]
        if noise_of(lowering.value(variable) for variable in used):
            raise ValueError(
                "A pm.Deterministic that the StateSpace uses contains a .dist() variable, made "
                "outside its functions. For fresh noise at each step, make it inside."
            )
        self.programs = [translate(s, [lowering.value(v) for v in outer]) for s, outer in found]

        known = {self.variables[name]: node for name, node in self.parameters.items()}
        symbols = symbolise(known | self.observed, lowering)
        terms = [log_density(variable, symbols, lowering) for variable in self.observed]
        terms += [lowering.log_density(p) for p in model.potentials if not attached(p)]
        exact = where(all_of(lowering.conditions(used)), total(terms), -np.inf)
        self._exact = NumpyFunction(simplify([exact]), n_spread=0)

    def lowering(self, parameters: Mapping[str, Node]) -> Lowering:
        """Translates graphs of the enclosing model, with these values for its parameters."""
        bound = {self.variables[name]: node for name, node in parameters.items()}
        return Lowering(bound | self._shared | self.observed)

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
        return values

    def values(self, data: Values, parameters: Mapping[str, Array]) -> dict[Node, Array]:
        at = {node: np.asarray(parameters[name], float) for name, node in self.parameters.items()}
        return {**data, **at}

    def exact_loglik(self, values: Values) -> float:
        """Of the ordinary observed variables and the Potentials."""
        value = float(self._exact(values, 1)[0])
        return value if np.isfinite(value) else -np.inf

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
        lowering = Lowering({self.variables[k]: x for k, x in inputs.items()} | self._shared)
        nodes = [
            where(all_of(lowering.conditions([v])), lowering.value(v), np.nan)
            for v in self.observed
        ]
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
        return list(nodes), NumpyFunction(list(nodes.values()), list(inputs.values()))


_COMPILED: WeakKeyDictionary[pm.Model, tuple[Hashable, CompiledModel]] = WeakKeyDictionary()
_LOCK = threading.RLock()


def compile_model(model: pm.Model) -> CompiledModel:
    model = model.root
    with _LOCK:
        signature = _signature(model)
        if model not in _COMPILED or _COMPILED[model][0] != signature:
            _COMPILED[model] = signature, CompiledModel(model)
        return _COMPILED[model][1]


def _input(variable: Tensor) -> Node:
    return placeholder(static_shape(variable), Level.PARAMETER)


def _shared_data(model: pm.Model) -> list[Tensor]:
    observed = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    return [v for v in ancestors([*model.named_vars.values(), *observed]) if is_data(v)]


def _signature(model: pm.Model) -> Hashable:
    """Changes whenever the model must be compiled again, which new float data does not need."""
    values = [(is_discrete(v), np.asarray(v.get_value(borrow=True))) for v in _shared_data(model)]
    return (
        tuple(model.named_vars),
        tuple((x.shape, whole and hashlib.sha256(x.tobytes()).digest()) for whole, x in values),
    )
