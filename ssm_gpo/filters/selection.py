"""The table of filters, and the choice of a filter and a backend for a program.

The choice follows from the graph, the rows and the size of the job, never from a clock or from what
is in the cache, so a seed always gives the same result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ssm_gpo._errors import NotApplicableError, check_choice
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters import rao_blackwell
from ssm_gpo.filters.base import Filter, Traits
from ssm_gpo.filters.forward import choice as forward
from ssm_gpo.filters.kalman import filter as kalman
from ssm_gpo.filters.laplace import filter as laplace
from ssm_gpo.filters.particle import variants


class Entry(NamedTuple):
    """Either function raises `NotApplicableError` with the obstacle."""

    # The filter for a program: on the kernel if the flag is set, and otherwise in NumPy.
    build: Callable[[Program, bool], Filter]
    # From a program and its data, why "auto" takes this filter. With None it never does.
    reason: Callable[[Program, Values], str] | None = None
    # Whether `initial` may have `pm.Flat`.
    takes_flat: bool = False
    # What a user can do if it does not apply.
    remedy: str = "Use filter_type='auto'."


# "auto" takes the first that has a reason and applies, and otherwise the bootstrap filter.
FILTERS = {
    "kalman": Entry(kalman.build, kalman.reason, takes_flat=True),
    "forward": Entry(forward.build, forward.reason),
    "rao-blackwell": Entry(rao_blackwell.build, rao_blackwell.reason),
    "guided": Entry(
        variants.guided,
        variants.guided_reason,
        remedy="Write a proposal=, or use filter_type='auto'.",
    ),
    "laplace": Entry(laplace.build, laplace.reason),
    "sqmc": Entry(variants.sqmc, variants.sqmc_reason),
    "bootstrap": Entry(variants.bootstrap),
}
BACKENDS = ("auto", "numpy", "numba")


@dataclass(frozen=True)
class Choice:
    """A filter, with its names for a result's attributes and for messages."""

    filter: Filter
    filter_type: str
    backend: str
    reason: str
    # What kept a job that was long enough for the kernel off it.
    obstacle: str | None = None

    @property
    def traits(self) -> Traits:
        return self.filter.traits


def choose(
    program: Program, data: Values, filter_type: str, backend: str, *, n_particles: int, n_runs: int
) -> Choice:
    """`n_particles` and `n_runs` say roughly how much work is ahead."""
    check_choice("filter_type", filter_type, ["auto", *FILTERS])
    check_choice("backend", backend, BACKENDS)
    filter_type, reason = _best(program, data) if filter_type == "auto" else (filter_type, None)
    reason = reason or "as requested"
    try:
        in_numpy = build(program, filter_type, native=False)
    except NotApplicableError as error:
        raise NotApplicableError(
            f"filter_type={filter_type!r} does not apply to {program.name!r}: {error}. "
            f"{FILTERS[filter_type].remedy}"
        ) from None
    n_steps, obstacle = n_runs * float(program.timeline.counts.sum()), None
    if backend == "numba" or (
        backend == "auto" and in_numpy.is_worth_compiling(n_steps, n_particles)
    ):
        try:
            return Choice(build(program, filter_type, native=True), filter_type, "numba", reason)
        except NotApplicableError as error:
            if backend == "numba":
                raise NotApplicableError(
                    f"backend='numba' cannot run {program.name!r}: {error}. Use backend='numpy'."
                ) from None
            obstacle, reason = str(error), f"{reason}; in NumPy because {error}"
    return Choice(in_numpy, filter_type, "numpy", reason, obstacle)


def settings_of(choices: Sequence[Choice]) -> dict[str, str]:
    """Which filter and backend run, and why, for a result's attributes."""
    fields = {"filter_type": "filter_type", "backend": "backend", "filter_reason": "reason"}
    return {
        key: " | ".join(dict.fromkeys(getattr(choice, field) for choice in choices))
        for key, field in fields.items()
    }


def build(program: Program, filter_type: str, *, native: bool) -> Filter:
    """The filter of that name: on the kernel if `native`, and otherwise in NumPy."""
    entry = FILTERS[filter_type]
    if program.flat_draws and not entry.takes_flat:
        raise NotApplicableError("particles cannot be drawn from pm.Flat in initial")
    return entry.build(program, native)


def _best(program: Program, data: Values) -> tuple[str, str]:
    """The filter that "auto" takes, and why."""
    obstacles = {}
    for name, entry in FILTERS.items():
        if entry.reason is None or (program.flat_draws and not entry.takes_flat):
            continue
        try:
            reason = entry.reason(program, data)
            build(program, name, native=False)
            return name, reason
        except NotApplicableError as obstacle:
            obstacles[name] = str(obstacle)
        if program.is_noiseless:
            return "bootstrap", "the states have no noise, so one particle is exact"
    if program.flat_draws:
        raise NotApplicableError(
            f"{program.name!r} starts from pm.Flat, which needs a linear Gaussian model, "
            f"but {next(iter(obstacles.values()))}. Give initial a wide proper distribution."
        )
    return "bootstrap", "; ".join(f"not {name}, as {why}" for name, why in obstacles.items())
