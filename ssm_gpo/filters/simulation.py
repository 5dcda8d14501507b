"""Run a program forwards with no data, with parameters that may differ between the particles."""

from collections.abc import Mapping, Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import where
from ssm_gpo.compiler.ir.graph import Level, Node, placeholder
from ssm_gpo.compiler.ir.primitives import spread
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.numpy_code import Bound, NumpyFunction
from ssm_gpo.compiler.program import Program, Sampler, Values
from ssm_gpo.spec.names import GIVEN, lags_name
from ssm_gpo.spec.time.timeline import Timeline

# The last values of each lagged observation, for each particle. None stands for the data's.
Lags = list[Array] | None


class Simulator:
    """`parameters` has one value for each of `n` particles. An invalid draw is NaN.

    Use it under `np.errstate(all="ignore")`.
    """

    def __init__(
        self,
        program: Program,
        data: Values,
        parameters: Mapping[Node, Array],
        n: int,
        generator: np.random.Generator,
        timeline: Timeline | None = None,
    ) -> None:
        self._program, self._n, self._generator = program, n, generator
        self._timeline = program.timeline if timeline is None else timeline
        self._parameters, self._data = list(parameters.values()), data
        self._lag_columns = [program.columns[lags_name(name)] for name in program.lagged]
        varying = [*parameters, *self._lag_columns]
        functions = program.once(
            ("simulator", *varying), lambda: _functions(program, varying), given=()
        )
        self._initial, self._transition, self._observation = (
            function.bind(data) for function in functions
        )

    def initial(self) -> list[Array]:
        if self._program.flat_draws:
            raise ValueError(
                f"{self._program.name!r} starts from pm.Flat, which cannot be drawn from. To "
                "simulate it, give initial a proper distribution."
            )
        unused = [np.empty(0)] * len(self._program.states)
        return self._call(self._initial, 0, np.float64(self._timeline.start), unused)

    def advance(self, states: list[Array], row: int, lags: Lags = None) -> list[Array]:
        """The states at `row`, from those before it, whose accumulators must have been reset."""
        for t in self._timeline.step_times(row):
            states = self._call(self._transition, row, t, states, lags)
        return states

    def observe(self, states: list[Array], row: int, lags: Lags = None) -> list[Array]:
        return self._call(self._observation, row, self._timeline.times[row], states, lags)

    def observe_if_possible(self, states: list[Array], row: int) -> list[tuple[str, Array]]:
        """By name. Nothing if there is a CustomDist with a logp alone."""
        try:
            return list(
                zip(self._program.observation.values, self.observe(states, row), strict=True)
            )
        except NotImplementedError:
            return []

    def paths(self, states: list[Array]) -> dict[str, Array]:
        """States and observations over the whole timeline, with the particles first."""
        program = self._program
        nodes = program.states | program.observation.values
        paths = {k: np.empty((self._n, len(self._timeline), *x.shape)) for k, x in nodes.items()}
        lags = self._given_lags(0)
        for row in range(len(self._timeline)):
            states = self.advance(states, row, lags)
            drawn = states + self.observe(states, row, lags)
            for path, value in zip(paths.values(), drawn, strict=True):
                path[:, row] = value
            for name in (k for k in paths if GIVEN.format(k) in program.columns):
                given = self._data[program.columns[GIVEN.format(name)]][row]
                paths[name][:, row] = np.where(np.isnan(given), paths[name][:, row], given)
            if self._timeline.shown_rows[row]:
                lags = [
                    np.concatenate([paths[name][:, row, None], old[:, :-1]], axis=1)
                    for name, old in zip(program.lagged, lags, strict=True)
                ]
            states = program.reset(states)
        return paths

    def _given_lags(self, row: int) -> list[Array]:
        return [spread(self._n, self._data[x][row], x.shape) for x in self._lag_columns]

    def _call(
        self, function: Bound, row: int, t: float, states: list[Array], lags: Lags = None
    ) -> list[Array]:
        dt, lags = self._timeline.lengths[row], lags or self._given_lags(row)
        return function(self._generator, self._n, row, t, dt, *states, *self._parameters, *lags)


def simulate_paths(
    program: Program,
    data: Values,
    parameters: Mapping[Node, Array],
    n: int,
    generator: np.random.Generator,
) -> dict[str, Array]:
    """From the start, over all rows, and in a panel for one unit after another."""
    parts = []
    with np.errstate(all="ignore"):
        for piece, own in program.pieces(data):
            simulator = Simulator(piece, own, parameters, n, generator)
            parts.append(simulator.paths(simulator.initial()))
    return joined(parts, axis=1)


def joined(parts: Sequence[Mapping[str, Array]], axis: int) -> dict[str, Array]:
    """The arrays of a series' pieces, one after another along their time axis."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    if len(parts) == 1:
        return dict(parts[0])
    return {name: np.concatenate([part[name] for part in parts], axis) for name in names}


def _functions(program: Program, varying: list[Node]) -> list[NumpyFunction]:
    batched = {node: placeholder(node.shape, Level.PARTICLE) for node in varying}

    def function(sampler: Sampler, names: Mapping[str, object]) -> NumpyFunction:
        sampler = sampler.substituted(batched)
        outputs = simplify([where(sampler.valid, sampler.values[k], np.nan) for k in names])
        return NumpyFunction(outputs, [*program.arguments, *batched.values()])

    return [
        function(program.initial, program.states),
        function(program.transition, program.states),
        function(program.observation_by_element, program.observation.values),
    ]
