"""Call one of the user's functions on symbolic arguments and keep the graph that it builds."""

import contextlib
import inspect
import traceback
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ssm_gpo._errors import quoted, unknown_name
from ssm_gpo._types import Tensor
from ssm_gpo.spec.functions.operators import is_library, tracing_operators
from ssm_gpo.spec.functions.symbols import Arguments
from ssm_gpo.spec.graphs.checks import as_integer
from ssm_gpo.spec.graphs.named_dims import has_named_dims, unnamed
from ssm_gpo.spec.graphs.questions import as_tensors, is_custom, is_random, replace
from ssm_gpo.spec.graphs.whole import uncut

# The functions that take a step.
STEPPING = ("transition", "proposal")
_SYMBOLIC_ADVICE = (
    "States, parameters, covariates and time are symbolic here, so Python's `if`, `==`, `and`, "
    "`max` and `round`, the `math` module and most of NumPy cannot see their values. Use "
    "pm.math.switch, pm.math.eq, pm.math.maximum, pm.math.round, pm.math.exp, pt.interp and so on, "
    "and pt.as_tensor(table)[t] to index an array."
)
# What Python and NumPy say when they meet a symbolic value where they need a number.
_SYMBOLIC_SYMPTOMS = (
    *("TensorVariable", "TensorSharedVariable", "boolean", "symbolic", "truth"),
    *("setting an array element with a sequence", "dtype('O')", "are valid indices"),
    *("arrays used as indices", "slice indices must be"),
)
# Of OrderedLogistic and its kin, and of LKJCholeskyCov.
_BY_PRODUCTS = ("probs", "corr", "stds")


@dataclass(frozen=True)
class Traced:
    """What a function declared: its random variables, and every named value, those included."""

    random: dict[str, Tensor]
    named: dict[str, Tensor]
    returned: tuple[str, ...] = ()
    # The labels of the dimensions that `dims=` gave.
    axes: dict[str, dict[str, pd.Index]] = field(default_factory=dict)

    def outputs(self) -> list[Tensor]:
        return [*self.random.values(), *self.named.values()]

    def replaced(self, replacements: Mapping[Tensor, Tensor]) -> "Traced":
        return self.with_outputs(replace(self.outputs(), replacements))

    def by_products(self) -> set[str]:
        """What PyMC has declared beside a random variable, such as `k_probs` for an ordinal `k`."""
        names = {f"{name}_{suffix}" for name in self.random for suffix in _BY_PRODUCTS}
        return names & self.named.keys() - {*self.random, *self.returned}

    def with_outputs(self, outputs: list[Tensor]) -> "Traced":
        copies = iter(outputs)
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


def trace(role: str, function: Callable[..., Any], arguments: Arguments, outer: pm.Model) -> Traced:
    """Whole arguments are floats, but for the fewest that the function fails with as floats."""
    if not callable(function):
        raise TypeError(f"{role} must be a function, not {type(function).__name__}.")
    passed = _match_arguments(describe(role, function), function, arguments)

    def attempt(integers: Collection[str]) -> Traced | None:
        with contextlib.suppress(Exception):
            traced = _call(role, function, passed, integers, arguments, outer)
            _rehearse_custom_code(traced, outer)
            return traced
        return None

    whole = [name for name, symbol in passed.items() if symbol in arguments.symbols.whole]
    if whole and (traced := attempt(())):
        return traced
    # Booleans come last: they change their meaning as integers, and do not mix with them.
    numbers = [name for name in whole if passed[name].dtype != "bool"]
    # One that happens to be whole may be needed as a float.
    all_but_one = ([other for other in numbers if other != name] for name in numbers)
    for integers in filter(None, (numbers, whole, *all_but_one)):
        if traced := attempt(integers):
            used = set(ancestors(traced.outputs()))
            integers = [name for name in integers if passed[name] in used]
            for name in list(integers):
                fewer = [other for other in integers if other != name]
                if fewer and (better := attempt(fewer)):
                    integers, traced = fewer, better
            return traced
    return _call(role, function, passed, (), arguments, outer)


def _rehearse_custom_code(traced: Traced, outer: pm.Model) -> None:
    """PyMC calls the functions of a CustomDist again later, and those may need integers too."""
    for variable in ancestors(traced.outputs(), blockers=set(outer.named_vars.values())):
        if is_random(variable) and is_custom(variable.owner.op):
            with contextlib.suppress(NotImplementedError), warnings.catch_warnings(action="ignore"):
                change_dist_size(variable, (2,), expand=True)
                pm.logp(variable, variable.type(), warn_rvs=False)


def _call(
    role: str,
    function: Callable[..., Any],
    passed: Mapping[str, Tensor],
    integers: Collection[str],
    arguments: Arguments,
    outer: pm.Model,
) -> Traced:
    where, symbols = describe(role, function), arguments.symbols
    keywords = {name: as_integer(x) if name in integers else x for name, x in passed.items()}
    parameters = inspect.signature(function).parameters.values()
    by_position = [p for p in parameters if p.kind is p.POSITIONAL_ONLY]
    positional = [keywords.pop(p.name, p.default) for p in by_position]
    first_serial = _serial(pt.scalar())
    with _FunctionModel(model=None) as inner, _explained(where), tracing_operators(symbols.whole):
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
    if labelled := [v.name for v in inner.free_RVs if has_named_dims(v)]:
        raise ValueError(
            f"{where} declares {quoted(labelled)} with pymc.dims, which is for parameters only. "
            "Use an ordinary distribution, such as pm.Normal with dims=, and give it the .values "
            "of each parameter."
        )
    random = {variable.name: variable for variable in inner.free_RVs}
    named = random | {variable.name: variable for variable in inner.deterministics}
    if role == "initial" and isinstance(result, Mapping):
        # In the other functions, a plain True or False is most likely the result of `a == b`.
        result = {k: np.array(x) if isinstance(x, bool) else x for k, x in result.items()}
    returned = _returned_values(where, result, named)
    axes = {
        name: {dim: pd.Index(inner.coords[dim]) for dim in dims}
        for name, dims in inner.named_vars_to_dims.items()
        if all(inner.coords.get(dim) is not None for dim in dims)
    }
    traced = Traced(random, named | returned, tuple(returned), axes)
    declared = set(outer.named_vars.values())
    traced = traced.with_outputs(as_tensors(traced.outputs(), declared))
    if role != "initial":
        _refuse_outside_noise(where, traced, outer, first_serial)
    return traced.with_outputs(uncut(traced.outputs(), declared, symbols.whole, symbols.integers))


def _match_arguments(
    where: str, function: Callable[..., Any], arguments: Arguments
) -> dict[str, Tensor]:
    passed, parameters = {}, inspect.signature(function).parameters
    for name, parameter in parameters.items():
        is_needed = parameter.default is parameter.empty
        if parameter.kind is parameter.VAR_KEYWORD:
            for other in (other for other in arguments.names if other not in parameters):
                # Such as a column of text, which nothing may be using.
                with contextlib.suppress(ValueError):
                    passed[other] = arguments.get(other)
        elif name in arguments.names or (is_needed and arguments.has_column_like(name)):
            passed[name] = arguments.get(name)
        elif is_needed:
            remedy = "Arguments are matched by name. Use parameters from the enclosing scope."
            complaint = f"{where} has an unknown argument {name!r}"
            raise unknown_name(complaint, name, arguments.names, remedy)
    return passed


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
        is_symbolic = isinstance(value, Variable)
        try:
            values[name] = pt.as_tensor_variable(unnamed(value) if is_symbolic else value)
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


@contextlib.contextmanager
def _explained(where: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        is_plain = type(error) in (TypeError, ValueError, IndexError)
        if is_plain and any(word in str(error) for word in _SYMBOLIC_SYMPTOMS):
            frames = traceback.walk_tb(error.__traceback__)
            lines = [line for frame, line in frames if not is_library(frame.f_globals)]
            at = f" at line {lines[-1]}" if lines else ""
            raise type(error)(f"{where} failed{at}: {error}\n{_SYMBOLIC_ADVICE}") from error
        error.add_note(f"Raised while ssm_gpo traced {where} with symbolic arguments.")
        raise
