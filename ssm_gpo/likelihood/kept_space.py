"""A model's parameter space, kept for its next job. Building one is a third of a short fit."""

import threading
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm

from ssm_gpo.compiler.model import CompiledModel
from ssm_gpo.compiler.program import Values
from ssm_gpo.likelihood.space import ParameterSpace
from ssm_gpo.traces.labels import Labels


class _Kept(NamedTuple):
    """A space, and all that it was built from."""

    space: ParameterSpace
    compiled: CompiledModel
    data: Values
    labels: tuple[dict[str, Any], dict[str, Any]]


_KEPT: WeakKeyDictionary[pm.Model, _Kept] = WeakKeyDictionary()
_LOCK = threading.Lock()


def default_space(model: pm.Model, compiled: CompiledModel, data: Values) -> ParameterSpace:
    """The one with no `bounds`. It is built again if the model, its data or its labels change."""
    labels = dict(model.coords), dict(model.named_vars_to_dims)
    with _LOCK:
        kept = _KEPT.get(model)
    if kept and kept.compiled is compiled and kept.labels == labels and _are_same(kept.data, data):
        return kept.space
    space = ParameterSpace(compiled, data, Labels(model))
    with _LOCK:
        _KEPT[model] = _Kept(space, compiled, data, labels)
    return space


def _are_same(a: Values, b: Values) -> bool:
    return all(x is b[node] or np.array_equal(x, b[node], equal_nan=True) for node, x in a.items())
