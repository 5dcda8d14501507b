"""Refuse at once what cannot fit in memory."""

import contextlib
import functools
import os
from collections.abc import Iterable
from pathlib import Path

from ssm_gpo.compiler.program import Program

# The native filter indexes particles with 32 bits.
MAX_PARTICLES = 2**30
# Floats for each particle, and for each scalar of its state, that a filter holds at one time.
_FLOATS_PER_PARTICLE, _FLOATS_PER_STATE = 12, 8
# Where the system does not say.
_ASSUMED_MEMORY = 2**36
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The share of the memory that one request may take. The rest is for its temporaries.
_SHARE = 0.8


def memory_limit() -> int:
    """Bytes that this process can have: those of the machine, or what `ulimit` leaves it."""
    return min([_machine_memory(), *_left_by_ulimit()])


def _left_by_ulimit() -> list[int]:
    """`ulimit -v` and `-d` count what the process has mapped already, and that is gigabytes."""
    try:
        import resource
    except ImportError:
        return []
    left = []
    # With the place of the amount in use among the figures of /proc/self/statm.
    for kind, place in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[place])
                limit -= pages * resource.getpagesize()
            left.append(max(limit, 0))
    return left


@functools.cache
def _machine_memory() -> int:
    """Or the container's, if that is less."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED_MEMORY)


class TooLargeError(MemoryError, ValueError):
    """A request that was refused before any memory was taken."""


def check_memory(n_floats: float, request: str, remedy: str) -> None:
    if 8 * n_floats > _SHARE * memory_limit():
        raise TooLargeError(
            f"{request} would need {8 * n_floats / 2**30:,.1f} GiB of memory, and this process "
            f"can have {memory_limit() / 2**30:,.1f} GiB. {remedy}"
        )


def check_particles(programs: Iterable[Program], n_particles: int) -> None:
    width = max(sum(state.size for state in program.states.values()) for program in programs)
    n_floats = n_particles * (_FLOATS_PER_PARTICLE + _FLOATS_PER_STATE * width)
    check_memory(n_floats, f"A filter with {n_particles:,} particles", "Lower n_particles.")
    if n_particles > MAX_PARTICLES:
        raise TooLargeError(f"n_particles is {n_particles:,}, and the limit is {MAX_PARTICLES:,}.")
