"""`lags=`: the last values of a state, as a further state; and of an observation, as a column."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ssm_gpo._errors import check_count, warn
from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.data.columns import refuse_cells, with_lags_of
from ssm_gpo.spec.functions.tracing import STEPPING, Traced
from ssm_gpo.spec.graphs.questions import is_random, library_name
from ssm_gpo.spec.graphs.shapes import static_shape
from ssm_gpo.spec.names import lags_name


def read_lags(lags: Any) -> dict[str, int]:
    if lags is None:
        return {}
    if not isinstance(lags, Mapping) or not all(isinstance(name, str) for name in lags):
        raise TypeError(f"lags must be a dict of counts by name, such as {{'y': 2}}, not {lags!r}.")
    return {name: check_count(f"lags[{name!r}]", count) for name, count in lags.items()}


@dataclass
class StateLags:
    """At time t the state `x_lags` holds x at t - 1, t - 2 and so on.

    An accumulator is zero by the time that it would be copied, so `x_latest` keeps its value.
    """

    counts: dict[str, int]
    accumulators: tuple[str, ...]
    # The states whose lags `initial` left out.
    defaulted: set[str] = field(default_factory=set)

    def source(self, name: str) -> str:
        return f"{name}_latest" if name in self.accumulators else name

    @property
    def copies(self) -> dict[str, str]:
        """For each state that is added, the one that it copies."""
        added = {key: name for name in self.counts for key in (self.source(name), lags_name(name))}
        return {key: name for key, name in added.items() if key != name}

    def started(self, start: Traced, again: Callable[[], Traced], outer: set[Tensor]) -> Traced:
        """Lags that `initial` does not give are further draws from it, made by `again`."""
        named, repeats = dict(start.named), list[Traced]()
        for name, count in self.counts.items():
            value, key = named[name], lags_name(name)
            if self.source(name) != name and self.source(name) in named:
                raise ValueError(f"lags needs the name {self.source(name)!r}. Rename that state.")
            named[self.source(name)] = value
            if key in named:
                named[key] = _filled(key, named[key], (count, *static_shape(value)))
                continue
            self.defaulted.add(name)
            if any(is_random(x) and x not in outer for x in ancestors([value], outer)):
                repeats += [again() for _ in range(count - len(repeats))]
                named[key] = pt.stack([other.named[name] for other in repeats[:count]])
            else:
                named[key] = pt.stack([value] * count)
        return replace(start, named=named)

    def carried(self, step: Traced, states: Mapping[str, Tensor]) -> Traced:
        """The transition, with the states that it need not give."""
        added = {}
        for name in self.counts.keys() & step.named.keys():
            old, newest = states[lags_name(name)], states[self.source(name)]
            added[lags_name(name)] = pt.concatenate([newest[None], old[:-1]])
            added |= {self.source(name): step.named[name]} if name in self.accumulators else {}
        for name in added.keys() & step.named.keys():
            raise ValueError(f"transition gives {name!r}, which lags= keeps up. Leave it out.")
        return replace(step, named=step.named | added)

    def settled(
        self,
        functions: dict[str, Traced],
        states: Mapping[str, Tensor],
        is_first_step: Callable[[], Tensor] | None,
    ) -> dict[str, Traced]:
        """A step sees the lags of the time at which it ends, as the observation does.

        `is_first_step` of a row is given if there are sub-steps.
        """
        step, functions = functions["transition"], dict(functions)
        shifted = {lags_name(name): step.named[lags_name(name)] for name in self.counts}
        bare = replace(step, named={k: x for k, x in step.named.items() if k not in shifted})
        functions["transition"] = bare
        stepping = [traced for role, traced in functions.items() if role in STEPPING]
        in_steps = set(ancestors(x for traced in stepping for x in traced.outputs()))
        in_rows = set(ancestors(functions["observation"].outputs()))
        for name, count in self.counts.items():
            key, old = lags_name(name), states[lags_name(name)]
            if states[self.source(name)] in in_steps and _takes_newest(in_steps, old, count):
                warn(
                    f"transition uses both {name} and {key}[0], which are the same there: the "
                    f"value one step back. The value two steps back is {key}[1]."
                )
            if is_first_step is not None and old in in_rows:
                if old in in_steps:
                    raise ValueError(
                        f"With dt= or events=, {key!r} would count sub-steps in transition and "
                        "rows in observation. Copy the state under a second name, and lag each."
                    )
                shifted[key] = pt.switch(is_first_step(), shifted[key], old)
        seen = {states[key]: _like(value, states[key]) for key, value in shifted.items()}
        for role in functions.keys() & STEPPING:
            functions[role] = functions[role].replaced(seen)
        named = functions["transition"].named | shifted
        step = replace(functions["transition"], named={name: named[name] for name in states})
        return functions | {"transition": step}


def _like(value: Tensor, symbol: Tensor) -> Tensor:
    return pt.specify_shape(value.astype(symbol.dtype), symbol.type.shape)


def _filled(key: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    own = static_shape(value)
    if own not in (shape, shape[1:], ()):
        raise ValueError(
            f"initial gives {key!r} the shape {own}, and lags= needs {shape}: the values before "
            "x_0, most recent first. Give that, or one value for all."
        )
    return value if own == shape else pt.broadcast_to(value, shape)


def _takes_newest(graph: set[Tensor], lags: Tensor, count: int) -> bool:
    uses = [x for x in graph if x.owner and lags in x.owner.inputs]
    picks = (
        x.owner.inputs[1:]
        for x in uses
        if library_name(x.owner.op) == "Subtensor" and x.ndim < lags.ndim
    )
    return bool(uses) and (count == 1 or any(getattr(x[0], "data", None) == 0 for x in picks))


def lagged_column(
    name: str,
    values: Array,
    count: int,
    units: Mapping[int, Array],
    before: Mapping[int, Array],
    index: Any,
) -> Array:
    """Over rows and lags. `units` has the rows of each in order.

    `before` has the lags of a unit's first row, if it has earlier ones. Otherwise they are zero.
    """
    column = np.zeros((len(values), count, *values.shape[1:]))
    is_lagged = np.zeros(len(values), bool)
    for position, rows in units.items():
        is_lagged[rows[:-1]] = True
        for row in range(min(count, len(rows)) if position in before else 0):
            column[rows[row], row:] = before[position][: count - row]
        column[rows] = with_lags_of(values[rows], column[rows])
    remedy = (
        f"but later rows take it as {lags_name(name)!r}. Drop missing rows at the ends. For a gap, "
        "make the variable a state with lags of its own, and observe that"
    )
    refuse_cells(name, (np.isnan(values).T & is_lagged).T, values, index, remedy)
    return column
