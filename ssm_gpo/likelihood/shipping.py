"""Pickle a model for another process, with what PyMC knows of its own distributions.

A `pm.CustomDist` is a class made on the spot, whose `logp` is kept in a registry of PyMC's. Pickle
copies the class alone, so a worker would find no density, or derive another from its `dist`.
"""

import io
import pickle
from typing import Any

import cloudpickle
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _icdf, _logcdf, _logprob

_DISPATCHERS = (_logprob, _logcdf, _icdf, _support_point, _change_dist_size, _default_transform)


class _Pickler(cloudpickle.Pickler):
    """`copied` gathers the classes that a worker cannot import."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.copied: list[type] = []

    def reducer_override(self, obj: Any) -> Any:
        reduced = super().reducer_override(obj)
        if isinstance(obj, type) and reduced is not NotImplemented:
            self.copied.append(obj)
        return reduced


def packed(value: Any) -> bytes:
    """The value, then lists of rules until an empty one: a rule may use further classes."""
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    pickler.dump(value)
    while True:
        kinds, pickler.copied = pickler.copied, []
        rules = [
            (i, kind, dispatcher.registry[kind])
            for kind in kinds
            for i, dispatcher in enumerate(_DISPATCHERS)
            if kind in dispatcher.registry
        ]
        pickler.dump(rules)
        if not rules:
            return buffer.getvalue()


def unpacked(payload: bytes) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    value = unpickler.load()
    while rules := unpickler.load():
        for i, kind, rule in rules:
            _DISPATCHERS[i].register(kind, rule)
    return value
