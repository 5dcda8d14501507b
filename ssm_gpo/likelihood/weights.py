"""`weights=`: a unit of weight w counts as w identical units, so its rows' terms count w times."""

from collections.abc import Iterable

import numpy as np
from scipy.special import logsumexp

from ssm_gpo._errors import quoted
from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Program
from ssm_gpo.gpo.weights import weighted


def is_weighted(program: Program) -> bool:
    """Whether any unit stands for another number than one."""
    return bool(np.any(row_weights(program) != 1))


def row_weights(program: Program) -> Array:
    panel = program.panel
    if panel is None or panel.weights is None:
        return np.ones(len(program.timeline))
    return panel.weights[panel.positions]


def refuse_weights(programs: Iterable[Program], function: str, reason: str, remedy: str) -> None:
    """Raise an error if any unit has a weight. It reads "`function` cannot ..., since `reason`"."""
    if names := [program.name for program in programs if is_weighted(program)]:
        raise ValueError(
            f"{function} cannot take the weights of {quoted(names)}, since {reason}. {remedy}, or "
            "write each unit out as many times as its weight."
        )


def weighted_sum(terms: Array, weights: Array | None) -> Array:
    """Over the last axis. None counts each term once."""
    return weighted(terms, weights).sum(axis=-1)


def pooled_runs(terms: Array, weights: Array | None = None) -> tuple[float, float, float]:
    """From repeated runs: the log-likelihood, its Monte Carlo error, and the noise of one run.

    Parameters
    ----------
    terms : a row for each run. A single run is taken to be exact.
    weights : how many times each term counts.

    An estimate of a likelihood is unbiased, but its power w is too high. So the runs are averaged
    first, for the units of each weight apart, and the logs of those means count w times.
    """
    if weights is None:
        return _pooled(terms.sum(axis=1))
    distinct, groups = np.unique(weights, return_inverse=True)
    sums = np.array([np.bincount(groups, run) for run in terms])
    logliks, errors, noise = weighted(np.transpose([_pooled(x) for x in sums.T]), distinct)
    return float(logliks.sum()), float(np.linalg.norm(errors)), float(np.linalg.norm(noise))


def _pooled(values: Array) -> tuple[float, float, float]:
    """The log of their mean likelihood, its error, and the noise of one."""
    if len(values) == 1:
        return float(values[0]), 0.0, 0.0
    if np.isinf(values).all():
        return -np.inf, np.inf, np.inf
    loglik = float(logsumexp(values) - np.log(len(values)))
    error = float(np.exp(values - loglik).std(ddof=1) / np.sqrt(len(values)))
    return loglik, error, float(values.std(ddof=1)) if np.isfinite(values).all() else np.inf
