"""Warnings from the functions of PyMC that pass over Potentials, and so leave a series out.

They never touch one, so the only place to speak from is a wrapper.
"""

import functools
import inspect
from typing import Any

import pymc as pm
from pymc.stats import log_density

from ssm_gpo._errors import quoted, warn
from ssm_gpo.spec.series import attached


def guard_log_likelihood() -> None:
    original = log_density.compute_log_density

    @functools.wraps(original)
    def guarded(*arguments: Any, **options: Any) -> Any:
        names = _series_names(options.get("model"))
        if names and options.get("kind") != "prior" and options.get("var_names") is None:
            warn(
                f"pm.compute_log_likelihood leaves out the StateSpace {quoted(names)}, so az.loo "
                "and az.compare would ignore its data. Use ssm.compute_log_likelihood."
            )
        return original(*arguments, **options)

    log_density.compute_log_density = guarded


def guard_posterior_predictive() -> None:
    """PyMC's own warning speaks of Potentials, and names neither the series nor a remedy."""
    original = pm.sample_posterior_predictive

    @functools.wraps(original)
    def guarded(*arguments: Any, **options: Any) -> Any:
        given = inspect.signature(original).bind(*arguments, **options).arguments
        names = _series_names(given.get("model"))
        if names and given.get("var_names") is None:
            warn(
                f"pm.sample_posterior_predictive leaves out the StateSpace {quoted(names)}. Use "
                "ssm.simulate(trace, extend_inferencedata=True), or ssm.forecast."
            )
        return original(*arguments, **options)

    pm.sample_posterior_predictive = guarded


def _series_names(model: pm.Model | None) -> list[str]:
    model = model or pm.Model.get_context(error_if_none=False)
    found = filter(None, map(attached, getattr(model, "potentials", ())))
    return [series.name for series, _ in found]
