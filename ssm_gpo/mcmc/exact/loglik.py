"""The exact log-likelihoods of a model's series, as functions of two flat vectors.

One vector has the parameters on their natural scale. The other has the model's `pm.Data`, which a
user may set after PyMC has compiled its functions.
"""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ssm_gpo._errors import warn
from ssm_gpo._types import Array, Tensor
from ssm_gpo.compiler.model import compile_model, shared_data
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import RowKinds
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.shipping import packed, unpacked
from ssm_gpo.likelihood.weights import is_weighted
from ssm_gpo.mcmc.exact.series import SeriesLoglik
from ssm_gpo.mcmc.weights import refuse_weighted_effects
from ssm_gpo.spec.graphs.named_dims import unnamed
from ssm_gpo.spec.graphs.questions import is_discrete
from ssm_gpo.spec.series import check_starts, find_series


class ModelLogliks:
    """Of the series at the positions `numbers` in the model. It can be pickled.

    Raises
    ------
    RuntimeError
        If the likelihood of one is not exact.
    """

    def __init__(self, model: pm.Model, numbers: Sequence[int]) -> None:
        self._model, self._numbers, self.n_series = model, numbers, len(numbers)
        found = find_series(model)
        used = [set(ancestors(found[number][1], blockers=model.basic_RVs)) for number in numbers]
        self._own_names = [[x.name for x in model.free_RVs if x in own] for own in used]
        self._parameters = [x for x in model.free_RVs if any(x in own for own in used)]
        self._data = shared_data(model)
        self._lock, self._has_warned = threading.Lock(), False
        self._use(model, self._data)

    def inputs(self) -> tuple[Tensor, Tensor]:
        """The graphs of the two vectors. Each `pm.Data` comes after its shape."""
        data = [part for x in map(unnamed, self._data) for part in (x.shape, x)]
        return _joined([unnamed(x) for x in self._parameters]), _joined(data)

    def __call__(self, parameters: Array, data: Array, with_gradient: bool) -> Array:
        """A row for each series: its log-likelihood and then, if `with_gradient`, its gradient."""
        with self._lock:
            if data.tobytes() != self._data_bytes:
                self._follow(data)
            at_data = self._at_data
        return at_data.evaluate(parameters, with_gradient)

    def warn_of_differences(self) -> None:
        """Once, though PyMC asks for the gradient's graph many times."""
        if not self._has_warned and (operations := self._at_data.differenced()):
            warn(
                f"PyTensor has no gradient for {'; '.join(operations)}, so that part is taken by "
                "differences, which is slower and less precise. Give the operation a gradient if "
                "you can."
            )
        self._has_warned = True

    def _use(self, model: pm.Model, data: Sequence[Tensor]) -> None:
        names = [variable.name for variable in self._parameters]
        self._at_data = _AtFixedData(
            model, names, dict(zip(self._numbers, self._own_names, strict=True))
        )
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
        return _restore, (packed(self._model), self._numbers, row_kinds)


def _restore(payload: bytes, numbers: Sequence[int], row_kinds: Sequence[RowKinds]) -> ModelLogliks:
    model = unpacked(payload)
    compile_model(model, row_kinds)
    return ModelLogliks(model, numbers)


class _AtFixedData:
    """For the data that the model has now.

    Parameters
    ----------
    names : the parameters in the vector, in order.
    own_names : by the position of each series in the model, the parameters that it uses.
    """

    def __init__(
        self, model: pm.Model, names: Sequence[str], own_names: Mapping[int, Sequence[str]]
    ) -> None:
        compiled = compile_model(model)
        self._data, self._series = compiled.data(), []
        for number, own in own_names.items():
            series, program = compiled.series[number], compiled.programs[number]
            parameters = [compiled.parameters[name] for name in own]
            self._series.append(SeriesLoglik(series, program, self._data, parameters))
            check_starts([series])
            if is_weighted(program) and series.reads_unit:
                refuse_weighted_effects(Likelihood(model, backend="numpy"), "PyMC")
        self._is_valid = NumpyFunction([compiled.outer_validity], n_spread=0)
        nodes = [compiled.parameters[name] for name in names]
        ends = np.cumsum([node.size for node in nodes], dtype=int).tolist()
        self._slices = {x: slice(end - x.size, end) for x, end in zip(nodes, ends, strict=True)}
        self._continuous = [
            compiled.parameters[name] for name in names if not is_discrete(compiled.variables[name])
        ]

    def evaluate(self, parameters: Array, with_gradient: bool) -> Array:
        """At an impossible point, a series has the log-likelihood -inf and the gradient zero."""
        table = np.zeros((len(self._series), 1 + len(parameters) if with_gradient else 1))
        point = {node: parameters[own].reshape(node.shape) for node, own in self._slices.items()}
        values = {**self._data, **point}
        if not (np.isfinite(parameters).all() and self._is_valid(values, 1)[0]):
            table[:, 0] = -np.inf
            return table
        for row, series in zip(table, self._series, strict=True):
            row[0], gradients = series(values, with_gradient)
            for node, gradient in gradients.items():
                row[1:][self._slices[node]] = gradient.ravel()
        return table

    def differenced(self) -> list[str]:
        found = (x for series in self._series for x in series.differenced(self._continuous))
        return list(dict.fromkeys(found))


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    parts = [pt.cast(x, "float64").ravel() for x in tensors]
    return pt.concatenate(parts) if parts else pt.constant(np.empty(0))


def _present_values(data: Sequence[Tensor]) -> Array:
    """The vector that `ModelLogliks.inputs` gives for these `pm.Data` now."""
    values = [np.asarray(variable.get_value(borrow=True)) for variable in data]
    return np.concatenate([np.empty(0), *(part for x in values for part in (x.shape, x.ravel()))])


def _set_values(data: Sequence[Tensor], vector: Array) -> None:
    """The inverse of `_present_values`."""
    for variable in data:
        lengths, vector = np.split(vector, [variable.ndim])
        shape = lengths.astype(int)
        values, vector = np.split(vector, [shape.prod()])
        variable.set_value(values.reshape(shape).astype(variable.dtype))
