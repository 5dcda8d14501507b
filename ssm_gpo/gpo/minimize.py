"""`gp_minimize`: the paper's optimiser behind scikit-optimize's interface."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from skopt.callbacks import VerboseCallback, check_callback
from skopt.utils import eval_callbacks, is_2Dlistlike

from ssm_gpo._errors import warn
from ssm_gpo.gpo.optimizer import FLOOR, Optimizer
from ssm_gpo.gpo.surrogate import MaternSurrogate

# scikit-optimize's defaults.
_XI, _KAPPA = 0.01, 1.96


def gp_minimize(
    func: Callable[[list[Any]], float],
    dimensions: Sequence[Any],
    *,
    base_estimator: Any = None,
    n_calls: int = 100,
    n_random_starts: int | None = None,
    n_initial_points: int = 10,
    initial_point_generator: Any = "random",
    acq_func: str = "EI",
    acq_optimizer: str = "auto",
    x0: Sequence[Any] | None = None,
    y0: Sequence[float] | float | None = None,
    random_state: Any = None,
    random_seed: Any = None,
    verbose: bool = False,
    callback: Any = None,
    n_points: int = 10_000,
    n_restarts_optimizer: int = 5,
    zeta: float | None = None,
    xi: float = _XI,
    kappa: float = _KAPPA,
    noise: str | float = "gaussian",
    floor: float | None = FLOOR,
    n_jobs: int = 1,
    model_queue_size: int | None = None,
    space_constraint: Callable[[list[Any]], bool] | None = None,
) -> OptimizeResult:
    """Minimise a noisy function by Gaussian process optimisation.

    This is Algorithm 2 of Dahlin and Lindsten (2014), with the arguments and the result of
    `skopt.gp_minimize`, so that scikit-optimize's callbacks and plots work on it.

    Parameters
    ----------
    func : callable
        Takes a list with one value per dimension. A result that is not finite, of either sign,
        is a failed evaluation: it is recorded as `inf` and modelled as the worst value seen.
    dimensions : list
        `(low, high)` pairs, lists of categories or `skopt.space.Dimension` objects.
    base_estimator : regressor, optional
        Replaces the Gaussian process with constant mean and Matérn 3/2 kernel.
    n_calls : int
        Number of calls to `func`.
    n_initial_points, n_random_starts : int
        Points drawn by `initial_point_generator` before the surrogate takes over.
    acq_func : {"EI", "PI", "LCB"}
        Expected improvement, probability of improvement or confidence bound. Improvement is
        measured from the best posterior mean among the points evaluated.
    acq_optimizer : {"auto", "direct", "lbfgs", "sampling"}
        "auto" is DIRECT with 500 evaluations. The last two start from `n_points` random points.
    x0, y0 : list, optional
        Points to start from, and their values if these are known.
    random_seed, random_state : int, optional
        The seed, under this library's name or scikit-optimize's.
    zeta, xi : float
        The least improvement that counts, under the paper's name or scikit-optimize's.
    kappa : float
        Width of the confidence bound, in standard deviations.
    noise : "gaussian" or float
        Variance of the noise; by default it is estimated.
    floor : float or None
        A value is modelled as at most this much worse than the best, or as the median of the
        first values if that is worse still. None models each as it is, as the paper does.
    verbose, callback, n_restarts_optimizer, n_jobs, model_queue_size, space_constraint
        As in `skopt.gp_minimize`.

    Returns
    -------
    OptimizeResult
        `x` minimises the posterior mean and `fun` is that mean. The evaluations are in `x_iters`
        and `func_vals`. `success` is false if none was finite.
    """
    specs = {"args": dict(locals()), "function": "gp_minimize"}
    if n_random_starts is not None:
        n_initial_points = n_random_starts
    if not (noise == "gaussian" or (not isinstance(noise, str) and noise >= 0)):
        raise ValueError(f'noise must be "gaussian" or a variance, not {noise!r}.')
    if floor is not None and not floor > 0:
        raise ValueError(f"floor must be a positive number or None, not {floor!r}.")
    if acq_func in ("EI", "PI") and kappa != _KAPPA:
        warn(f"kappa has no effect on acq_func={acq_func!r}. It is for 'LCB'.")
    if acq_func == "LCB" and (zeta is not None or xi != _XI):
        warn("zeta and xi have no effect on acq_func='LCB'. They are for 'EI' and 'PI'.")
    starts, known = _starting_points(x0, y0)
    unknown = starts[len(known) :]
    if n_initial_points <= 0 and not starts:
        raise ValueError("There is no first point: give x0, or n_initial_points above 0.")
    if n_calls < n_initial_points + len(unknown):
        raise ValueError(
            f"n_calls={n_calls} does not cover the {n_initial_points + len(unknown)} initial "
            "points: raise it, or lower n_initial_points."
        )
    seed = random_state if random_seed is None else random_seed
    optimizer = Optimizer(
        dimensions,
        MaternSurrogate(noise=noise) if base_estimator is None else base_estimator,
        acq_func=acq_func,
        acq_optimizer="direct" if acq_optimizer == "auto" else acq_optimizer,
        n_initial_points=n_initial_points + len(starts),
        initial_point_generator=initial_point_generator,
        random_state=_random_state(seed),
        floor=floor,
        n_jobs=n_jobs,
        model_queue_size=model_queue_size,
        space_constraint=space_constraint,
        acq_func_kwargs={"xi": xi if zeta is None else zeta, "kappa": kappa},
        acq_optimizer_kwargs={"n_points": n_points, "n_restarts_optimizer": n_restarts_optimizer},
    )
    optimizer.specs = specs
    for start in starts:
        if len(start) != optimizer.space.n_dims or start not in optimizer.space:
            raise ValueError(f"x0 holds {start}, which is not a point of {optimizer.space}.")
    callbacks = list(check_callback(callback))
    if verbose:
        callbacks.append(VerboseCallback(n_calls, len(unknown), n_initial_points))
    if known:
        optimizer.tell(starts, known)
    for call in range(n_calls):
        point = unknown[call] if call < len(unknown) else optimizer.ask()
        if eval_callbacks(callbacks, optimizer.tell(point, float(func(point)))):
            break

    result = optimizer.final_result()
    result.nfev = len(result.x_iters) - len(known)
    result.success = bool(np.isfinite(result.fun))
    return result


def _starting_points(x0: Any, y0: Any) -> tuple[list[list[Any]], list[float]]:
    x0 = x0.tolist() if isinstance(x0, np.ndarray) else x0
    given = [] if x0 is None or len(x0) == 0 else x0 if is_2Dlistlike(x0) else [x0]
    known = [] if y0 is None else np.atleast_1d(y0).tolist()
    if known and len(known) != len(given):
        raise ValueError(f"y0 has {len(known)} values for the {len(given)} points of x0.")
    return [list(point) for point in given], known


def _random_state(seed: Any) -> np.random.RandomState:
    """scikit-optimize needs the legacy generator, and would use the global one for None."""
    if isinstance(seed, np.random.RandomState):
        return seed
    return np.random.RandomState(np.random.default_rng(seed).integers(2**32))
