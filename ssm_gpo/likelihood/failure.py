"""Say where and why a filter collapsed or failed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters.base import Run, Settings
from ssm_gpo.filters.reference import reference_steps
from ssm_gpo.likelihood.function import Likelihood

FELL_BACK = (
    "The Laplace filter found no most likely path at these parameters, and fell back on the "
    "bootstrap filter. The likelihood is still unbiased, but noisier. If it is too noisy, raise "
    "n_particles."
)


def has_collapsed(ess: Array | float, n_particles: int) -> Any:
    """Whether in effect one particle carries all the weight."""
    return (ess > 0) & (ess < min(2.0, 1 + (n_particles - 1) / 100))


def warn_of_collapse(likelihood: Likelihood, runs: Sequence[Run], n_particles: int) -> None:
    for program, run in zip(likelihood.compiled.programs, runs, strict=True):
        if run.shortfall:
            warn(run.shortfall)
        if run.fell_back and run.loglik > -np.inf:
            warn(FELL_BACK)
        if has_collapsed(run.min_ess, n_particles):
            warn(
                f"The filter collapsed {describe_row(program, likelihood.data, run.worst_row)}: "
                f"the effective sample size fell to {run.min_ess:.1f} of {n_particles:,} "
                "particles, "
                "so the log-likelihood is noisy and too low. Check that observation and the "
                "parameters, use a heavier-tailed observation, or raise n_particles."
            )


def explain_failure(
    likelihood: Likelihood, parameters: Mapping[str, Array], n_particles: int, seed: int
) -> str:
    """Why the likelihood is zero at these natural values, from a run that shows its particles."""
    values = likelihood.values(parameters)
    at = ", ".join(f"{name} = {_shown(value)}" for name, value in parameters.items())
    lead = f"At {at}, " if at else ""
    if likelihood.compiled.exact_loglik(values) == -np.inf:
        return f"{lead}an ordinary observed variable or a Potential has zero density."
    for program, choice in zip(likelihood.compiled.programs, likelihood.choices, strict=True):
        if choice.traits.law != "sample":
            run = choice.filter.run_series(program, values, Settings(n_particles, seed))
            if run.loglik == -np.inf:
                return lead + describe_impossible(program, values, run.worst_row)
            continue
        for piece, own in program.pieces(values):
            with np.errstate(all="ignore"):
                for row, step in enumerate(reference_steps(piece, own, n_particles, seed)):
                    if step.loglik == -np.inf:
                        return lead + describe_failure(piece, own, row, step.states)
    return f"{lead}the filter fails in some runs only. Raise n_particles."


def describe_failure(program: Program, values: Values, row: int, states: list[Array]) -> str:
    timeline, n = program.timeline, len(states[0])
    density = NumpyFunction([program.observation_density], program.arguments)
    with np.errstate(all="ignore"):
        run = density.bind(values)
        (log_weights,) = run(None, n, row, timeline.times[row], timeline.lengths[row], *states)
    if np.isfinite(log_weights).any() or all(np.isnan(state).all() for state in states):
        cause = "a distribution in initial or transition had invalid arguments, or gave NaN"
    else:
        cause = "no particle can give that observation, or its distribution has invalid arguments"
    ranges = ", ".join(
        _range(name, state) for name, state in zip(program.states, states, strict=True)
    )
    return (
        f"every particle had zero weight {describe_row(program, values, row)}: {cause}. "
        f"The states there were {ranges}."
    )


def describe_impossible(program: Program, values: Values, row: int) -> str:
    """For an exact filter, which has no particles to show."""
    return (
        f"the likelihood is zero {describe_row(program, values, row)}: no state can give that "
        "observation, or a distribution has invalid arguments."
    )


def describe_row(program: Program, values: Values, row: int) -> str:
    observed = ", ".join(
        f"{name} = {_shown(values[program.columns[name]][row])}"
        for name in program.observation.values
    )
    time, name = program.timeline.index[row], program.name
    if panel := program.panel:
        position = int(panel.positions[row])
        name, row = panel.name(name, position), row - panel.rows[position].start
    return f"at time {time} (row {row} of {name!r}, {observed})"


def _range(name: str, state: Array) -> str:
    known = state[~np.isnan(state)]
    return f"{name} from {known.min():.6g} to {known.max():.6g}" if known.size else f"{name} NaN"


def _shown(value: Array) -> str:
    return np.array2string(np.asarray(value), threshold=8, formatter={"all": lambda x: f"{x:.6g}"})
