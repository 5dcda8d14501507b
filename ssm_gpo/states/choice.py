"""States come from the same kind of filter as the likelihood."""

from typing import Any

from ssm_gpo._errors import quoted
from ssm_gpo.compiler.program import Program
from ssm_gpo.filters.selection import choose
from ssm_gpo.spec.series import Series
from ssm_gpo.states.by_forward import ByForward
from ssm_gpo.states.by_kalman import ByKalman
from ssm_gpo.states.by_particles import ByParticles
from ssm_gpo.states.engine import Engine
from ssm_gpo.states.ensemble import Ensemble


def engine_for(ensemble: Ensemble, program: Program, filter_type: str, n: int) -> Engine:
    choice = choose(program, ensemble.data, filter_type, "numpy", n_particles=n, n_runs=1)
    ensemble.filter_types.append(choice.filter_type)
    engine: Any = choice.filter
    if choice.filter_type == "kalman":
        return ByKalman(ensemble, engine)
    return (ByForward if choice.filter_type == "forward" else ByParticles)(ensemble, engine, n)


def check_result_names(series: Series) -> None:
    added = {"loglik", "ess", "quantile", *(f"{name}_pit" for name in series.observed)}
    added |= {f"{name}_{what}" for name in series.states for what in ("mean", "sd", "quantile")}
    if taken := added & series.states.keys():
        raise ValueError(f"The result needs the name {quoted(taken)}. Rename that state.")
