"""Call one of the user's functions on symbolic arguments and keep the graph that it builds."""

import inspect
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from ssm_gpo._errors import quoted, suggestion
from ssm_gpo._types import Tensor
from ssm_gpo.spec.graphs import is_random, replace

_SYMBOLIC_ADVICE = (
    "States and parameters are symbolic here, so Python's `if`, `==`, `and`, `max` and the `math` "
    "module cannot see their values. Use pm.math.switch, pm.math.eq, pm.math.maximum, "
    "pm.math.exp and so on."
)
_SYMBOLIC_SYMPTOMS = ("TensorVariable", "TensorSharedVariable", "boolean", "symbolic", "truth")
_PATCH_LOCK = threading.RLock()


@dataclass(frozen=True)
class Traced:
    """What a function declared: its random variables, and every named value, those included."""

    random: dict[str, Tensor]
    named: dict[str, Tensor]
    returned: tuple[str, ...] = ()
    # The labels of the dimensions that `dims=` gave.
    axes: dict[str, dict[str, pd.Index]] = field(default_factory=dict)

    def replaced(self, replacements: Mapping[Tensor, Tensor]) -> "Traced":
        copies = iter(replace([*self.random.values(), *self.named.values()], replacements))
        random = {name: next(copies) for name in self.random}
        named = {name: next(copies) for name in self.named}
        return Traced(random, named, self.returned, self.axes)


class _FunctionModel(pm.Model):
    """Collects what a function declares. No sampler moves its variables, so none is transformed."""

    def register_rv(self, *arguments: Any, **options: Any) -> Tensor:
        untransformed = {key: value for key, value in options.items() if key != "transform"}
        return super().register_rv(*arguments, **untransformed | {"default_transform": None})


def describe(role: str, function: Callable[..., Any]) -> str:
    """Such as "transition (step, model.py line 12)", for messages."""
    code = getattr(function, "__code__", None)
    if code is None:
        return role
    name = "" if code.co_name == role else f"{code.co_name}, "
    return f"{role} ({name}{code.co_filename} line {code.co_firstlineno})"


def trace(
    role: str,
    function: Callable[..., Any],
    arguments: Mapping[str, Callable[[], Tensor]],
    outer: pm.Model,
) -> Traced:
    """`arguments` makes the symbolic value of each name that the function may ask for."""
    if not callable(function):
        raise TypeError(f"{role} must be a function, not {type(function).__name__}.")
    where = describe(role, function)
    positional, keywords = _match_arguments(where, function, arguments)
    first_serial = _serial(pt.scalar())
    with _FunctionModel(model=None) as inner, _explained(where), _equality_refused():
        for dim, labels in outer.coords.items():
            length = None if labels is not None else int(outer.dim_lengths[dim].eval())
            inner.add_coord(dim, labels, length=length)
        result = function(*positional, **keywords)
    if inner.observed_RVs or inner.potentials:
        raise ValueError(
            f"{where} declares {quoted(v.name for v in inner.observed_RVs + inner.potentials)} "
            "with observed= or pm.Potential. Declare a plain random variable named as the "
            "column of data; for a density of your own, use pm.CustomDist."
        )
    random = {variable.name: variable for variable in inner.free_RVs}
    named = random | {variable.name: variable for variable in inner.deterministics}
    returned = _returned_values(where, result, named)
    axes = {
        name: {dim: pd.Index(inner.coords[dim]) for dim in dims}
        for name, dims in inner.named_vars_to_dims.items()
        if all(inner.coords.get(dim) is not None for dim in dims)
    }
    traced = Traced(random, named | returned, tuple(returned), axes)
    if role != "initial":
        _refuse_outside_noise(where, traced, outer, first_serial)
    return traced


def _match_arguments(
    where: str, function: Callable[..., Any], arguments: Mapping[str, Callable[[], Tensor]]
) -> tuple[list[Tensor], dict[str, Tensor]]:
    positional, keywords = [], {}
    parameters = inspect.signature(function).parameters
    for name, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            for other in arguments.keys() - parameters.keys():
                try:
                    keywords[other] = arguments[other]()
                except ValueError:
                    continue  # Such as a column of text, which nothing may be using.
        elif name in arguments and parameter.kind is parameter.POSITIONAL_ONLY:
            positional.append(arguments[name]())
        elif name in arguments:
            keywords[name] = arguments[name]()
        elif parameter.default is parameter.empty:
            raise ValueError(
                f"{where} has an unknown argument {name!r}.{suggestion(name, arguments)} "
                f"Arguments are matched by name, from: {quoted(arguments)}. "
                "Parameters are not arguments: use them from the enclosing scope."
            )
    return positional, keywords


def _returned_values(where: str, result: Any, named: dict[str, Tensor]) -> dict[str, Tensor]:
    if not isinstance(result, Mapping):
        items = result if isinstance(result, tuple | list) else [result]
        if all(item is None or any(item is v for v in named.values()) for item in items):
            return {}
        raise ValueError(
            f"{where} returns a value with no name. Return a dict such as {{'x': value}}, or "
            "declare it as a random variable or a pm.Deterministic."
        )
    values = {}
    for name, value in result.items():
        try:
            values[name] = pt.as_tensor_variable(value)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ValueError(
                f"{where} returns {value!r} for {name!r}. Give a number, an array or a tensor."
            ) from error
        if not isinstance(name, str):
            raise ValueError(f"{where} returns the key {name!r}. Name states with strings.")
    return values


def _serial(variable: Tensor) -> int:
    """PyTensor numbers its variables in the order they were made."""
    return int(variable.auto_name.removeprefix("auto_"))


def _refuse_outside_noise(where: str, traced: Traced, outer: pm.Model, first_serial: int) -> None:
    declared = set(outer.named_vars.values())
    used = list(traced.named.values())
    for variable in ancestors(used.copy(), blockers=declared):
        # Mixtures and the like take a distribution as an argument, and that may be made anywhere.
        is_open = variable.owner and variable not in declared
        if is_open and not isinstance(variable.owner.op, SymbolicRandomVariable):
            used.extend(variable.owner.inputs)
    for variable in used:
        if is_random(variable) and variable not in declared and _serial(variable) < first_serial:
            raise ValueError(
                f"{where} uses the random variable {variable.name or variable.owner.op.name!r}, "
                "which was made outside it and is not a parameter of this model. For fresh noise "
                "at each step, make it inside the function."
            )


@contextmanager
def _explained(where: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, TypeError) and any(word in str(error) for word in _SYMBOLIC_SYMPTOMS):
            frames = traceback.walk_tb(error.__traceback__)
            lines = [line for frame, line in frames if not _is_library(frame.f_globals)]
            at = f" at line {lines[-1]}" if lines else ""
            raise TypeError(f"{where} failed{at}: {error}\n{_SYMBOLIC_ADVICE}") from error
        error.add_note(f"Raised while ssm_gpo traced {where} with symbolic arguments.")
        raise


def _is_library(namespace: Mapping[str, Any]) -> bool:
    package = namespace.get("__name__", "").partition(".")[0]
    return package in {"contextlib", "numpy", "pymc", "pytensor", "ssm_gpo"}


@contextmanager
def _equality_refused() -> Iterator[None]:
    """`state == 1` is plain False in PyTensor, which would silently give another model."""

    def equals(self: Tensor, other: object) -> Any:
        if isinstance(other, Number) and not _is_library(sys._getframe(1).f_globals):
            raise TypeError("== and != do not compare a symbolic value with a number.")
        return NotImplemented

    with _PATCH_LOCK:
        is_outermost = "__eq__" not in vars(TensorVariable)
        if is_outermost:
            TensorVariable.__eq__ = TensorVariable.__ne__ = equals
        try:
            yield
        finally:
            if is_outermost:
                del TensorVariable.__eq__, TensorVariable.__ne__
