"""The exact log-likelihood of one series and its gradient, as functions of two flat vectors.

One vector has the parameters on their natural scale. The other has the model's `pm.Data`, which a
user may set after PyMC has compiled its functions.
"""

import math
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ssm_gpo._errors import warn
from ssm_gpo._types import Array, Tensor
from ssm_gpo.compiler.ir.derivatives import differenced
from ssm_gpo.compiler.model import compile_model, shared_data
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Program, RowKinds, Values
from ssm_gpo.filters.base import Filter, RowGradient, Settings
from ssm_gpo.filters.selection import choose
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.shipping import packed, unpacked
from ssm_gpo.likelihood.shortfall import Watch
from ssm_gpo.likelihood.weights import is_weighted, row_weights, weighted_sum
from ssm_gpo.mcmc.weights import refuse_weighted_effects
from ssm_gpo.spec.graphs.named_dims import unnamed
from ssm_gpo.spec.graphs.questions import is_discrete
from ssm_gpo.spec.series import Series, check_starts, find_series, refusal

# About as many runs as four chains of NUTS make. It decides whether a kernel is compiled.
_EXPECTED_RUNS = 100_000


class SeriesLoglik:
    """Of the series at the position `number` in the model. It can be pickled, and threads share it.

    Raises
    ------
    RuntimeError
        If the likelihood is not exact.
    """

    def __init__(self, model: pm.Model, number: int) -> None:
        self._model, self._number = model, number
        series, outer = find_series(model)[number]
        self.name = series.name
        used = set(ancestors(outer, blockers=model.basic_RVs))
        self._parameters = [variable for variable in model.free_RVs if variable in used]
        self._data = shared_data(model)
        self._lock = threading.Lock()
        self._use(model, self._data)

    def inputs(self) -> tuple[Tensor, Tensor]:
        """The graphs of the two vectors. Each `pm.Data` comes after its shape."""
        data = [part for x in map(unnamed, self._data) for part in (x.shape, x)]
        return _joined([unnamed(x) for x in self._parameters]), _joined(data)

    def __call__(self, parameters: Array, data: Array, with_gradient: bool) -> Array:
        """A vector of the log-likelihood and then, if `with_gradient`, its gradient."""
        with self._lock:
            if data.tobytes() != self._data_bytes:
                self._follow(data)
            at_data = self._at_data
        return at_data.evaluate(parameters, with_gradient)

    def warn_of_differences(self) -> None:
        self._at_data.warn_of_differences()

    def _use(self, model: pm.Model, data: Sequence[Tensor]) -> None:
        names = [variable.name for variable in self._parameters]
        self._at_data = _AtFixedData(model, self._number, names)
        self._data_bytes = _present_values(data).tobytes()

    def _follow(self, values: Array) -> None:
        model, data = self._model, self._data
        if values.tobytes() != _present_values(data).tobytes():
            # The caller has data of its own, as after nutpie's `with_data`.
            model, data = unpacked(packed((model, data)))
            _set_values(data, values)
        self._use(model, data)

    def __reduce__(self) -> tuple[Any, ...]:
        row_kinds = [program.row_kinds for program in compile_model(self._model).programs]
        return _restore, (packed(self._model), self._number, row_kinds)


def _restore(payload: bytes, number: int, row_kinds: Sequence[RowKinds]) -> SeriesLoglik:
    model = unpacked(payload)
    compile_model(model, row_kinds)
    return SeriesLoglik(model, number)


class _AtFixedData:
    """For the data that the model has now. `names` are the parameters in the vector, in order."""

    def __init__(self, model: pm.Model, number: int, names: Sequence[str]) -> None:
        compiled = compile_model(model)
        series, self._program = compiled.series[number], compiled.programs[number]
        self._data = compiled.data()
        self._filter = _exact_filter(series, self._program, self._data)
        self._watch = Watch(self._filter, self._program)
        check_starts([series])
        self._counts = row_weights(self._program)[None]
        self._weights = self._counts[0] if is_weighted(self._program) else None
        if self._weights is not None and series.reads_unit:
            refuse_weighted_effects(Likelihood(model, backend="numpy"), "PyMC")
        self._is_valid = NumpyFunction([compiled.outer_validity], n_spread=0)
        nodes = [compiled.parameters[name] for name in names]
        ends = np.cumsum([node.size for node in nodes], dtype=int).tolist()
        self._slices = {x: slice(end - x.size, end) for x, end in zip(nodes, ends, strict=True)}
        self._continuous = [
            compiled.parameters[name] for name in names if not is_discrete(compiled.variables[name])
        ]

    def evaluate(self, parameters: Array, with_gradient: bool) -> Array:
        """An impossible point has the log-likelihood -inf and the gradient zero."""
        result = np.zeros(1 + len(parameters) if with_gradient else 1)
        result[0] = -np.inf
        point = {node: parameters[own].reshape(node.shape) for node, own in self._slices.items()}
        values = {**self._data, **point}
        if not (np.isfinite(parameters).all() and self._is_valid(values, 1)[0]):
            return result
        if with_gradient:
            points = {node: x[None] for node, x in point.items()}
            (rows,), gradients = self._gradient(points, self._counts)
        else:
            rows, gradients = self._filter.run_series(self._program, values, Settings()).rows, {}
        loglik = weighted_sum(rows, self._weights)
        if math.isfinite(loglik):
            self._watch.see(values)
            result[0] = loglik
            for node, gradient in gradients.items():
                result[1:][self._slices[node]] = gradient.ravel()
        return result

    @cached_property
    def _gradient(self) -> RowGradient:
        return self._filter.gradient(self._program, self._data, list(self._slices))

    def warn_of_differences(self) -> None:
        """Once for a model, though PyMC asks for the gradient's graph many times."""

        def announce() -> None:
            if operations := differenced(self._program.graphs(), self._continuous):
                warn(
                    f"In {self._program.name!r}, PyTensor has no gradient for "
                    f"{'; '.join(operations)}, so that part is taken by differences, which is "
                    "slower and less precise. Give the operation a gradient if you can."
                )

        self._program.once("warning of differences to PyMC", announce, given=())


def _exact_filter(series: Series, program: Program, data: Values) -> Filter:
    """The filter that "auto" takes, if its likelihood is exact."""
    work = {"n_particles": 1, "n_runs": _EXPECTED_RUNS}
    # In NumPy first, so that no kernel is compiled for a model that is refused.
    choice = choose(program, data, "auto", "numpy", **work)
    if not choice.traits.is_deterministic:
        raise refusal(series, "It is not exact, and needs particles.")
    return choose(program, data, "auto", "auto", **work).filter


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    parts = [pt.cast(x, "float64").ravel() for x in tensors]
    return pt.concatenate(parts) if parts else pt.constant(np.empty(0))


def _present_values(data: Sequence[Tensor]) -> Array:
    """The vector that `SeriesLoglik.inputs` gives for these `pm.Data` now."""
    values = [np.asarray(variable.get_value(borrow=True)) for variable in data]
    return np.concatenate([np.empty(0), *(part for x in values for part in (x.shape, x.ravel()))])


def _set_values(data: Sequence[Tensor], vector: Array) -> None:
    """The inverse of `_present_values`."""
    for variable in data:
        lengths, vector = np.split(vector, [variable.ndim])
        shape = lengths.astype(int)
        values, vector = np.split(vector, [shape.prod()])
        variable.set_value(values.reshape(shape).astype(variable.dtype))
