"""`events=`: how the functions read amounts that come at given times."""

from collections.abc import Collection, Mapping

import pytensor.tensor as pt

from ssm_gpo._types import Tensor
from ssm_gpo.spec.functions.symbols import Symbols
from ssm_gpo.spec.functions.tracing import STEPPING, Traced
from ssm_gpo.spec.names import AMOUNT, AT_START, RESET


def with_events(
    functions: Mapping[str, Traced],
    symbols: Symbols,
    events: Collection[str],
    accumulators: list[Tensor],
) -> dict[str, Traced]:
    """The functions, with each argument from `events` read from the columns of `rows/derived.py`.

    A filter would reset `accumulators` after an event's row too. So here the first step after a
    row of the data sees them as zero, and the filter is told of none.
    """
    result = {}
    for role, function in functions.items():
        replacements = {}
        for name in events:
            symbol = symbols.from_tables["events"][name]
            key = (AT_START if role == "initial" else AMOUNT).format(name)
            amount = symbols.derived(key, symbol.type.shape)
            is_cut = role in STEPPING
            replacements[symbol] = (
                pt.switch(symbols.is_last_step(), amount, 0.0) if is_cut else amount
            )
        for state in accumulators if role in STEPPING else ():
            replacements[state] = pt.switch(symbols.is_first_step(RESET), state.zeros_like(), state)
        result[role] = function.replaced(replacements)
    return result
