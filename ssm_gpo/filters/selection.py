"""Choose a filter and a backend for a program.

The choice follows from the graph and the size of the job, never from a clock or from what is in
the cache, so a seed always gives the same result.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ssm_gpo._errors import NotApplicableError, check_choice
from ssm_gpo.compiler.ir.graph import noise_of
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.compiler.scheme import Scheme, build_scheme, quasi_obstacle
from ssm_gpo.compiler.structure.conditional import linear_part
from ssm_gpo.compiler.structure.finite import finite_chain
from ssm_gpo.compiler.structure.gaussian import is_normal, linear_gaussian
from ssm_gpo.compiler.structure.twisted import Twisted
from ssm_gpo.filters.base import Filter
from ssm_gpo.filters.forward.filter import ForwardFilter
from ssm_gpo.filters.kalman.filter import KalmanFilter
from ssm_gpo.filters.laplace.advice import Advice
from ssm_gpo.filters.laplace.filter import LaplaceFilter
from ssm_gpo.filters.noiseless import NoiselessPanel
from ssm_gpo.filters.particle.filter import ParticleFilter
from ssm_gpo.filters.particle.native.filter import NativeFilter
from ssm_gpo.filters.rao_blackwell import RaoBlackwellFilter

FILTER_TYPES = (
    "auto",
    "bootstrap",
    "guided",
    "sqmc",
    "kalman",
    "forward",
    "rao-blackwell",
    "laplace",
)
EXACT_TYPES = ("kalman", "forward")
BACKENDS = ("auto", "numpy", "numba")
# A NumPy step costs as much as this many particles before it has moved any.
_STEP_OVERHEAD = 1000
# In particle-steps, about the time that compiling a kernel takes.
_WORTH_COMPILING = 5e6

T = TypeVar("T")
_LOCK = threading.RLock()


@dataclass(frozen=True)
class Choice:
    filter: Filter
    filter_type: str
    backend: str
    reason: str
    # Whether the likelihood has no Monte Carlo error. A particle filter then needs one particle.
    is_exact: bool
    # What kept a job that was long enough for the kernel off it.
    obstacle: str | None = None
    # What gives the rows for many points in one call, if anything does.
    batch: Any = None


def choose(
    program: Program, data: Values, filter_type: str, backend: str, *, n_particles: int, n_runs: int
) -> Choice:
    """`n_particles` and `n_runs` say roughly how much work is ahead."""
    check_choice("filter_type", filter_type, FILTER_TYPES)
    check_choice("backend", backend, BACKENDS)
    filter_type, reason = _filter_type(program, data, filter_type)
    is_exact = filter_type in EXACT_TYPES or (filter_type == "bootstrap" and program.is_noiseless)
    per_step = _STEP_OVERHEAD + (0 if is_exact else n_particles)
    is_large = n_runs * per_step * float(program.timeline.counts.sum()) >= _WORTH_COMPILING
    obstacle, batch = None, None
    if program.panel and is_exact and filter_type not in EXACT_TYPES:
        batch, is_large = _once(program, "noiseless", lambda: NoiselessPanel(program)), False

    def choice(engine: Filter, backend: str) -> Choice:
        own = engine if filter_type in EXACT_TYPES else batch
        return Choice(engine, filter_type, backend, reason, is_exact, obstacle, own)

    if backend == "numba" or (backend == "auto" and is_large):
        try:
            return choice(build(program, data, filter_type, native=True), "numba")
        except NotApplicableError as error:
            if backend == "numba":
                raise NotApplicableError(
                    f"backend='numba' cannot run {program.name!r}: {error}. Use backend='numpy'."
                ) from None
            obstacle, reason = str(error), f"{reason}; in NumPy because {error}"
    return choice(build(program, data, filter_type, native=False), "numpy")


def settings_of(choices: Sequence[Choice]) -> dict[str, str]:
    """Which filter and backend run, and why, for a result's attributes."""
    fields = {"filter_type": "filter_type", "backend": "backend", "filter_reason": "reason"}
    return {
        key: " | ".join(dict.fromkeys(getattr(choice, field) for choice in choices))
        for key, field in fields.items()
    }


def build(program: Program, data: Values, filter_type: str, *, native: bool) -> Any:
    def make() -> Filter:
        if filter_type == "kalman":
            laws = _once(program, "laws", lambda: linear_gaussian(program))
            return KalmanFilter(program, laws, native=native)
        if filter_type == "forward":
            chain = _once(program, "chain", lambda: finite_chain(program))
            return ForwardFilter(program, chain, native=native)
        if program.flat_draws:
            raise NotApplicableError("particles cannot be drawn from pm.Flat in initial")
        backend = NativeFilter if native else ParticleFilter
        if filter_type == "rao-blackwell":
            part = _once(program, "linear part", lambda: linear_part(program))
            return RaoBlackwellFilter(program, part, backend)
        if filter_type == "laplace":
            return LaplaceFilter(program, _twisted(program), backend)
        return backend(_scheme(program, data, filter_type))

    return _once(program, (filter_type, native), make)


def _filter_type(program: Program, data: Values, requested: str) -> tuple[str, str]:
    if requested != "auto":
        try:
            build(program, data, requested, native=False)
        except NotApplicableError as obstacle:
            remedy = "Write a proposal=, or use" if requested == "guided" else "Use"
            raise NotApplicableError(
                f"filter_type={requested!r} does not apply to {program.name!r}: {obstacle}. "
                f"{remedy} filter_type='auto'."
            ) from None
        return requested, "as requested"
    adapted = "the observation is Gaussian and linear in Gaussian noise"
    reasons = {
        "kalman": "the model is linear Gaussian",
        "forward": "the states have finitely many values",
        "rao-blackwell": "some states are linear Gaussian given the others",
        "guided": "a proposal is given" if program.proposal else adapted,
        "laplace": "a linear Gaussian state is seen through another density",
        "sqmc": "the state is small, and has noise with an inverse CDF",
    }
    obstacles = []
    for candidate, reason in reasons.items():
        try:
            _check_pays(program, data, candidate)
            build(program, data, candidate, native=False)
            return candidate, reason
        except NotApplicableError as obstacle:
            obstacles.append(f"not {candidate}, as {obstacle}")
            if program.flat_draws:
                raise NotApplicableError(
                    f"{program.name!r} starts from pm.Flat, which needs a linear Gaussian model, "
                    f"but {obstacle}. Give initial a wide proper distribution."
                ) from None
        if program.is_noiseless:
            return "bootstrap", "the states have no noise, so one particle is exact"
    return "bootstrap", "; ".join(obstacles)


def _check_pays(program: Program, data: Values, candidate: str) -> None:
    """A filter that applies may still lose to a later one: see benchmarks/filter_choice.py."""
    obstacle = quasi_obstacle(program)
    if candidate == "sqmc" and obstacle:
        raise NotApplicableError(obstacle)
    is_scalar = program.dimension == 1 and not obstacle
    if candidate == "rao-blackwell":
        if program.proposal:
            raise NotApplicableError("a proposal is given")
        if is_scalar and all(map(is_normal, noise_of(program.transition.values.values()))):
            raise NotApplicableError("quasi-random points do as well for a scalar state")
    if candidate == "laplace":
        advice = Advice(program, _twisted(program), data)
        if not advice.has_one_peak():
            raise NotApplicableError("the observation density has several peaks")
        if is_scalar and not advice.is_sharp():
            raise NotApplicableError("quasi-random points do as well for a scalar state")


def _twisted(program: Program) -> Twisted:
    return _once(program, "twisted", lambda: Twisted(program))


def _scheme(program: Program, data: Values, filter_type: str) -> Scheme:
    def make() -> Scheme:
        quasi = filter_type == "sqmc" or (filter_type == "guided" and not quasi_obstacle(program))
        gaps = [np.isnan(data[program.columns[name]]) for name in program.observation.values]
        is_complete = ~np.any([gap.reshape(len(gap), -1).any(axis=1) for gap in gaps], axis=0)
        return build_scheme(program, is_complete, guided=filter_type == "guided", quasi=quasi)

    return _once(program, ("scheme", filter_type), make)


def _once(program: Program, key: Hashable, make: Callable[[], T]) -> T:
    """Build each thing once for a program, and remember too what does not apply."""
    with _LOCK:
        if key not in program.built:
            try:
                program.built[key] = make()
            except NotApplicableError as obstacle:
                program.built[key] = str(obstacle)
        if isinstance(program.built[key], str):
            raise NotApplicableError(program.built[key])
        return program.built[key]
