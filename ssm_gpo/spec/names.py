"""The few names that a trace cannot hold."""

from collections.abc import Iterable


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
