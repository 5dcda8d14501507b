"""The names that we make, and the few that a trace cannot hold."""

from collections.abc import Iterable

# Columns of our own, which no user can name. An observed variable's values in the rows that are
# conditioned on:
GIVEN = "{}/given"
# The time of the row; that of the data's row before; and the same if accumulators restart there:
ROW_END, ROW_START, RESET = "/end", "/start", "/reset"
# A column of events, at the row's time and at the time of x_0:
AMOUNT, AT_START = "{}/amount", "{}/initial"


def lags_name(name: str) -> str:
    return f"{name}_lags"


def is_storable(name: str) -> bool:
    # "chain" and "draw" are ArviZ's own dimensions.
    return name not in ("", ".", "chain", "draw") and "/" not in name and "\0" not in name


def check_names(names: Iterable[str]) -> None:
    """Refuse now what would otherwise fail after the work, when the result is built or saved."""
    for name in names:
        if not is_storable(name):
            raise ValueError(
                f"The name {name!r} cannot be stored in a trace. Choose one with no slash or null "
                "character, other than 'chain' and 'draw'."
            )
