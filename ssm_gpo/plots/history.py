"""A fit's evaluations, read back from its trace, and a surrogate refitted to them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ssm_gpo._types import Array, Trace
from ssm_gpo.gpo.acquisition import expected_improvement
from ssm_gpo.gpo.covariance import SHARED
from ssm_gpo.gpo.surrogate import MaternSurrogate
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.elements import elements, positions_of
from ssm_gpo.traces.fit import evaluation_keys

# The default search's values span thousands of nats, and one surrogate can show only the top.
_NEAR_TOP, _MOST_POINTS = 12.0, 250
# A panel may have thousands of parameters. So many are drawn unless some are named.
MOST_PANELS = 30
# A surrogate over more coordinates takes gigabytes, so it is over a panel's shared ones alone.
_MOST_COORDINATES = 2000


@dataclass(frozen=True)
class Snapshot:
    """The surrogate after some evaluations, in the search's coordinates."""

    points: Array
    values: Array
    centre: Array
    lower: Array
    upper: Array
    # Mean, standard deviation and expected improvement at rows of points.
    predict: Callable[[Array], tuple[Array, Array, Array]]


class History:
    """Its dicts are by element, such as "beta[price]"."""

    estimate: dict[str, Array]
    std_error: dict[str, Array]
    tried: dict[str, Array]
    running: dict[str, Array]

    def __init__(self, idata: Trace) -> None:
        groups = read_groups(idata, "evaluations", "mle", "std_error", "fit")
        evaluations, self._fit, self._settings = (
            groups["evaluations"],
            groups["fit"],
            groups["mle"].attrs,
        )
        self.values, self.stages = evaluations["objective"].values, evaluations["stage"].values
        self.points = evaluations["search_point"].values
        if self.points.shape[1] > _MOST_COORDINATES and "unit_position" in self._fit:
            is_shared = self._fit["unit_position"].values == SHARED
            self.points, self._fit = self.points[:, is_shared], self._fit.isel(rows=is_shared)
        self.quantity = "log-posterior" if self._settings["use_prior"] else "log-likelihood"
        self.estimate, self.std_error, self.tried, self.running = {}, {}, {}, {}
        tried, running = evaluation_keys(groups["mle"])
        for name in tried:
            self.estimate |= elements(groups["mle"][name], 0)
            self.std_error |= elements(groups["std_error"][name], 0)
            self.tried |= elements(evaluations[tried[name]], 1, name)
            self.running |= elements(evaluations[running[name]], 1, name)

    def axes(self) -> dict[str, tuple[int, Callable[[Array], Array]]]:
        """For each coordinate its label, its place, and the map to the values to show.

        That is the element that it alone determines, or else the coordinate itself.
        """
        found: dict[str, tuple[int, Callable[[Array], Array]]] = {}
        for i, own_label in enumerate(self._fit["rows"].values):
            positions, first = np.unique(self.points[:, i].round(9), return_index=True)
            for label, values in self.tried.items():
                steps = np.diff(values[first])
                if (
                    label not in found
                    and steps.any()
                    and (np.all(steps >= 0) or np.all(steps <= 0))
                ):
                    found[label] = i, PchipInterpolator(positions, values[first])
                    break
            else:
                found[str(own_label)] = i, np.asarray
        return found

    def positions(self, labels: Iterable[str]) -> list[str]:
        """The other name of each unconstrained coordinate among these labels."""
        other = dict(zip(self._fit["rows"].values, positions_of(self._fit, "rows"), strict=True))
        return [label if label in self.tried else other[label] for label in labels]

    def snapshot(self, count: int) -> Snapshot:
        points, values = self.points[:count], self.values[:count]
        if not points.shape[1]:
            raise ValueError(
                "The surrogate of so large a panel is over the parameters that its units share, "
                "and this has none. Use ssm.plot_convergence."
            )
        is_finite = np.isfinite(values)
        if is_finite.sum() < 2:
            raise ValueError(
                f"The first {count} evaluations have fewer than two finite values. Choose a later "
                "iteration."
            )
        lower, upper = self._fit["search_lower"].values, self._fit["search_upper"].values
        frame, size = np.diag(upper - lower), points.shape[1]
        if self._settings["method"] == "gpo-paper":
            values = np.where(is_finite, values, values[is_finite].min())
        else:
            points, values = self._near_top(points[is_finite], values[is_finite])
            lower, upper = points.min(axis=0), points.max(axis=0)
            ridge = np.diag((1e-3 * np.diag(frame)) ** 2)
            frame = 6 * np.linalg.cholesky(np.cov(points.T).reshape(size, size) + ridge)

        def scaled(x: Array) -> Array:
            return np.linalg.solve(frame, (x - lower).T).T

        model = MaternSurrogate().fit(scaled(points), values)
        means = model.predict(scaled(points))

        def predict(x: Array) -> tuple[Array, Array, Array]:
            mean, spread = model.predict(scaled(x), return_std=True)
            return (
                mean,
                spread,
                expected_improvement(mean - means.max(), spread, self._settings["zeta"]),
            )

        return Snapshot(points, values, points[means.argmax()], lower, upper, predict)

    def _near_top(self, points: Array, values: Array) -> tuple[Array, Array]:
        order, size = np.argsort(-values), points.shape[1]
        count = max(np.sum(values > values.max() - _NEAR_TOP), 2 * size + 4)
        kept = np.sort(order[:count])[-_MOST_POINTS:]
        return points[kept], values[kept]
