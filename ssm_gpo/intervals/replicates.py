"""Data simulated at an estimate, as a fit to be made again.

A unit of weight w is drawn w times, and the histories differ. But a panel has room for one history
of each unit. So a replicate is several copies of the panel, each with weights of its own, and its
log-likelihood is their sum. Few copies are needed, since equal histories count as one with a
weight, and a history may take the place of any unit that the model cannot tell from its own.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_gpo._seeds import child_seed
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node, depends_on
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters.simulation import simulate_paths
from ssm_gpo.fitting.target import Function
from ssm_gpo.intervals.refit import Fitted
from ssm_gpo.likelihood.memory import check_memory
from ssm_gpo.likelihood.weights import is_weighted, row_weights
from ssm_gpo.spec.names import lags_name

# Copies of one unit's paths that are in memory while it is simulated and its histories are counted.
_PATH_COPIES = 4


class _Copy(NamedTuple):
    """Of one series: each observed variable, and the weight of each row."""

    observed: dict[str, Array]
    weights: Array


class _NotFinite(Exception):
    pass


@dataclass(frozen=True)
class _Sum(Fitted):
    """The terms of `parts` side by side, with their weights in `part_weights`."""

    parts: list[Fitted]
    part_weights: list[Array]

    @property
    def weights(self) -> Array:
        return np.concatenate(self.part_weights)

    def function(self, seed: int, weights: Array | None = None) -> Function:
        parts = [
            part.function(child_seed(seed, i), self.part_weights[i])
            for i, part in enumerate(self.parts)
        ]

        def terms(points: Array, effort: int) -> Array:
            return np.hstack([part.terms(points, effort) for part in parts])

        def gradients(points: Array) -> tuple[Array, Array]:
            found = [part.gradients(points) for part in parts if part.gradients]
            return np.hstack([x for x, _ in found]), np.sum([x for _, x in found], axis=0)

        return Function(terms, parts[0].gradients and gradients)


def check_weights(fitted: Fitted) -> None:
    """Raise an error unless every unit of the data can be drawn by itself."""
    for program in filter(is_weighted, fitted.likelihood.compiled.programs):
        weights = row_weights(program)
        if (fractions := weights[weights % 1 != 0]).size:
            raise ValueError(
                f"bootstrap draws each unit by itself, so weights must be whole numbers, but "
                f"{program.name!r} has {fractions[0]:g}. Use ssm.profile for intervals."
            )
        width = program.width + sum(node.size for node in program.observation.values.values())
        check_memory(
            _PATH_COPIES * width * weights.sum(),
            f"Drawing all the units that {program.name!r} stands for",
            "Use ssm.profile for intervals.",
        )


def replicate(fitted: Fitted, rng: np.random.Generator) -> Fitted | None:
    """The same fit, of new data with the real times, covariates and gaps; or None if not finite."""
    likelihood, target = fitted.likelihood, fitted.target
    compiled, real = likelihood.compiled, likelihood.data
    natural = _parameters(fitted, rng)
    ordinary = compiled.draw_observed(real, {k: x[:1] for k, x in natural.items()}, 1, rng)
    drawn = {node: ordinary[variable.name][0] for variable, node in compiled.observed.items()}
    parameters = {node: natural[name] for name, node in compiled.parameters.items()}
    # Effects tie a unit's histories in several series together, so those stay in the same copy.
    may_merge = not target.effects or len(compiled.programs) == 1
    try:
        _check_finite(drawn)
        by_series = [
            _copies(program, real, parameters, rng, may_merge=may_merge)
            for program in compiled.programs
        ]
    except _NotFinite:
        return None

    parts, weights = [], []
    for number in range(max(map(len, by_series))):
        data, rows = dict(drawn), []
        for program, copies in zip(compiled.programs, by_series, strict=True):
            if number < len(copies):
                data |= program.with_observed(real, copies[number].observed)
            rows.append(copies[number].weights if number < len(copies) else 0 * copies[0].weights)
        parts.append(replace(fitted, target=target.on(likelihood.with_data(data))))
        # What belongs to no series counts in the first copy alone.
        weights.append(target.weights_of(rows, rest=float(number == 0)))
    if fitted.weights is None:
        return parts[0]
    return _Sum(**vars(fitted), parts=parts, part_weights=weights)


def _parameters(fitted: Fitted, rng: np.random.Generator) -> dict[str, Array]:
    """The estimate, with new random effects, for as many units as any unit stands for."""
    compiled, effects = fitted.likelihood.compiled, fitted.target.effects
    count = max(1, *(int(row_weights(program).max()) for program in compiled.programs))
    point = {k: x[0] for k, x in fitted.likelihood.space.to_natural(fitted.point[None]).items()}
    natural = {name: np.broadcast_to(x, (count, *x.shape)) for name, x in point.items()}
    if effects:
        given = {name: node for name, node in compiled.parameters.items() if name not in effects}
        lowering = compiled.lowering(given)
        draw = NumpyFunction([lowering.value(compiled.variables[name]) for name in effects])
        drawn = draw(fitted.likelihood.values(point), count, generator=rng)
        natural |= zip(effects, drawn, strict=True)
    return natural


def _copies(
    program: Program,
    real: Values,
    parameters: Mapping[Node, Array],
    rng: np.random.Generator,
    *,
    may_merge: bool,
) -> list[_Copy]:
    """Of one series. `parameters` has a leading axis over the units that a unit stands for."""

    def simulated(own: Program, values: Values, count: int) -> dict[str, Array]:
        paths = simulate_paths(
            own, values, {k: x[:count] for k, x in parameters.items()}, count, rng
        )
        drawn = {name: paths[name] for name in program.observation.values}
        # In a gap a covariate may be missing, and the draw with it.
        _check_finite({k: x[:, ~np.isnan(values[program.columns[k]])] for k, x in drawn.items()})
        return drawn

    weights, panel = row_weights(program), program.panel
    if panel is None or not is_weighted(program):
        return [_Copy({name: x[0] for name, x in simulated(program, real, 1).items()}, weights)]

    # For each kind of unit: the rows of the units of that kind, and the histories drawn for them.
    places, histories = defaultdict[object, list[slice]](list), defaultdict(list)
    is_told_apart = depends_on(program.graphs(), [program.unit] if program.unit else [])
    for rows, (own, values) in zip(panel.rows.values(), program.pieces(real), strict=True):
        kind = rows.start if is_told_apart or not may_merge else tuple(_design(own, values))
        places[kind].append(rows)
        if count := int(weights[rows.start]):
            histories[kind].append(simulated(own, values, count))

    copies: list[_Copy] = []
    observed = {name: real[program.columns[name]] for name in program.observation.values}
    for kind, parts in histories.items():
        first = places[kind][0]
        drawn = {name: np.concatenate([part[name] for part in parts]) for name in observed}
        # A value in a gap is not seen, unless as a later row's lag.
        is_seen = {k: ~np.isnan(x[first]) | (k in program.lagged) for k, x in observed.items()}
        seen = np.hstack([x[:, is_seen[name]] for name, x in drawn.items()])
        chosen, counts = np.arange(len(seen)), np.ones(len(seen), int)
        if may_merge:
            _, chosen, counts = np.unique(seen, axis=0, return_index=True, return_counts=True)
        for rank, (history, count) in enumerate(zip(chosen, counts.tolist(), strict=True)):
            number, place = divmod(rank, len(places[kind]))
            if number == len(copies):
                copies.append(_Copy({k: x.copy() for k, x in observed.items()}, 0 * weights))
            rows = places[kind][place]
            copies[number].weights[rows] = count
            for name, x in drawn.items():
                copies[number].observed[name][rows] = x[history]
    return copies


def _design(unit: Program, values: Values) -> Iterator[bytes]:
    """All that the law of a unit's history depends on, but for the unit's position."""
    for field in dataclasses.fields(unit.timeline):
        if not isinstance(value := getattr(unit.timeline, field.name), pd.Index):
            yield np.asarray(value, float).tobytes()
    lags = [lags_name(name) for name in unit.lagged]
    for name, node in unit.columns.items():
        if name in unit.observation.values:
            yield np.isnan(values[node]).tobytes()
        else:
            # Later lags are those of the history itself.
            yield (values[node][:1] if name in lags else values[node]).tobytes()


def _check_finite(drawn: dict[Any, Array]) -> None:
    if not all(np.isfinite(values).all() for values in drawn.values()):
        raise _NotFinite
