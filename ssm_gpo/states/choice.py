"""States come from the same kind of filter as the likelihood."""

from collections.abc import Callable, Iterator

from ssm_gpo._errors import quoted
from ssm_gpo.compiler.program import Program
from ssm_gpo.filters.selection import Choice, choose
from ssm_gpo.spec.series import Series
from ssm_gpo.states.by_normals import ByNormals
from ssm_gpo.states.by_samples import BySamples
from ssm_gpo.states.by_tables import ByTables
from ssm_gpo.states.diversity import REPLICATES
from ssm_gpo.states.engine import Engine
from ssm_gpo.states.ensemble import Ensemble, Piece

# By the form in which a filter gives its laws.
_ENGINES: dict[str, Callable[[Piece, Choice, int], Engine]] = {
    "normal": ByNormals,
    "table": ByTables,
    "sample": BySamples,
}


def engines_for(
    ensemble: Ensemble, series: Series, program: Program, filter_type: str, backend: str, n: int
) -> Iterator[tuple[Piece, Engine]]:
    """One for the series, or one for each of its units. They share a filter."""
    n_runs = (ensemble.size + REPLICATES - 1) * len(ensemble.compiled.programs)
    choice = choose(program, ensemble.data, filter_type, backend, n_particles=n, n_runs=n_runs)
    ensemble.choices.append(choice)
    for piece in ensemble.pieces(series, program):
        yield piece, _ENGINES[choice.traits.law](piece, choice, n)


def check_result_names(series: Series) -> None:
    added = {"loglik", "ess", "quantile", *(f"{name}_pit" for name in series.observed)}
    added |= {f"{name}_{what}" for name in series.states for what in ("mean", "sd", "quantile")}
    if taken := added & series.states.keys():
        raise ValueError(f"The result needs the name {quoted(taken)}. Rename that state.")
