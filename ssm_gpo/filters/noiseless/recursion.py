"""The recursion x_k = f(x_{k-1}), l = sum of log g(y | x_k), and its adjoint, as loops.

A loop has only what depends on the states. All else is a table, which NumPy computes for many steps
at once. The adjoint a_k = dl/dx_k goes backwards, as a_{k-1} = a_k df/dx + d log g/dx.
"""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten, unflatten, where
from ssm_gpo.compiler.ir.derivatives import pullback
from ssm_gpo.compiler.ir.evaluation import sampled
from ssm_gpo.compiler.ir.graph import (
    Level,
    Node,
    apply,
    as_float,
    constant,
    depends_on,
    placeholder,
    substitute,
    toposort,
)
from ssm_gpo.compiler.ir.simplify import with_plain_products
from ssm_gpo.compiler.loop import Body, Loop, NumpyLoop
from ssm_gpo.compiler.native.loop import NativeLoop
from ssm_gpo.compiler.native.unroll import check_supported, disagreement
from ssm_gpo.compiler.program import Graphs, Probe, join
from ssm_gpo.compiler.scheme import noiseless_stages

# The stages of a step. It has a transition unless its row is at t0, and it may end a row.
TRANSITION, OBSERVATION = range(2)


class Split(NamedTuple):
    """A stage's new states and log-weight, as graphs of the states and `symbols` for `tables`."""

    states: list[Node]
    log_weight: Node
    symbols: list[Node]
    tables: list[Node]

    @classmethod
    def of(cls, outputs: list[Node]) -> "Split":
        batched = (node for node in toposort(outputs) if node.is_batched)
        used = dict.fromkeys([*outputs, *(x for node in batched for x in node.inputs)])
        tables = [node for node in used if Level.CONSTANT < node.level < Level.PARTICLE]
        symbols = [placeholder(node.shape, Level.PARTICLE) for node in tables]
        pairs = zip(tables, symbols, strict=True)
        *states, log_weight = substitute(
            outputs, {x: s > 0.0 if x.is_bool else s for x, s in pairs}
        )
        return cls(states, log_weight, symbols, list(map(as_float, tables)))


class Recursion:
    """The graphs of both loops.

    Forwards, a loop carries the states and then a log-weight, which is -inf once a unit has failed
    and otherwise zero. `start` is the graph of their first values, joined.
    """

    def __init__(self, program: Graphs) -> None:
        initial, transition, observation = (
            [*map(as_float, stage.states), stage.log_weight + stage.shared_log_weight]
            for stage in noiseless_stages(program)
        )
        for i, (name, node) in enumerate(program.states.items()):
            if name in program.accumulators:
                observation[i] = constant(np.zeros(node.shape))
        self.program, self.start = program, flatten(initial)
        self._graphs, self._states = (transition, observation), list(program.states.values())
        self.stages = [Split.of(outputs) for outputs in self._graphs]

    def forwards(self, *, native: bool) -> Loop:
        """A stage's first result has the states before it. An observation's second is its row."""
        so_far, before = placeholder((), Level.PARTICLE), flatten(self._states)
        carried, (move, seen) = [*self._states, so_far], self.stages
        row = so_far + seen.log_weight
        is_finite = apply("abs", row) < np.inf
        after_row, row = where(is_finite, 0.0, -np.inf), where(is_finite, row, -np.inf)
        bodies = [
            Body(carried, move.symbols, [*move.states, so_far + move.log_weight], [before]),
            Body(carried, seen.symbols, [*seen.states, after_row], [before, row]),
        ]
        if not native:
            return NumpyLoop(bodies)
        for outputs in self._graphs:
            check_supported(outputs, {x for x in toposort(outputs) if x.level == Level.ROW})
        return self._checked(NativeLoop(bodies), None)

    def backwards(self, parameters: Collection[Node], *, native: bool, strong: bool) -> Loop:
        """It carries the adjoint, and its results are the cotangents of the `active` tables.

        After a stage's own tables come the states before it, and then each row's weight. Unless
        its products are `strong`, a NaN may leak from a branch or a unit that does not count.
        """
        adjoints = [placeholder(node.shape, Level.PARTICLE) for node in self._states]
        path, weight = (placeholder(shape, Level.PARTICLE) for shape in ((self.program.width,), ()))
        on_path = dict(zip(self._states, unflatten(path, [x.shape for x in adjoints]), strict=True))
        bodies, n_states = [], len(adjoints)
        for number, stage in enumerate(self.stages):
            pairs, tables = list(zip(stage.states, adjoints, strict=True)), [*stage.symbols, path]
            if number == OBSERVATION:
                pairs.append((stage.log_weight, weight))
                tables.append(weight)
            sources = [*self._states, *(stage.symbols[i] for i in active(stage.tables, parameters))]
            found = substitute(pullback(pairs, sources), on_path)
            found = found if strong else with_plain_products(found)
            bodies.append(Body(adjoints, tables, found[:n_states], found[n_states:]))
        if not native:
            return NumpyLoop(bodies, backwards=True)
        return self._checked(NativeLoop(bodies, backwards=True), path)

    def _checked(self, loop: NativeLoop, path: Node | None) -> Loop:
        """Hold each stage's code against its graph. The states go into `path`, if there is one."""
        program, n = self.program, Probe.N_PARTICLES
        for probe, number in itertools.product(program.probes, (TRANSITION, OBSERVATION)):
            stage, body = self.stages[number], loop.bodies[number]
            values = sampled(stage.tables, probe.inputs(program), n)
            if not values.keys() >= set(stage.tables):
                continue
            # Adjoints and weights stay at one.
            known: dict[Node, Array] = dict.fromkeys([*body.carried, *body.tables], np.ones(()))
            known |= zip(stage.symbols, (values[node] for node in stage.tables), strict=True)
            known |= {path: join([probe.states[x] for x in self._states])} if path else probe.states
            if (misses := loop.misses(number, known, n)).any():
                subjects = dict(enumerate(map(repr, program.states)))
                raise disagreement(subjects.get(int(misses.argmax()), "the weights"))
        return loop


def active(tables: Sequence[Node], parameters: Collection[Node]) -> list[int]:
    """The places of those that may have a derivative by the parameters."""
    return [i for i, x in enumerate(tables) if x.op != "float" and depends_on([x], parameters)]
