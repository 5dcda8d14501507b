"""`pm.compute_log_likelihood` passes over Potentials, so it would leave a series out in silence.

It never touches one, so the only place to speak from is the function that it calls.
"""

import functools
from typing import Any

import pymc as pm
from pymc.stats import log_density

from ssm_gpo._errors import quoted, warn
from ssm_gpo.spec.series import attached


def guard_log_likelihood() -> None:
    original = log_density.compute_log_density

    @functools.wraps(original)
    def guarded(*arguments: Any, **options: Any) -> Any:
        model = options.get("model") or pm.Model.get_context(error_if_none=False)
        found = filter(None, map(attached, getattr(model, "potentials", ())))
        names = [series.name for series, _ in found]
        if names and options.get("kind") != "prior" and options.get("var_names") is None:
            warn(
                f"pm.compute_log_likelihood leaves out the StateSpace {quoted(names)}, so az.loo "
                "and az.compare would ignore its data. Use ssm.compute_log_likelihood."
            )
        return original(*arguments, **options)

    log_density.compute_log_density = guarded
