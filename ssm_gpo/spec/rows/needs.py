"""What the traced functions need of any table, so that other rows can be read without them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from pytensor.graph.traversal import ancestors

from ssm_gpo._errors import quoted
from ssm_gpo._types import Tensor
from ssm_gpo.spec.data.labels import Axis
from ssm_gpo.spec.functions.symbols import Symbols
from ssm_gpo.spec.functions.together import Functions
from ssm_gpo.spec.functions.tracing import Traced
from ssm_gpo.spec.graphs.checks import is_integer_check
from ssm_gpo.spec.graphs.questions import depends_on, is_discrete, library_name
from ssm_gpo.spec.graphs.whole import UPDATING
from ssm_gpo.spec.names import lags_name
from ssm_gpo.spec.time.timeline import Lead


class Input(NamedTuple):
    """A column that is not observed: the order of its elements, and what reads it.

    `observed` has the observed variables that depend on it, and for each whether an element of
    that depends on the same element of the column alone.
    """

    symbol: Tensor
    axes: list[Axis]
    in_initial: bool
    in_steps: bool
    observed: dict[str, bool]


@dataclass(frozen=True, eq=False)
class Needs:
    """All are by the names that the functions use.

    Attributes
    ----------
    traced : the functions, in which `covariates` are still placeholders.
    observed : the order of the elements of each observed column.
    columns, covariates, events : what is read from `data`, and from the other two tables.
    lags : how many earlier values are read, of each observed variable whose lags are.
    moves_by_lags : whether the states depend on those.
    time_arguments : which of `t` and `dt` the user's functions take.
    whole : the arguments that must be whole numbers, since they index.
    derived : the columns of our own that the graphs read, of those in `names.py`.
    """

    traced: dict[str, Traced]
    observed: dict[str, list[Axis]]
    columns: dict[str, Input]
    covariates: dict[str, Input]
    events: dict[str, Input]
    lags: dict[str, int]
    lead: Lead
    moves_by_lags: bool
    time_arguments: frozenset[str]
    whole: frozenset[str]
    derived: frozenset[str] = frozenset()


def needs_of(functions: Functions, symbols: Symbols) -> Needs:
    used, random = functions.used(), functions.traced["observation"].random
    at_start, in_steps = functions.used("initial"), functions.used("transition", "proposal")

    def inputs(placeholders: dict[str, Tensor]) -> dict[str, Input]:
        return {
            name: Input(
                symbol,
                symbols.axes[name],
                symbol in at_start,
                symbol in in_steps,
                {
                    k: _is_by_element(x, symbol)
                    for k, x in random.items()
                    if depends_on([x], symbol)
                },
            )
            for name, symbol in sorted(placeholders.items())
            if symbol in used and name not in random
        }

    def is_taken(name: str, graph: set[Tensor]) -> bool:
        return symbols.columns.get(lags_name(name)) in graph

    columns = inputs({name: symbols.columns[name] for name in symbols.headers})
    _check_headers({name: symbols.headers[name] for name in (*random, *columns)})
    moves_by_lags = any(is_taken(k, functions.used("initial", "transition")) for k in symbols.lags)
    arguments = [symbols.t, *symbols.columns.values(), *symbols.from_tables["events"].values()]
    return Needs(
        traced=functions.traced,
        observed={name: symbols.axes[name] for name in random},
        columns=columns,
        covariates=inputs(symbols.from_tables["covariates"]),
        events=inputs(symbols.from_tables["events"]),
        lags={name: count for name, count in symbols.lags.items() if is_taken(name, used)},
        lead=Lead(
            max(symbols.lags.values(), default=0), _looks_back(functions) and not moves_by_lags
        ),
        moves_by_lags=moves_by_lags,
        time_arguments=functions.time_arguments,
        whole=frozenset(x.name for x in needing_whole_values(functions.traced.values(), arguments)),
    )


def needing_whole_values(functions: Iterable[Traced], symbols: Iterable[Tensor]) -> list[Tensor]:
    """Those of the placeholders whose fractions would be refused, or cut."""
    graph = list(ancestors(x for traced in functions for x in traced.outputs()))
    integers = [x for x in graph if is_integer_check(x)]
    updates = (x.owner for x in graph if x.owner and library_name(x.owner.op) in UPDATING)
    integers += [node.inputs[1] for node in updates if is_discrete(node.inputs[0])]
    sources = set(ancestors(integers))
    return [x for x in symbols if x in sources or (is_discrete(x) and x in graph)]


def _looks_back(functions: Functions) -> bool:
    """If the observation looks back past x_0, the rows that are conditioned on fill those lags."""
    lags, used = functions.state_lags, functions.used("observation")
    return any(
        lags.counts[name] > 1 and functions.states[lags_name(name)] in used
        for name in lags.defaulted
    )


def _is_by_element(variable: Tensor, column: Tensor) -> bool:
    if variable.owner.op.ndim_supp or library_name(variable.owner.op) == "":
        return False
    between = (x for x in ancestors(variable.owner.inputs) if x.owner and depends_on([x], column))
    return all(library_name(x.owner.op) == "Elemwise" for x in between)


def _check_headers(headers: dict[str, object]) -> None:
    for header in headers.values():
        if len(names := [name for name, other in headers.items() if other == header]) > 1:
            raise ValueError(
                f"{quoted(names)} would all be read from the column {header!r}. Use one spelling, "
                "or give each its own column."
            )
