"""scikit-optimize's ask-and-tell optimiser, with the paper's acquisition step."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import skopt
from scipy import optimize
from sklearn.base import clone
from skopt.utils import create_result, is_2Dlistlike, normalize_dimensions

from ssm_gpo.gpo.acquisition import RULES, maximise_by_direct
from ssm_gpo.gpo.surrogate import Array, MaternSurrogate, Surrogate

ACQUISITION_OPTIMIZERS = ("direct", "lbfgs", "sampling")
DIRECT_EVALUATIONS = 500
# In nats. How far below the top a value lies beyond this says nothing of where the top is.
FLOOR = 100.0


class Optimizer(skopt.Optimizer):
    """Minimise a noisy function by Algorithm 2 of Dahlin and Lindsten (2014).

    Unlike its parent, it measures improvement against the best posterior mean and not the
    luckiest value, maximises the acquisition by DIRECT, takes a value that is not finite for a
    failure as bad as the worst value seen, and may evaluate a point twice.

    The arguments are those of `skopt.Optimizer`. `acq_func_kwargs` holds "xi" (the paper's zeta)
    and "kappa"; `acq_optimizer_kwargs` may hold "n_evaluations", DIRECT's budget. With a `floor`, a
    value is modelled as no worse than that much above the best, or than the first values' median.
    """

    def __init__(
        self,
        dimensions: Sequence[Any],
        base_estimator: Any = None,
        *,
        acq_func: str = "EI",
        acq_optimizer: str = "direct",
        floor: float | None = None,
        **options: Any,
    ) -> None:
        if acq_func not in RULES:
            raise ValueError(f"acq_func must be one of {list(RULES)}, not {acq_func!r}.")
        if acq_optimizer not in ACQUISITION_OPTIMIZERS:
            raise ValueError(
                f"acq_optimizer must be one of {ACQUISITION_OPTIMIZERS}, not {acq_optimizer!r}."
            )
        super().__init__(
            normalize_dimensions(dimensions).dimensions,
            MaternSurrogate() if base_estimator is None else base_estimator,
            acq_func=acq_func,
            acq_optimizer="sampling",
            **options,
        )
        # Only sampling can respect a constraint.
        self.acq_optimizer = acq_optimizer if self.space.constraint is None else "sampling"
        self.direct_evaluations = self.acq_optimizer_kwargs.get("n_evaluations", DIRECT_EVALUATIONS)
        settings = {"xi": 0.01, "kappa": 1.96} | (self.acq_func_kwargs or {})
        self.exploration = settings["kappa" if acq_func == "LCB" else "xi"]
        self._options, self.floor = options, floor
        self._proposal: list[Any] | None = None

    def copy(self, random_state: Any = None) -> "Optimizer":
        """A copy that has been told the same values; `ask(n_points)` lies to one."""
        twin = Optimizer(
            self.space.dimensions,
            self.base_estimator_,
            acq_func=self.acq_func,
            acq_optimizer=self.acq_optimizer,
            floor=self.floor,
            **self._options | {"random_state": random_state},
        )
        twin._initial_samples = self._initial_samples
        if self.Xi:
            twin._tell(self.Xi, self.yi)
        return twin

    def _tell(self, x: Any, y: Any, fit: bool = True) -> optimize.OptimizeResult:
        points, values = (x, y) if is_2Dlistlike(x) else ([x], [y])
        self.Xi.extend(list(point) for point in points)
        self.yi.extend(float(value) if np.isfinite(value) else np.inf for value in values)
        self._n_initial_points -= len(values)
        self.cache_: dict[Any, Any] = {}
        self._proposal = None
        if fit and self._n_initial_points <= 0 and np.isfinite(self.yi).any():
            self._fit_model()
        return self.get_result()

    def _fit_model(self) -> None:
        values, model = np.array(self.yi), clone(self.base_estimator_)
        values[np.isinf(values)] = values[np.isfinite(values)].max()
        if self.floor is not None:
            # The first values are spread out, so their median is the function's own scale.
            usual = np.median(values[: max(self.n_initial_points_, 2 * self.space.n_dims + 3)])
            values = np.minimum(values, max(values.min() + self.floor, usual))
        if self.models and isinstance(model, MaternSurrogate):
            model.start = self.models[-1].log_hyperparameters_
            self.models[-1].release()
        self.models.append(model.fit(self.space.transform(self.Xi), values))
        if self.max_model_queue_size is not None:
            del self.models[: -max(self.max_model_queue_size, 1)]

    def _ask(self) -> list[Any]:
        if self._n_initial_points > 0:
            return super()._ask()
        if self._proposal is None and not self.models:
            self._proposal = self.space.rvs(random_state=self.rng)[0]
        elif self._proposal is None:
            score = self.acquisition(self.models[-1], self.space.transform(self.Xi), sign=-1)
            self._proposal = self._from_cube(self._maximise(score))
        return self._proposal

    def ask_within(self, surrogate: Surrogate, centre: Array, axes: Array) -> Array:
        """The next point in the box `centre ± axes`, under a local surrogate to be maximised."""
        score = self.acquisition(surrogate, surrogate.points_, sign=1)
        corner, edges = centre - axes.sum(axis=1), 2 * axes.T
        return corner + self._maximise(lambda cube: score(corner + cube @ edges)) @ edges

    def acquisition(self, model: Any, evaluated: Array, *, sign: int) -> Callable[[Array], Array]:
        """The acquisition rule for raising `sign` times the function that `model` predicts."""
        peak, rule = np.max(sign * model.predict(evaluated)), RULES[self.acq_func]

        def score(points: Array) -> Array:
            mean, std = model.predict(points, return_std=True)
            return rule(sign * mean - peak, std, self.exploration)

        return score

    def _maximise(self, score: Callable[[Array], Array]) -> Array:
        if self.acq_optimizer == "direct":
            return maximise_by_direct(score, self.space.transformed_n_dims, self.direct_evaluations)
        candidates = self.space.transform(self.space.rvs(self.n_points, random_state=self.rng))
        ranked = candidates[np.argsort(-score(candidates))]
        if self.acq_optimizer == "sampling":
            return ranked[0]
        return _polish(score, ranked[: self.n_restarts_optimizer])

    def _from_cube(self, point: Array) -> list[Any]:
        return self.space.inverse_transform(np.clip(point, 0.0, 1.0)[None])[0]

    def get_result(self) -> optimize.OptimizeResult:
        """The result so far: `x` is the evaluated point with the lowest posterior mean."""
        result = create_result(self.Xi, self.yi, self.space, self.rng, self.specs, self.models)
        if self.models:
            means = self.models[-1].predict(self.space.transform(self.Xi))
            best = int(np.argmin(np.where(np.isfinite(self.yi), means, np.inf)))
            result.x, result.fun = self.Xi[best], float(means[best])
        return result

    def final_result(self) -> optimize.OptimizeResult:
        """The result with `x` the minimiser of the posterior mean, and `fun` that mean."""
        if np.isfinite(self.yi).any() and not self.models:
            self._fit_model()
        result = self.get_result()
        if not self.models:
            return result

        def height(points: Array) -> Array:
            return -self.models[-1].predict(points)

        point = self._maximise(height)
        if self.space.constraint is None:
            point = _polish(height, np.vstack([point, self.space.transform([result.x])]))
        # Integer and categorical dimensions are rounded, which may undo the gain.
        candidate = self._from_cube(point)
        mean = -float(height(self.space.transform([candidate]))[0])
        if mean < result.fun:
            result.x, result.fun = candidate, mean
        return result


def _polish(score: Callable[[Array], Array], starts: Array) -> Array:
    """The best of local maximisations over the unit cube, one from each start."""
    limits = [(0.0, 1.0)] * starts.shape[1]
    fits = [
        optimize.minimize(lambda x: -score(x[None])[0], start, method="L-BFGS-B", bounds=limits)
        for start in starts
    ]
    return min(fits, key=lambda fit: fit.fun).x
