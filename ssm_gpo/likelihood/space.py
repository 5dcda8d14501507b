"""The parameters as one unconstrained vector, through PyMC's own transforms."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform

from ssm_gpo._errors import check_known
from ssm_gpo._types import Array, Shape, Tensor
from ssm_gpo.compiler.ir.algebra import flatten, reduce, unflatten
from ssm_gpo.compiler.ir.graph import (
    Level,
    Node,
    apply,
    constant,
    depends_on,
    placeholder,
    substitute,
    toposort,
)
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.lowering.audit import Point, audited
from ssm_gpo.compiler.lowering.densities import log_density, symbolise, total
from ssm_gpo.compiler.lowering.route import Route
from ssm_gpo.compiler.lowering.samplers import Noise
from ssm_gpo.compiler.lowering.walk import Lowering
from ssm_gpo.compiler.model import CompiledModel
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Values
from ssm_gpo.likelihood.parameter_checks import (
    Bounds,
    check_parameters,
    narrowed,
    shaped,
)
from ssm_gpo.likelihood.support import within_density
from ssm_gpo.spec.graphs.named_dims import has_named_dims, named_as
from ssm_gpo.spec.graphs.questions import IMPROPER, distribution, given, library_name
from ssm_gpo.traces.elements import element_labels
from ssm_gpo.traces.labels import Labels

_ELEMENTWISE = (None, "log", "logodds", "interval", "log_exp_m1")
# Where to start looking, in unconstrained units, when the prior does not say.
_VAGUE_SCALE = 2.0
# Draws of the other parameters, at all of which an edge must be the same to count as fixed.
_DRAWS = 3
# A coordinate at which no transform is special. At zero a logit has no curvature.
ORDINARY = 0.4
# A coordinate with a smaller share of finite prior draws is searched as if it had no prior.
_LEAST_FINITE = 0.05


class ParameterSpace:
    """Maps between points, of shape (n, size), and dicts of natural values with a leading axis n.

    Attributes
    ----------
    shapes : the natural shape of each parameter.
    slices : where each parameter lies in a point. A simplex has one coordinate too few.
    labels : a name for each coordinate, such as "sigma_log__" or "beta[price]".
    elements : a name for each natural element, in the order of `shapes`.
    label_positions, element_positions : the same by position, such as "beta[1]".
    point, natural_graphs : the input that stands for a point, and each parameter as a graph of it.
    limits : lower and upper arrays, narrowed by `bounds`, for each parameter whose elements are
        transformed one by one and whose support does not depend on another parameter.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        data: Values,
        labels: Labels,
        bounds: Bounds | None = None,
        *,
        finds_edges: bool = True,
    ) -> None:
        """Without `finds_edges`, a prior for which PyMC has no transform gets none."""
        check_parameters(compiled, bounds or {})
        self._compiled, self._data = compiled, data
        self.shapes = {name: node.shape for name, node in compiled.parameters.items()}
        self._axes = {name: labels.axes(name, shape) for name, shape in self.shapes.items()}
        self.elements = [x for name in self.shapes for x in self.elements_of(name)]
        self.element_positions = [
            x
            for name, shape in self.shapes.items()
            for x in element_labels(name, map(range, shape))
        ]
        natural, draws = compiled.batched_parameters(), compiled.rough_prior_draws(data, _DRAWS)
        at = {node: draws[name] for name, node in natural.items()}

        def build(route: Route) -> None:
            self._build(route, natural, bounds or {}, at if finds_edges else None)

        def points(_: None) -> list[Point]:
            return [({**data, **at, self.point: self.to_unconstrained(draws)}, _DRAWS)]

        audited(build, points, compiled.route)

    def _build(
        self, route: Route, natural: dict[str, Node], bounds: Bounds, draws: Values | None
    ) -> None:
        compiled = self._compiled
        self.limits: dict[str, tuple[Array, Array]] = {}
        self.slices: dict[str, slice] = {}
        self.labels: list[str] = []
        self.label_positions: list[str] = []

        lowering = compiled.lowering(natural, route)
        known = {compiled.variables[name]: node for name, node in natural.items()}
        symbols = symbolise(known | compiled.observed, lowering)
        densities = {variable: log_density(variable, symbols, lowering) for variable in known}
        self._transforms, forward = {}, {}
        for name, variable in compiled.variables.items():
            transform = _transform(variable, compiled.transforms[name])
            inputs = given(variable, symbols).owner.inputs
            support = stated = self._support(transform, inputs, natural, name, lowering)
            if stated and draws and densities[variable].shape == self.shapes[name]:
                (density,) = simplify([densities[variable]])
                support = within_density(stated, density, natural[name], draws, self._data)
            if name in bounds:
                support = narrowed(name, support, bounds[name])
            if name in bounds or not np.array_equal(support or (), stated or ()):
                transform = IntervalTransform(lambda *_, support=support: support)
            if support is not None:
                self.limits[name] = support
            self._transforms[name] = transform
            value = symbols[variable]
            forward[name] = lowering.value(
                transform.forward(value, *inputs) if transform else value
            )
            start = len(self.labels)
            label = f"{name}_{transform.name}__" if transform else name
            positions = list(map(range, forward[name].shape))
            is_by_element = forward[name].shape == self.shapes[name]
            self.labels += element_labels(label, self._axes[name] if is_by_element else positions)
            self.label_positions += element_labels(label, positions)
            self.slices[name] = slice(start, len(self.labels))
        self.size = len(self.labels)

        arguments = list(natural.values())
        self._forward = NumpyFunction([flatten(list(forward.values()))], arguments)
        self._log_prior = NumpyFunction(simplify([total(list(densities.values()))]), arguments)
        self.point = placeholder((self.size,), Level.PARTICLE)
        self.coordinate_shapes = {name: node.shape for name, node in forward.items()}
        self._backward = self._compile_backward(list(self.coordinate_shapes.values()), route)
        at_point = dict(zip(arguments, self.natural_graphs, strict=True))
        self._densities = dict(
            zip(self.shapes, substitute(list(densities.values()), at_point), strict=True)
        )

    def elements_of(self, name: str) -> list[str]:
        return element_labels(name, self._axes[name])

    def elements_behind(self, coordinates: Array) -> Array:
        """Flags over `elements`, from flags over the coordinates. Tied elements go together."""
        parts = ((name, coordinates[part]) for name, part in self.slices.items())
        return np.concatenate(
            [
                x if name in self.limits else np.full(self.shapes[name], x.any()).ravel()
                for name, x in parts
            ]
        )

    @property
    def is_initial(self) -> Array:
        """Flags over the coordinates, for the parameters that only `initial` uses."""
        compiled, flags = self._compiled, np.zeros(self.size, bool)
        steps = (x for p in compiled.programs for x in p.transition.values.values())
        later = {*toposort([*steps, *(p.observation_density for p in compiled.programs)])}
        for name, part in self.slices.items():
            flags[part] = compiled.parameters[name] not in later
        return flags

    def has_transform(self, kind: str) -> Array:
        """Flags over the coordinates, by PyMC's name for a transform, such as "circular"."""
        flags = np.zeros(self.size, bool)
        for name, part in self.slices.items():
            flags[part] = getattr(self._transforms[name], "name", None) == kind
        return flags

    def to_natural(self, points: Array) -> dict[str, Array]:
        *values, _ = self._backward(self._data, len(points), np.asarray(points, dtype=float))
        return {name: np.array(value) for name, value in zip(self.shapes, values, strict=True)}

    def to_unconstrained(self, natural: Mapping[str, Array]) -> Array:
        """Not finite on the edge of the support or beyond it."""
        values = [np.asarray(natural[name], dtype=float) for name in self.shapes]
        return np.array(self._forward(self._data, len(values[0]), *values)[0])

    def log_prior(self, points: Array, *, jacobian: bool) -> Array:
        """The density of the natural values, or with `jacobian` of the points themselves."""
        *values, log_jacobian = self._backward(self._data, len(points), np.asarray(points, float))
        with np.errstate(invalid="ignore"):
            density = self.natural_log_prior(values) + (log_jacobian if jacobian else 0.0)
        return np.where(np.isnan(density), -np.inf, density)

    def natural_log_prior(self, values: Collection[Array]) -> Array:
        """From what `to_natural` gave. It may be NaN outside the support."""
        return self._log_prior(self._data, len(next(iter(values))), *values)[0]

    def prior_graph(self, names: Collection[str], with_jacobian: Collection[str]) -> Node:
        """Of `point`: a zero, and then the terms of these priors, element by element."""
        terms = [x for name, x in self._densities.items() if name in names]
        terms += [x for name, x in self._jacobians.items() if name in with_jacobian]
        return simplify([flatten([constant(0.0), *terms])])[0]

    def prior_points(self, n: int, generator: np.random.Generator) -> Array:
        """Finite points from the priors' bulk, within the bounds. They are not exact draws."""
        lowering, draws = self._compiled.lowering({}), []
        for name, variable in self._compiled.variables.items():
            if (kind := library_name(distribution(variable).op)) in IMPROPER:
                vague = Noise(self.shapes[name]).normal() * _VAGUE_SCALE
                lowering.bind(variable, vague if kind == "FlatRV" else apply("exp", vague))
            draws.append(lowering.value(variable))
        natural = {}
        for name, draw in zip(self.shapes, draws, strict=True):
            try:
                (natural[name],) = NumpyFunction([draw])(self._data, n, generator=generator)
            except NotImplementedError:  # A CustomDist with a logp alone.
                natural[name] = np.full((n, *draw.shape), np.nan)
            if _is_ordered(self._transforms[name]):
                natural[name] = np.sort(natural[name], axis=-1)
        points = self.to_unconstrained(natural)
        for column in points.T:
            is_finite = np.isfinite(column)
            pool = (
                column[is_finite]
                if is_finite.mean() > _LEAST_FINITE
                else _VAGUE_SCALE * generator.normal(size=n)
            )
            column[~is_finite] = generator.choice(pool, n - is_finite.sum())
        return points

    def point_from(
        self, values: Mapping[str, Any], default: Array, option: str = "initvals"
    ) -> Array:
        """One point from natural values of some parameters; the others are taken from `default`."""
        natural = self.to_natural(default[None])
        point = np.array(default, dtype=float)
        values = {getattr(key, "name", key): value for key, value in values.items()}
        check_known(f"{option} names", values, "a parameter", self.shapes)
        for name in (name for name in self.shapes if name in values):
            natural[name] = shaped(f"{option}[{name!r}]", values[name], self.shapes[name])[None]
            point[self.slices[name]] = self.to_unconstrained(natural)[0, self.slices[name]]
            again = self.to_natural(point[None])
            if not np.isfinite(point).all() or not np.allclose(
                again[name], natural[name], rtol=1e-4
            ):
                limits = " and ".join(map(str, self.limits.get(name, ())))
                raise ValueError(
                    f"{option} puts {name!r} at {values[name]}, which is not inside its "
                    f"{f'bounds, {limits}' if limits else 'support'}. Choose a value strictly "
                    "inside."
                )
            natural = again
        return point

    def _support(
        self,
        transform: Any,
        inputs: list[Tensor],
        natural: dict[str, Node],
        name: str,
        lowering: Lowering,
    ) -> tuple[Array, Array] | None:
        if getattr(transform, "name", None) not in _ELEMENTWISE:
            return None
        edges = [np.full(self.shapes[name], edge) for edge in (-np.inf, np.inf)]
        if transform is not None:
            nodes = [
                lowering.value(transform.backward(pt.constant(edge), *inputs)) for edge in edges
            ]
            if depends_on(nodes, natural.values()):
                return None
            edges = NumpyFunction(nodes, n_spread=0)(self._data, 1)
        return np.asarray(edges[0]), np.asarray(edges[1])

    def _compile_backward(self, shapes: list[Shape], route: Route) -> NumpyFunction:
        point, lowering = self.point, self._compiled.lowering({}, route)
        natural, log_jacobian = [], constant(0.0)
        self._jacobians: dict[str, Node] = {}
        pairs = zip(self._compiled.variables.items(), unflatten(point, shapes), strict=True)
        for (name, variable), node in pairs:
            if transform := self._transforms[name]:
                symbol, inputs = pt.tensor(shape=node.shape), variable.owner.inputs
                lowering.bind(symbol, node)
                self._jacobians[name] = lowering.value(transform.log_jac_det(symbol, *inputs))
                log_jacobian += reduce("add", self._jacobians[name], None)
                node = lowering.value(transform.backward(symbol, *inputs))
            lowering.bind(variable, node)
            natural.append(node)
        self.natural_graphs = natural
        return NumpyFunction(simplify([*natural, log_jacobian]), [point])


class _OnTensors:
    """A transform of `pymc.dims`, for values whose axes are the variable's but have no names."""

    def __init__(self, transform: Any, variable: Tensor) -> None:
        self.name, self._transform, self._variable = transform.name, transform, variable
        # Under PyMC's own name, a simplex lies along the last axis.
        if self.name == "simplex" and transform.core_dim != variable.dims[-1]:
            self.name = f"simplex_{variable.dims.index(transform.core_dim)}"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._applied(self._transform.forward, value, inputs)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._applied(self._transform.backward, value, inputs)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._applied(self._transform.log_jac_det, value, inputs)

    def _applied(self, function: Any, value: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        result = function(named_as(self._variable, value), *inputs)
        return result.transpose(*(d for d in self._variable.dims if d in result.dims)).values


def _transform(variable: Tensor, stated: Any) -> Any:
    if has_named_dims(variable):
        return stated and _OnTensors(stated, variable)
    return stated or _default_transform(variable.owner.op, variable)


def _is_ordered(transform: Any) -> bool:
    parts = getattr(transform, "transform_list", [transform])
    return any(getattr(part, "name", None) == "ordered" for part in parts)
