"""How Python's operators treat symbolic values while one of the user's functions is traced."""

import sys
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from numbers import Number
from typing import Any

import pytensor
from pytensor.tensor.variable import TensorVariable

from ssm_gpo._types import Tensor
from ssm_gpo.spec.graphs.checks import as_integer
from ssm_gpo.spec.graphs.questions import is_discrete
from ssm_gpo.spec.graphs.whole import looks_whole

_LOCK = threading.RLock()


def is_library(namespace: Mapping[str, Any]) -> bool:
    package = namespace.get("__name__", "").partition(".")[0]
    return package in {"contextlib", "numpy", "pymc", "pytensor", "ssm_gpo"}


@contextmanager
def tracing_operators(whole: Collection[Tensor]) -> Iterator[None]:
    """`whole` has the float placeholders whose values are whole numbers."""
    get_item, negate, subtract = (
        getattr(TensorVariable, name) for name in ("__getitem__", "__neg__", "__sub__")
    )

    def equals(self: Tensor, other: object) -> Any:
        # `state == 1` is plain False in PyTensor, which would silently give another model.
        if isinstance(other, Number) and not is_library(sys._getframe(1).f_globals):
            raise TypeError("== and != do not compare a symbolic value with a number.")
        return NotImplemented

    def index(key: Any) -> Any:
        if isinstance(key, tuple | list):
            return type(key)(map(index, key)) if type(key) in (tuple, list) else key
        if isinstance(key, slice):
            return slice(*map(index, (key.start, key.stop, key.step)))
        if not isinstance(key, TensorVariable):
            return key
        is_position = not is_discrete(key) and looks_whole(key, whole, in_part=True)
        return as_integer(key) if is_position or (_is_boolean(key) and key.ndim == 0) else key

    def number(x: Tensor, is_refused: bool) -> Tensor:
        return x.astype("int64") if is_refused else x

    methods = {
        "__eq__": equals,
        "__ne__": equals,
        "__getitem__": lambda x, key: get_item(x, index(key)),
        "__neg__": lambda x: negate(number(x, _is_boolean(x))),
        "__sub__": lambda x, y: subtract(number(x, _is_boolean(x) and _is_boolean(y)), y),
    }
    # By default a small constant is an int8, so that (x > 0) * 100 * 2 would be -56.
    with _LOCK, pytensor.config.change_flags(cast_policy="numpy+floatX"):
        before = {name: vars(TensorVariable).get(name) for name in methods}
        try:
            for name, method in methods.items():
                setattr(TensorVariable, name, method)
            yield
        finally:
            for name, earlier in before.items():
                delattr(TensorVariable, name)
                if earlier is not None:
                    setattr(TensorVariable, name, earlier)


def _is_boolean(value: Any) -> bool:
    return getattr(value, "dtype", None) == "bool"
