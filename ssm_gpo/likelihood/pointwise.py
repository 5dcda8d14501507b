"""`compute_log_likelihood`."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._compat import set_group
from ssm_gpo._errors import check_count, warn
from ssm_gpo._seeds import child_seed, resolve_seed
from ssm_gpo._types import Array, RandomSeed, Trace
from ssm_gpo.compiler.model import compile_model
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.memory import check_memory
from ssm_gpo.likelihood.observed_rows import observed_rows, pair_with_terms, terms_name
from ssm_gpo.likelihood.params import read_draws, with_estimates_for_gaps
from ssm_gpo.likelihood.shortfall import warn_of_shortfall
from ssm_gpo.likelihood.weights import refuse_weights
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.runtime.workers import as_executor
from ssm_gpo.spec.series import Series, resolve_model
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.labels import SAMPLE_DIMS, Labels

# Noise lowers a leave-one-out score by about the sum of the rows' variances. In nats: what is
# aimed for, and what draws a warning.
_AIMED_LOSS, _WORRYING_LOSS = 0.25, 1.0
_FEWEST_PARTICLES, _MOST_PARTICLES = 256, 8192
# The noise is measured at so many draws, each run twice.
_PILOT_DRAWS = 8
# Draws between two updates of the progress bar.
_BATCH = 64


def compute_log_likelihood(
    idata: Trace,
    *,
    n_particles: int | None = None,
    filter_type: str = "auto",
    backend: str = "auto",
    extend_inferencedata: bool = True,
    executor: Any = None,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Trace | xr.Dataset:
    """Add the group `log_likelihood`, which `az.loo` and `az.compare` read.

    For each draw it has every row's log density given the rows before it, and the terms of the
    ordinary observed variables. A series is under the name of its observed variable, or under its
    own if it has several. Rows with no observation are left out.

    Parameters
    ----------
    idata : trace
        A result of `sample` or `fit`.
    n_particles : int, optional
        By default, enough that noise lowers `elpd_loo` by about a quarter of a nat, up to 8,192.
    filter_type, backend : str
        As in `loglik`.
    extend_inferencedata : bool
        If false, the group is returned and the trace stays as it is.
    executor : concurrent.futures.Executor or Dask client, optional
    model : pm.Model, optional
    random_seed : int or Generator, optional
    progressbar : bool
    """
    posterior = read_groups(idata, "posterior")["posterior"]
    model, seed, executor = resolve_model(model), resolve_seed(random_seed), as_executor(executor)
    compiled = compile_model(model)
    reason = "ArviZ counts each row once, and would leave out all that it stands for together"
    refuse_weights(compiled.programs, "compute_log_likelihood", reason, "Use ssm.compare_models")
    draws = with_estimates_for_gaps(model, idata, read_draws(model, idata) or {})
    shape = next(iter(draws.values())).shape[:2]
    count, n_rows = int(np.prod(shape)), sum(len(x.timeline) for x in compiled.programs)
    draws = {name: x.reshape(count, *x.shape[2:]) for name, x in draws.items()}
    check_memory(3 * count * n_rows, f"{count:,} draws of {n_rows:,} rows", "Thin the trace.")
    n = _FEWEST_PARTICLES if n_particles is None else check_count("n_particles", n_particles)
    options: dict[str, Any] = {"expected_particles": n, "expected_runs": count}
    likelihood = Likelihood(model, filter_type=filter_type, backend=backend, **options)
    likelihood.warn_if_slow()

    def terms(chosen: Array, n: int, stream: int) -> list[Array]:
        seeds = [child_seed(seed, stream, i) for i in chosen.tolist()]
        natural = {name: x[chosen] for name, x in draws.items()}
        return likelihood.terms_by_series(natural, n, seeds, executor=executor)

    def loss_at(n: int) -> float:
        pilots = np.linspace(0, count - 1, _PILOT_DRAWS).astype(int)
        first, second = (np.hstack(terms(pilots, n, stream)) for stream in (1, 2))
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(np.square(first - second), nan=np.inf).sum(1).mean() / 2)

    loss = 0.0 if likelihood.is_exact else loss_at(n)
    while n_particles is None and loss > _AIMED_LOSS and n < _MOST_PARTICLES:
        n = min(n * (4 if loss > 4 * _AIMED_LOSS else 2), _MOST_PARTICLES)
        loss = loss_at(n)
    batches = []
    with ProgressBar("Log-likelihood", count, unit="draws", enabled=progressbar) as bar:
        for first in range(0, count, _BATCH):
            batches.append(terms(np.arange(first, min(first + _BATCH, count)), n, 0))
            bar.update(min(first + _BATCH, count))
    *rows, exact = (np.vstack(parts).reshape(*shape, -1) for parts in zip(*batches, strict=True))
    _warn(loss, n, rows)
    warn_of_shortfall(likelihood, draws)

    labels = Labels(model)
    parts = [_labelled(labels, *pair) for pair in zip(compiled.series, rows, strict=True)]
    parts.append(labels.variables(compiled.observed_terms(exact), SAMPLE_DIMS))
    group = xr.merge(parts, compat="no_conflicts", join="exact", combine_attrs="drop")
    group = group.assign_coords({dim: posterior[dim].values for dim in SAMPLE_DIMS})
    group.attrs = {"n_particles": 0 if likelihood.is_exact else n, "random_seed": seed}
    group.attrs |= likelihood.settings()
    if not extend_inferencedata:
        return group
    set_group(idata, "log_likelihood", group)
    pair_with_terms(idata, labels)
    return idata


def _warn(loss: float, n_particles: int, rows: list[Array]) -> None:
    if failed := int(np.any([np.isinf(x).any(axis=-1) for x in rows], axis=0).sum()):
        warn(
            f"The likelihood is zero at {failed:,} draws, whose terms are -inf from the row where "
            "the filter failed. Raise n_particles, or check the draws."
        )
    elif loss > _WORRYING_LOSS:
        warn(
            f"With {n_particles:,} particles, the filter's noise lowers elpd_loo by about "
            f"{loss:.1f} and raises p_loo. Raise n_particles."
        )


def _labelled(labels: Labels, series: Series, terms: Array) -> xr.Dataset:
    """The term of an empty row is zero but for rounding and noise, and goes to the one before."""
    rows = observed_rows(series)
    terms = np.add.reduceat(terms, np.append(0, rows[1:]), axis=-1)
    return labels.over_rows(series, terms_name(labels, series), terms, rows)
