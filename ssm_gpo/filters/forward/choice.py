"""Whether the forward filter applies to a program, and over which states."""

import functools
from collections.abc import Callable

from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.compiler.structure.finite import Reachable
from ssm_gpo.filters.base import Filter
from ssm_gpo.filters.forward.filter import ForwardFilter

# Where later steps reach further states, each length of series has a filter. So many are kept.
_KEPT_FILTERS = 8


def reason(_program: Program, _data: Values) -> str:
    return "the states have finitely many values"


def build(program: Program, native: bool) -> Filter:
    reachable = program.once("reachable", lambda: Reachable(program), given=())
    n_steps = program.steps_before + program.longest.n_steps

    def for_length(n_steps: int, native: bool) -> Filter:
        return ForwardFilter(program, reachable.chain(n_steps), native=native)

    def cached() -> Callable[[int, bool], Filter]:
        return functools.lru_cache(_KEPT_FILTERS)(for_length)

    if reachable.is_complete(n_steps):
        return program.once(("forward", native), lambda: for_length(n_steps, native))
    return program.once("forward by length", cached)(n_steps, native)
