"""What a profile runs along: a coordinate of the fit, or a quantity that is made into one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssm_gpo._errors import quoted
from ssm_gpo._types import Array
from ssm_gpo.fitting.target import Function
from ssm_gpo.gpo.covariance import Covariance
from ssm_gpo.gpo.differences import jacobian
from ssm_gpo.intervals.refit import Fitted
from ssm_gpo.likelihood.derived import Derived
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.traces.elements import choose

# In standard errors: the step of a slope, and the precision to which a quantity is held.
_STEP, _PRECISION = 1e-5, 1e-10
# The secant method has converged long before so many steps, unless there is no root. Each may be
# at most this many times as long as the way so far.
_MOST_STEPS, _GROWTH = 60, 2.0
# In units of the last digit: a change that is no slope.
_ROUNDING = 8


@dataclass(frozen=True)
class Element:
    """One scalar of a parameter or of a derived quantity. It can be pickled."""

    likelihood: Likelihood
    name: str
    index: int

    @cached_property
    def _function(self) -> Callable[[Array], dict[str, Array]]:
        space = self.likelihood.space
        return space.to_natural if self.name in space.shapes else Derived(self.likelihood).at

    def __call__(self, points: Array) -> Array:
        return self._function(points)[self.name].reshape(len(points), -1)[:, self.index] * 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Element, (self.likelihood, self.name, self.index)


@dataclass(frozen=True)
class Axis:
    """With `coordinate` of `fitted` at some position, the element has the value that it takes at
    that position on the line through the estimate in `direction`."""

    fitted: Fitted
    coordinate: int
    element: Element
    direction: Array
    position_label: str = ""

    def values(self, positions: Array) -> Array:
        offsets = (positions - self.fitted.point[self.coordinate])[:, None]
        with np.errstate(invalid="ignore"):
            moves = np.where(self.direction != 0, offsets * self.direction, 0.0)
        return self.element(self.fitted.point + moves)

    def limits(self) -> Array:
        """The values at the lowest and at the highest position."""
        space, element = self.fitted.likelihood.space, self.element
        here = self.fitted.point[self.coordinate]
        sign = np.sign(np.diff(self.values(here + np.array([-_STEP, _STEP])))[0]) or 1.0
        if element.name in space.limits:
            bounds = np.array([x.ravel()[element.index] for x in space.limits[element.name]])
            return bounds if sign > 0 else bounds[::-1]
        ends = np.array([-np.inf, np.inf])
        return np.where(np.isnan(found := self.values(ends)), sign * ends, found)


@dataclass(frozen=True)
class _Holding(Fitted):
    """The same fit, with the position on `axis` in the place of its coordinate.

    A point is moved along the axis's direction until the element has the value of that position.
    """

    axis: Axis
    # From a point's offset to the move that holds the element, if it were linear.
    following: Array

    def function(self, seed: int, weights: Array | None = None) -> Function:
        plain, estimated = super().function(seed, weights), self.target.estimated

        def held(points: Array) -> tuple[Array, Array]:
            full = np.tile(self.point, (len(points), 1))
            full[:, estimated] = points
            return self._held(full)

        def terms(points: Array, effort: int) -> Array:
            full, is_held = held(points)
            return np.where(is_held[:, None], plain.terms(full[:, estimated], effort), -np.inf)

        def gradients(points: Array) -> tuple[Array, Array]:
            """A step in another coordinate brings a move along the axis, to hold the element."""
            assert plain.gradients is not None
            full, is_held = held(points)
            found, slopes = plain.gradients(full[:, estimated])
            direction = self.axis.direction[estimated]
            rates = np.array([_slopes(self.axis.fitted, self.axis.element, x) for x in full])
            moves = -rates[:, estimated] / (rates[:, estimated] @ direction)[:, None]
            slopes = slopes + moves * (slopes @ direction)[:, None]
            return np.where(is_held[:, None], found, -np.inf), slopes

        return Function(terms, plain.gradients and gradients)

    def _held(self, points: Array) -> tuple[Array, Array]:
        axis, direction = self.axis, self.axis.direction
        wanted = axis.values(points[:, axis.coordinate])
        start = points.copy()
        start[:, axis.coordinate] = self.point[axis.coordinate]
        start += np.outer((points - self.point) @ self.following, direction)
        unit = np.sqrt(self.covariance.row(axis.coordinate)[axis.coordinate])
        move, step = np.zeros(len(points)), np.full(len(points), _STEP * unit)
        with np.errstate(all="ignore"):
            miss = axis.element(start) - wanted
            for _ in range(_MOST_STEPS):
                move, last = move + step, miss
                miss = axis.element(start + np.outer(move, direction)) - wanted
                longest = _GROWTH * (unit + np.abs(move))
                step = np.where(miss == 0, 0.0, miss * step / (last - miss)).clip(-longest, longest)
                step = np.where((np.abs(step) < _PRECISION * unit) | np.isnan(step), 0.0, step)
                if not step.any():
                    break
        slack = np.abs(axis.values(points[:, axis.coordinate] + _STEP * unit) - wanted)
        is_held = np.abs(miss) <= slack
        return np.where(is_held[:, None], start + np.outer(move, direction), self.point), is_held


def choose_axes(fitted: Fitted, names: str | Sequence[str] | None) -> dict[str, Axis]:
    """By the label of each element that is asked for."""
    likelihood, effects = fitted.likelihood, fitted.target.effects
    space, derived = likelihood.space, Derived(likelihood)
    labels, positions = list(space.elements), list(space.element_positions)
    for name in derived.shapes:
        own = derived.elements_of(name)
        labels, positions = labels + own[0], positions + own[1]
    shapes = (space.shapes | derived.shapes).items()
    elements = [Element(likelihood, k, i) for k, x in shapes for i in range(int(np.prod(x)))]
    by_default = [name for name in space.limits if name not in effects]
    axes, flat, places = {}, [], {label: i for i, label in reversed(list(enumerate(labels)))}
    for label in choose(labels, names or by_default or list(space.shapes), positions):
        place = places[label]
        axis = _axis(fitted, label, elements[place])
        if axis is not None:
            axes[label] = replace(axis, position_label=positions[place])
        else:
            flat.append(label)
    if not axes or set(flat) & {*([names] if isinstance(names, str) else names or ())}:
        raise ValueError(
            f"{quoted(flat)} does not change smoothly with the parameters, so it has no profile."
        )
    return axes


def _slopes(fitted: Fitted, element: Element, point: Array) -> Array:
    steps = _STEP * np.sqrt(fitted.covariance.diagonal())
    parts = jacobian(lambda x: element(x)[:, None], point, steps, fitted.covariance.units)
    return sum(parts, next(parts)).toarray()[0]


def _axis(fitted: Fitted, label: str, element: Element) -> Axis | None:
    """None if the element has no slope, as the diagonal of a correlation matrix has none."""
    space, target, point = fitted.likelihood.space, fitted.target, fitted.point
    variances = fitted.covariance.diagonal()
    steps = _STEP * np.sqrt(variances)
    if element.name in space.limits:
        slopes = np.zeros(space.size)
        slopes[space.slices[element.name].start + element.index] = 1.0
    else:
        slopes = _slopes(fitted, element, point)
        rounding = _ROUNDING * np.spacing(np.abs(element(point[None])))
        slopes = np.where(np.abs(slopes) * 2 * steps > rounding, slopes, 0.0)
    if slopes[~target.is_estimated].any():
        raise ValueError(
            f"{label!r} is or depends on what was integrated out, and has no profile. See "
            "random_effects."
        )
    if not slopes.any():
        return None
    direction = slopes * variances
    if layout := target.layout:
        own = target.estimated[layout.own]
        units = np.flatnonzero(slopes[own].any(axis=1))
        if len(units) == 1:
            # Only that unit's own terms may change.
            direction = np.where(np.isin(np.arange(space.size), own), direction, 0.0)
        elif len(units) > 1:
            if len(target.estimated) > target.most_dimensions:
                raise ValueError(
                    f"{label!r} ties many units together, and has no profile. Use ssm.sample."
                )
            covariance = Covariance.of(fitted.covariance.dense())
            fitted = replace(fitted, target=target.unsplit(), covariance=covariance)
    coordinate = int((direction * slopes).argmax())
    axis = Axis(fitted, coordinate, element, direction / direction[coordinate])
    if element.name in space.limits:
        return axis
    rates, is_own = slopes / (slopes @ axis.direction), np.arange(space.size) == coordinate
    # To the axis's coordinates, by the matrix I - direction is_own' + is_own rates'.
    left, right = np.column_stack([-axis.direction, is_own]), np.array([is_own, rates])
    changes: dict[str, Any] = {"covariance": fitted.covariance.updated(left, right)}
    following = np.where(is_own, 1.0, -rates)
    return replace(axis, fitted=_Holding(**vars(fitted) | changes, axis=axis, following=following))
