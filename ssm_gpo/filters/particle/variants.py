"""The bootstrap, guided and quasi-Monte Carlo filters: one loop, with three schemes."""

import functools
from collections.abc import Callable

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.compiler.scheme import Scheme, build_scheme, quasi_obstacle
from ssm_gpo.filters.base import Filter
from ssm_gpo.filters.noiseless.filter import NoiselessFilter
from ssm_gpo.filters.particle.filter import ParticleFilter, SchemeFilter
from ssm_gpo.filters.particle.native.filter import NativeFilter


def bootstrap(program: Program, native: bool) -> Filter:
    return _filter(program, native, is_guided=False, is_quasi=False)


def guided(program: Program, native: bool) -> Filter:
    return _filter(program, native, is_guided=True, is_quasi=not _quasi_obstacle(program))


def sqmc(program: Program, native: bool) -> Filter:
    return _filter(program, native, is_guided=False, is_quasi=True)


def guided_reason(program: Program, _data: Values) -> str:
    if program.proposal:
        return "a proposal is given"
    return "the observation is Gaussian and linear in Gaussian noise"


def sqmc_reason(program: Program, _data: Values) -> str:
    if obstacle := _quasi_obstacle(program):
        raise NotApplicableError(obstacle)
    return "the state is small, and has noise with an inverse CDF"


def is_quasi_scalar(program: Program) -> bool:
    """Whether the state is a scalar on quasi-random points, which other filters seldom beat.

    See benchmarks/filter_choice.py.
    """
    return program.dimension == 1 and not _quasi_obstacle(program)


def backend_of(native: bool) -> Callable[[Scheme], SchemeFilter]:
    """What runs a scheme: the kernel if `native`, and otherwise NumPy."""
    return NativeFilter if native else ParticleFilter


def _quasi_obstacle(program: Program) -> str | None:
    return quasi_obstacle(program, has_sub_steps=program.timeline.has_sub_steps)


def particles(
    program: Program, native: bool, *, is_guided: bool = False, is_quasi: bool = False
) -> SchemeFilter:
    """The particle filter itself, even where the states have no noise."""
    key = "scheme", is_guided, is_quasi
    scheme = program.once(key, lambda: build_scheme(program, guided=is_guided, quasi=is_quasi))
    return program.once((key, native), lambda: backend_of(native)(scheme))


def _filter(program: Program, native: bool, *, is_guided: bool, is_quasi: bool) -> Filter:
    build = functools.partial(particles, program, is_guided=is_guided, is_quasi=is_quasi)
    if not program.is_noiseless:
        return build(native)
    if is_guided or is_quasi:
        # It raises if the variant does not apply.
        build(False)
    plain = functools.partial(particles, program)
    return program.once(
        ("noiseless", native), lambda: NoiselessFilter(program, plain, native=native)
    )
