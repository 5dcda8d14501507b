"""The likelihood and its gradient come from the recursion, and the states from one particle."""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node, toposort
from ssm_gpo.compiler.loop import Loop
from ssm_gpo.compiler.program import Graphs, Inputs, Program, Values
from ssm_gpo.filters.base import Filter, Pass, RowGradient, Run, Settings, Smoothed, State, Traits
from ssm_gpo.filters.exact import as_run
from ssm_gpo.filters.noiseless.passes import Forwards, NoiselessGradient
from ssm_gpo.filters.noiseless.recursion import Recursion
from ssm_gpo.filters.noiseless.steps import Steps
from ssm_gpo.filters.noiseless.tables import Tables, step_floats
from ssm_gpo.filters.particle.history import ParticleStates

# The floats in the tables of one chunk, and of all the points that are taken at once. The kernel's
# stay in the cache. NumPy's are more, since each of its steps serves all those points and units.
_NATIVE_FLOATS, _NUMPY_FLOATS = (2**19, 2**16), (2**22, 2**22)


class NoiselessFilter(ParticleStates):
    """`particles` makes the particle filter, on the kernel or not, when states are asked for."""

    traits = Traits("sample", is_deterministic=True, is_batched=True)

    def __init__(
        self, program: Graphs, particles: Callable[[bool], Filter], *, native: bool
    ) -> None:
        self._program, self._make_particles, self._is_native = program, particles, native
        self._recursion = program.once("recursion", lambda: Recursion(program))
        self._step_floats = step_floats(self._recursion)
        self._chunk_floats, self._batch_floats = _NATIVE_FLOATS if native else _NUMPY_FLOATS
        self._loop = self._recursion.forwards(native=native)
        self._steps: WeakKeyDictionary[Program, Steps] = WeakKeyDictionary()

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> Pass:
        return self._particles.start(inputs, settings, state)

    def smooth(
        self, inputs: Inputs, settings: Settings, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        return self._particles.smooth(inputs, settings, n_paths, generator)

    def smoothing_floats(self, inputs: Inputs) -> int:
        return self._particles.smoothing_floats(inputs)

    def run_series(self, program: Program, values: Values, settings: Settings) -> Run:
        point = {node: values[node][None] for node in self._outer_inputs}
        return as_run(self.row_logliks(program, values, point, 1)[0])

    def row_logliks(self, program: Program, data: Values, points: Values, n_points: int) -> Array:
        return self._forwards(program, tuple(points)).row_logliks(data, points, n_points)

    def gradient(self, program: Program, data: Values, parameters: Sequence[Node]) -> RowGradient:
        def backwards(strong: bool) -> Loop:
            key = "adjoint", self._is_native, strong, *parameters
            return self._program.once(key, lambda: self._backwards(parameters, strong))

        return NoiselessGradient(self._forwards(program, tuple(parameters)), backwards, data)

    def _forwards(self, program: Program, parameters: tuple[Node, ...]) -> Forwards:
        recursion, floats = self._recursion, (self._step_floats, self._batch_floats)
        tables = self._program.once(("tables", parameters), lambda: Tables(recursion, parameters))
        if (steps := self._steps.get(program)) is None:
            steps = Steps(program, max(self._chunk_floats // self._step_floats, 1))
            self._steps[program] = steps
        return Forwards(recursion, self._loop, parameters, tables, steps, *floats)

    def _backwards(self, parameters: Sequence[Node], strong: bool) -> Loop:
        with contextlib.suppress(NotApplicableError):
            return self._recursion.backwards(parameters, native=self._is_native, strong=strong)
        return self._recursion.backwards(parameters, native=False, strong=strong)

    @cached_property
    def _particles(self) -> Filter:
        with contextlib.suppress(NotApplicableError):
            return self._make_particles(self._is_native)
        return self._make_particles(False)

    @cached_property
    def _outer_inputs(self) -> list[Node]:
        """The parameters and the `pm.Data`."""
        program = self._program
        inputs = (x for x in toposort(program.graphs()) if x.op == "input")
        others = {program.unit, *program.tables.values()}
        return [x for x in inputs if x.level == Level.PARAMETER and x not in others]
