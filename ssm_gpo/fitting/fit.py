"""`fit`."""

import contextlib
import math
import numbers
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pymc as pm
import xarray as xr

from ssm_gpo._compat import trace_groups
from ssm_gpo._errors import check_choice, check_count, quoted, warn
from ssm_gpo._types import Array, RandomSeed, Trace
from ssm_gpo.checkpoints.checkpoint import Checkpoint, in_stored_coordinates, lacks_setting
from ssm_gpo.fitting.job import COVARIANCES, METHODS, SEARCHES, FitJob, Options
from ssm_gpo.fitting.objective import Objective, including, prior_region
from ssm_gpo.fitting.target import Target
from ssm_gpo.gpo.acquisition import ZETA
from ssm_gpo.gpo.optimizer import FLOOR
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.memory import check_memory
from ssm_gpo.likelihood.parameter_checks import Bounds
from ssm_gpo.likelihood.params import by_name
from ssm_gpo.likelihood.space import ParameterSpace
from ssm_gpo.runtime.workers import as_executor
from ssm_gpo.spec.graphs.questions import IMPROPER, distribution, library_name
from ssm_gpo.spec.series import resolve_model
from ssm_gpo.traces.fit import FLAT_STATES, fit_trace
from ssm_gpo.traces.labels import Labels

# The work that a default fit usually takes, from which backend="auto" decides whether to compile.
_TYPICAL_PARTICLES, _TYPICAL_RUNS = 2000, 400
# In steps times parameters: a fit that is long enough for differences to be worth a warning.
_LONG_JOB = 2000


def fit(
    *,
    method: str = "gpo",
    search: str = "global",
    n_particles: int | None = None,
    max_evals: int | None = None,
    zeta: float = ZETA,
    initvals: Mapping[str, Any] | Trace | None = None,
    bounds: Bounds | None = None,
    use_prior: bool = False,
    marginalize: str | Sequence[Any] = (),
    covariance: str = "observed",
    draws: int = 1000,
    filter_type: str = "auto",
    backend: str = "auto",
    floor: float | None = FLOOR,
    spsa_a: float | None = None,
    spsa_c: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    cores: int | None = None,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Trace:
    """Find the maximum likelihood estimate and its standard errors.

    Each reason not to trust the result is an `SSMWarning` that names the parameters. Their
    standard errors are then NaN, and `optimizer_result.success` is false. Ctrl-C returns the fit
    so far.

    Parameters
    ----------
    method : {"gpo", "gpo-paper", "spsa"}
        "gpo" searches globally, then locally, and stops by itself. On an exact likelihood it
        follows the gradient. The other two are the algorithm of Dahlin and Lindsten (2014) and its
        baseline; they spend all of `max_evals`.
    search : {"global", "local"}
        "local" makes one climb from `initvals`, or from the middle of the priors, and gives its
        standard errors. It is several times as fast, and looks for no higher maximum elsewhere.
    n_particles : int, optional
        Fixes the particle count. By default "gpo" chooses it round by round from the measured
        noise, and the other methods take 1,000.
    max_evals : int, optional
        Cap on the evaluations of the search. By default it is generous for "gpo", 100 for
        "gpo-paper" and 400 for "spsa".
    zeta : float
        The least gain, in nats, that expected improvement counts.
    initvals : dict or trace, optional
        Natural values of some or all parameters, for the first point. Of an earlier fit, the
        estimates that this model has a place for are taken.
    bounds : dict, optional
        `(lower, upper)` by parameter, to narrow its prior's support. None leaves a side as it is.
    use_prior : bool
        Maximise the posterior density instead, which gives its Laplace approximation.
    marginalize : list of str
        Random effects: parameters with elements for each unit of a panel. They are integrated out
        under their priors, and their conditional means are in the group `random_effects`.
    covariance : {"observed", "sandwich"}
        From the observed information, or robust to a wrong distribution (White 1982).
    draws : int
        Number of draws from the normal approximation.
    filter_type : str
        As in `loglik`.
        "auto" takes the most precise that applies; for the paper's methods, the bootstrap filter.
    backend : {"auto", "numpy", "numba"}
    floor : float or None
        "gpo-paper" models a value as at most this many nats below the best, as in `gp_minimize`.
    spsa_a, spsa_c : float, optional
        The gains of "spsa": of its step, and of its perturbation.
    checkpoint : path, optional
        Progress is kept in this file, and the same call resumes from it.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the particle filters of each round. The result is the same as without it.
    cores : int, optional
        Threads for the filters of a round; by default, one for each core.
    model : pm.Model, optional
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        The type that `pm.sample` returns. The estimate is in the group `mle`, its standard error
        in `std_error`, and draws in `posterior`. `ssm.summary` shows them as a table.

    Raises
    ------
    ValueError
        If the likelihood is zero wherever it is tried. The message says where the filter failed.
    """
    started = time.perf_counter()
    check_choice("method", method, METHODS)
    check_choice("search", search, SEARCHES)
    check_choice("covariance", covariance, COVARIANCES)
    options = Options(
        method=method,
        search="local" if search == "local" else "global",
        n_particles=_count("n_particles", n_particles),
        max_evals=_count("max_evals", max_evals),
        zeta=_size("zeta", zeta, may_be_zero=True),
        spsa_a=None if spsa_a is None else _size("spsa_a", spsa_a),
        spsa_c=None if spsa_c is None else _size("spsa_c", spsa_c),
        floor=None if floor is None else _size("floor", floor),
        covariance=covariance,
    )
    if method != "spsa" and (spsa_a is not None or spsa_c is not None):
        raise ValueError(
            f"spsa_a and spsa_c have no effect on method={method!r}. Use method='spsa'."
        )
    if method != "gpo" and search != "global":
        raise ValueError(f"search={search!r} needs the default method, not method={method!r}.")
    labels = Labels(resolve_model(model))
    bounds = {name: _bound_pair(labels, name, x) for name, x in _by_name("bounds", bounds).items()}
    draws, cores, executor = (
        check_count("draws", draws),
        _count("cores", cores),
        as_executor(executor),
    )

    likelihood = Likelihood(
        model,
        filter_type="bootstrap" if method != "gpo" and filter_type == "auto" else filter_type,
        backend=backend,
        bounds=bounds,
        expected_particles=options.n_particles or _TYPICAL_PARTICLES,
        expected_runs=min(options.max_evals or _TYPICAL_RUNS, _TYPICAL_RUNS),
    )
    likelihood = in_stored_coordinates(likelihood, checkpoint)
    space, has_gradients = likelihood.space, method == "gpo" and likelihood.is_exact
    _warn_of_unused(method, has_gradients, zeta=zeta, floor=floor)
    effects = _names(marginalize)
    if effects and method != "gpo":
        raise ValueError(f"marginalize needs the default method, not method={method!r}.")
    # The sandwich needs every row's slope in every coordinate.
    may_split = method == "gpo" and covariance == "observed"
    target = Target(likelihood, use_prior=bool(use_prior), marginalize=effects, may_split=may_split)
    target.check()
    _warn_of_imputed(likelihood)
    check_memory(4 * draws * space.size, f"{draws:,} draws", "Lower draws.")
    region, start = prior_region(space), None
    initvals = _starting_values(initvals, labels, space, region.middle)
    if initvals:
        start = space.point_from(initvals, region.middle)
        region = including(region, start)
    settings = {
        **vars(options),
        "use_prior": bool(use_prior),
        "initvals": initvals,
        "bounds": {name: space.limits[name] for name in bounds},
        **likelihood.settings(),
        **({"marginalize": target.effects} if effects else {}),
    }
    # The choice of covariance has no part in the search, and a job from before floors keeps none.
    del settings["covariance"]
    if search == "global":
        del settings["search"]
    if method != "gpo-paper" or lacks_setting(checkpoint, "floor"):
        del settings["floor"]
        options = replace(options, floor=None)
    saved = Checkpoint(
        checkpoint, "fit", likelihood, settings, random_seed, has_gradients=has_gradients
    )
    likelihood.warn_if_slow()
    objective = Objective(target, saved, executor=executor, cores=cores)
    if has_gradients:
        _warn_of_differences(objective)
    record, doubts = FitJob(objective, region, start, options).run(draws, progressbar)

    settings |= {
        "search": search,
        "covariance": covariance,
        "draws": draws,
        "random_seed": saved.seed,
        "seconds": time.perf_counter() - started,
        FLAT_STATES: _count_flat_states(likelihood, target.effects),
    }
    trace = fit_trace(record, labels, settings)
    for doubt in doubts:
        warn(doubt.message)
    return trace


def _warn_of_imputed(likelihood: Likelihood) -> None:
    """PyMC splits an observed variable that has gaps, and makes the missing part a parameter."""
    compiled = likelihood.compiled
    names = (variable.name.removesuffix("_observed") for variable in compiled.observed)
    if imputed := [name for name in names if f"{name}_unobserved" in compiled.parameters]:
        warn(
            f"The missing values of {quoted(imputed)} are parameters. A fit maximises over them, "
            "which makes their spread seem too small. Leave those values out, or use ssm.sample."
        )


def _count_flat_states(likelihood: Likelihood, effects: Sequence[str]) -> int:
    """In scalars, over all series and units. A flat random effect is a state that never moves."""
    compiled = likelihood.compiled
    sizes = [
        node.size * (len(program.panel.timelines) if program.panel else 1)
        for program in compiled.programs
        for node in program.flat_draws
    ]
    kinds = {name: library_name(distribution(compiled.variables[name]).op) for name in effects}
    sizes += [compiled.parameters[name].size for name, kind in kinds.items() if kind in IMPROPER]
    return sum(sizes)


def _warn_of_differences(objective: Objective) -> None:
    likelihood = objective.likelihood
    is_long = likelihood.n_steps * likelihood.space.size > _LONG_JOB
    if is_long and (names := objective.gradient.differenced):
        warn(
            f"PyTensor has no gradient for {', '.join(names)}, so differences take its place. The "
            "result is as valid, but the fit is slower. Give the operation a gradient, or write "
            "it with others."
        )


def _warn_of_unused(method: str, has_gradients: bool, *, zeta: float, floor: float | None) -> None:
    if has_gradients and zeta != ZETA:
        warn(
            "zeta has no effect on an exact likelihood, which is climbed by its gradient. It is "
            "for particle filters, and for method='gpo-paper'."
        )
    if method == "spsa" and zeta != ZETA:
        warn("zeta has no effect on method='spsa', which has no expected improvement.")
    if method != "gpo-paper" and floor != FLOOR:
        warn(f"floor has no effect on method={method!r}. It is for method='gpo-paper'.")


def _bound_pair(labels: Labels, name: str, pair: Any) -> Any:
    """What is not a pair stays as it is, and is refused later."""
    if not isinstance(pair, tuple | list):
        return pair
    return tuple(labels.in_order(f"bounds[{name!r}]", name, bound) for bound in pair)


def _starting_values(
    initvals: Any, labels: Labels, space: ParameterSpace, default: Array
) -> dict[str, Any]:
    def in_order(name: str, value: Any) -> Any:
        return labels.in_order(f"initvals[{name!r}]", name, value)

    if trace_groups(initvals) is None and not isinstance(initvals, xr.Dataset | xr.DataTree):
        return {name: in_order(name, x) for name, x in _by_name("initvals", initvals).items()}
    usable: dict[str, Any] = {}
    for name, given in (by_name(initvals, space.shapes) or {}).items():
        try:
            value = in_order(name, given)
        except ValueError as error:
            warn(f"The search does not start from the earlier {name!r}, since {error}")
            continue
        # An estimate may be on a bound, or of a parameter that has another shape in this model.
        with contextlib.suppress(ValueError):
            space.point_from(usable | {name: value}, default)
            usable[name] = value
    if not usable:
        raise ValueError(
            "initvals has no estimate that fits a parameter of this model "
            f"({quoted(space.shapes)}) and its bounds. Give a dict of values, or leave it out."
        )
    return usable


def _by_name(option: str, values: Mapping[Any, Any] | None) -> dict[str, Any]:
    """As in PyMC, a key may be the variable itself."""
    if not isinstance(values, Mapping | None):
        raise TypeError(f"{option} must be a dict by parameter name, not {type(values).__name__}.")
    return {getattr(key, "name", key): value for key, value in (values or {}).items()}


def _names(variables: Any) -> list[str]:
    is_one = isinstance(variables, str) or hasattr(variables, "owner")
    return [getattr(x, "name", x) for x in ([variables] if is_one else variables or ())]


def _count(option: str, value: int | None) -> int | None:
    return None if value is None else check_count(option, value)


def _size(option: str, value: Any, *, may_be_zero: bool = False) -> float:
    is_number = isinstance(value, numbers.Real) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not may_be_zero):
        kind = "zero or a positive" if may_be_zero else "a positive"
        raise ValueError(f"{option} must be {kind} number, not {value!r}.")
    return float(value)
