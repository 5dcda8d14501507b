"""A scheme's stages as native functions, each one loop over the particles.

All have the signature `double (frame, row, t, dt)`. The frame is an array of the addresses and
sizes named below. Particles are stored one scalar of the state to a row, padded to whole vectors.
"""

from dataclasses import dataclass

import numpy as np

from ssm_gpo.compiler.ir.graph import Level, Node, depends_on, toposort
from ssm_gpo.compiler.native.draws import random_bits, to_uniform
from ssm_gpo.compiler.native.functions import log, weight
from ssm_gpo.compiler.native.lanes import INTEGERS, WIDTH, Function, Lanes, Module
from ssm_gpo.compiler.native.unroll import Unroller, check_supported, elements, tabulated
from ssm_gpo.compiler.scheme import Scheme, Stage

PARTICLES, LOG_WEIGHTS, WEIGHTS, PADDED, CONSTANTS, COLUMNS, POINTS, TOTALS, RANDOM = range(9)
# The number of the step, from 0 for `initial`; and where a vector's draws are left, to be checked.
STEP_NUMBER, DRAWS, FRAME_LENGTH = range(9, 12)


@dataclass(frozen=True)
class StageCode:
    text: str
    # The function for each of `Scheme.stages()`, then the one that normalises the weights.
    names: list[str | None]
    # The values to pass as constants, flattened and joined.
    hoisted: list[Node]
    # The values to pass after the columns, and whether each changes from step to step in a row.
    tables: dict[Node, bool]
    # For each stage, the nodes whose values it leaves in DRAWS.
    draws: dict[Stage, list[Node]]


def write_stages(scheme: Scheme) -> StageCode:
    module, names, present = Module(), [], list(filter(None, scheme.stages()))
    nodes = [node for stage in present for node in tabulated(stage.outputs())]
    tables = {node: depends_on([node], [scheme.program.t]) for node in nodes}
    for outputs in map(Stage.outputs, present):
        check_supported(outputs, tables)
    offsets: dict[Node, int] = {}
    for i, stage in enumerate(scheme.stages()):
        names.append(f"stage{i}" if stage else None)
        if stage:
            _write_stage(_begin(module, f"stage{i}"), scheme, stage, offsets, tables)
    _write_normalise(_begin(module, "normalise"))
    draws = {stage: _draws_of(stage) for stage in present}
    return StageCode(module.text(), [*names, "normalise"], list(offsets), tables, draws)


def _draws_of(stage: Stage) -> list[Node]:
    return [stage.uniforms, *(node for node in toposort(stage.outputs()) if node.op == "draw")]


def _begin(module: Module, name: str) -> Function:
    header = f"double @{name}(ptr %frame, i64 %row, double %t, double %dt) nounwind"
    function = Function(module, name, header)
    function.write("%random = alloca i64")
    return function


def _pointer(function: Function, slot: int) -> str:
    return function.load_scalar("ptr", "%frame", slot)


def _write_stage(
    function: Function,
    scheme: Scheme,
    stage: Stage,
    offsets: dict[Node, int],
    tables: dict[Node, bool],
) -> None:
    program = scheme.program
    particles, log_weights, points, columns, draws = (
        _pointer(function, slot) for slot in (PARTICLES, LOG_WEIGHTS, POINTS, COLUMNS, DRAWS)
    )
    padded = function.load_scalar("i64", "%frame", PADDED)
    function.write(f"store i64 {function.load_scalar('i64', '%frame', RANDOM)}, ptr %random")
    unroller = Unroller(function, _pointer(function, CONSTANTS), offsets)
    unroller.values[program.t] = elements((), lambda _: function.splat("%t"))
    unroller.values[program.dt] = elements((), lambda _: function.splat("%dt"))
    step = function.load_scalar("i64", "%frame", STEP_NUMBER)
    used = set(toposort(stage.outputs(), stop=tables.__contains__))
    for i, node in enumerate([*program.columns.values(), *tables]):
        if node in used:
            data, entry = (
                function.load_scalar("ptr", columns, i),
                step if tables.get(node) else "%row",
            )
            unroller.values[node] = _entry_of(function, data, entry, node)
    unroller.write(stage.outputs(), up_to=Level.ROW)
    shared = unroller.get(stage.shared_log_weight).item().lane(0)
    # A random digital shift makes each point uniform, and keeps the set evenly spread.
    shifts = [
        function.splat(random_bits(function).lane(0), INTEGERS) for _ in range(stage.uniforms.size)
    ]

    with function.blocks(padded) as position:

        def at(base: str, row: int) -> str:
            start = function.address(base, function.scalar(f"mul i64 {padded}, {row}"))
            return function.address(start, position)

        states = list(program.states.values())
        slots = [at(particles, i) for i in range(sum(state.size for state in states))]
        old = iter([function.load(slot) for slot in slots])
        for state in states:
            unroller.values[state] = elements(state.shape, lambda _: next(old))
        unroller.values[stage.uniforms] = elements(
            stage.uniforms.shape,
            lambda i: to_uniform(function.load(at(points, i), INTEGERS) ^ shifts[i]),
        )
        unroller.write(stage.outputs(), up_to=Level.PARTICLE)
        new = [value for state in stage.states for value in unroller.get(state).ravel()]
        for slot, value in zip(slots, new, strict=True):
            function.store(slot, value)
        drawn = (value for node in _draws_of(stage) for value in unroller.get(node).ravel())
        for i, value in enumerate(drawn):
            function.store(function.address(draws, i * WIDTH), value)
        if not stage.log_weight.equals(0):
            slot = at(log_weights, 0)
            function.store(slot, function.load(slot) + unroller.get(stage.log_weight).item())
    counter = function.load_scalar("i64", "%random")
    function.write(f"store i64 {counter}, ptr {function.address('%frame', RANDOM)}")
    function.finish(f"double {shared}")


def _entry_of(function: Function, data: str, entry: str, node: Node) -> np.ndarray:
    start = function.address(data, function.scalar(f"mul i64 {entry}, {node.size}"))

    def element(i: int) -> Lanes:
        value = function.splat(function.load_scalar("double", start, i))
        return value > 0.0 if node.is_bool else value

    return elements(node.shape, element)


def _write_normalise(function: Function) -> None:
    """Scale the weights to a largest of one, and return the log of their sum before that.

    The sum and the sum of squares after it go to TOTALS. A weight that is not finite is zero.
    """
    log_weights, weights, totals = (_pointer(function, s) for s in (LOG_WEIGHTS, WEIGHTS, TOTALS))
    padded = function.load_scalar("i64", "%frame", PADDED)

    def larger(a: Lanes, b: Lanes) -> Lanes:
        return (a > b).select(a, b)

    def finite(position: str) -> Lanes:
        value = function.load(function.address(log_weights, position))
        return (value < np.inf).select(value, -np.inf)

    peaks = function.variable(-np.inf)
    with function.blocks(padded) as position:
        peaks.set(larger(finite(position), peaks.get()))
    peak = peaks.get().fold(larger)
    sums, squares = function.variable(0.0), function.variable(0.0)
    with function.blocks(padded) as position:
        shifted = finite(position) - peak
        function.store(function.address(log_weights, position), shifted)
        value = weight(shifted)
        function.store(function.address(weights, position), value)
        sums.set(sums.get() + value)
        squares.set(value.intrinsic("fmuladd", value, squares.get()))
    total, total_square = (variable.get().fold(Lanes.__add__) for variable in (sums, squares))
    for i, value in enumerate((total, total_square)):
        function.write(f"store double {value.lane(0)}, ptr {function.address(totals, i)}")
    function.finish(f"double {(peak + log(total)).lane(0)}")
