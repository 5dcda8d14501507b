"""The package's warning class, and helpers that word messages the same way everywhere."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType


class SSMWarning(UserWarning):
    """A result was returned, but there is a reason not to trust all of it."""


class NotApplicableError(ValueError):
    """A filter or a backend cannot serve this model. The message names the obstacle."""


def warn(message: str) -> None:
    """Issue an `SSMWarning` that points at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("ssm_gpo.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SSMWarning, stacklevel=level)


def quoted(names: Iterable[object]) -> str:
    return ", ".join(repr(name) for name in names) or "none"


def plain_name(name: object) -> str:
    """Without case, and without what spreadsheets leave around a header."""
    return str(name).strip("\ufeff \t\r\n\xa0").casefold()


def unknown_name(
    complaint: str, name: object, known: Iterable[object], remedy: str = ""
) -> ValueError:
    """The one error for a name that is not among those known. It offers the nearest."""

    def plain(text: object) -> str:
        return plain_name(text).replace(" ", "_")

    known = list(known)
    by_plain = {plain(candidate): candidate for candidate in known}
    nearest = difflib.get_close_matches(plain(name), by_plain, n=1, cutoff=0.6)
    offer = f" Did you mean {by_plain[nearest[0]]!r}?" if nearest else ""
    return ValueError(f"{complaint}.{offer} The choices are {quoted(known)}. {remedy}".strip())


def check_known(
    user: str, names: Iterable[object], kind: str, known: Collection[object], remedy: str = ""
) -> None:
    """`user` is such as "bounds names", and `kind` such as "a parameter"."""
    for name in names:
        if name not in known:
            raise unknown_name(f"{user} {name!r}, which is not {kind}", name, known, remedy)


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    if value not in (choices := list(choices)):
        raise unknown_name(f"{option}={value!r} is not known", value, choices)


def check_count(option: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int. Whole floats such as 1e4 are accepted."""
    try:
        count = int(value)  # type: ignore[call-overload]
    except (TypeError, ValueError, OverflowError):
        count = None
    if isinstance(value, bool) or count is None or count != value or count < minimum:
        raise ValueError(f"{option} must be a whole number of at least {minimum}, not {value!r}.")
    return count


def check_probability(ci_prob: float) -> None:
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must be between 0 and 1, such as 0.95, not {ci_prob!r}.")
