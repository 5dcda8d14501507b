"""Whether the forward filter applies to a program, and over which states.

A few states are listed in full. Counts with more values than that go to `filters/counts/`.
"""

import functools
from collections.abc import Callable

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.compiler.structure.finite import Reachable, branches_of
from ssm_gpo.filters.base import Filter
from ssm_gpo.filters.counts import choice as counts
from ssm_gpo.filters.forward.filter import ForwardFilter

# Where later steps reach further states, each length of series has a filter. So many are kept.
_KEPT_FILTERS = 8


def reason(program: Program, data: Values) -> str:
    if _few_states(program) is None:
        return counts.reason(program, data)
    return "the states have finitely many values"


def build(program: Program, native: bool) -> Filter:
    if (reachable := _few_states(program)) is None:
        return counts.build(program, native)

    def for_length(n_steps: int, native: bool) -> Filter:
        return ForwardFilter(program, reachable.chain(n_steps), native=native)

    def cached() -> Callable[[int, bool], Filter]:
        return functools.lru_cache(_KEPT_FILTERS)(for_length)

    n_steps = _n_steps(program)
    if reachable.is_complete(n_steps):
        return program.once(("forward", native), lambda: for_length(n_steps, native))
    return program.once("forward by length", cached)(n_steps, native)


def _few_states(program: Program) -> Reachable | None:
    """None if they cannot all be listed. An obstacle to any forward filter is raised."""
    branches_of(program)
    try:
        reachable = program.once("reachable", lambda: Reachable(program), given=())
        reachable.is_complete(_n_steps(program))
    except NotApplicableError:
        return None
    return reachable


def _n_steps(program: Program) -> int:
    return program.steps_before + program.longest.n_steps
