"""Check that a density's terms for the missing elements of a row can be left out.

That integrates them out only if every term is either of missing elements alone or of none.
"""

import functools

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.elementwise import FUNCTIONS
from ssm_gpo.compiler.ir.graph import Node, toposort
from ssm_gpo.compiler.ir.grid import aligned, on_grid
from ssm_gpo.compiler.lowering.probes import ordinary_values
from ssm_gpo.compiler.program import Graphs
from ssm_gpo.spec.functions.observations import ELLIPTICAL
from ssm_gpo.spec.series import Series


def check_gaps(program: Graphs, series: Series) -> None:
    for name, variable in series.observation.random.items():
        terms, missing = program.observation_terms[name], np.isnan(series.observed[name])
        has_margins = type(variable.owner.op).__name__ in ELLIPTICAL
        if not has_margins and not _is_separable(terms, program.columns[name], missing):
            raise ValueError(
                f"{name!r} has rows in which only some elements are missing, but its density ties "
                "the elements of a row together, so the missing ones cannot be left out. If they "
                "are independent, let logp return one term for each, with no sum. Otherwise set "
                "the whole row to NaN."
            )


def _is_separable(terms: Node, row: Node, missing: Array) -> bool:
    """`missing` has flags for all the rows."""
    flags = missing.reshape(len(missing), -1)
    patterns = np.unique(missing[flags.any(axis=1) & ~flags.all(axis=1)], axis=0)
    if not len(patterns):
        return True
    if terms.shape != row.shape[: terms.ndim]:
        return False
    is_dropped = patterns.all(axis=tuple(range(1 + terms.ndim, patterns.ndim)))
    uses_missing, uses_present = (_reached(terms, row, x) for x in (patterns, ~patterns))
    return not np.where(is_dropped, uses_present, uses_missing).any()


def _reached(output: Node, source: Node, marked: Array) -> Array:
    """For each case of `marked` elements of the source, the elements of the output that use one."""
    found = {source: marked}

    def marks(node: Node) -> Array:
        return found[node] if node in found else np.zeros((len(marked), *node.shape), dtype=bool)

    for node in toposort([output], stop=lambda node: node is source):
        # To ask whether an element is missing is not to use its value.
        if node is not source and node.op != "isnan" and any(x in found for x in node.inputs):
            own = _passed_on(node, list(map(marks, node.inputs)))
            found[node] = np.broadcast_to(own, (len(marked), *node.shape))
    return marks(output)


def _passed_on(node: Node, parts: list[Array]) -> Array:
    if node.op in FUNCTIONS or node.op == "draw":
        return functools.reduce(np.logical_or, aligned(node, parts, 1))
    if node.op == "gather":
        return on_grid(node, parts, 1)
    if node.op == "reduce":
        return np.logical_or.reduce(parts[0], axis=-1)
    if node.op == "matmul":
        left, right = aligned(node, parts, 1)
        return np.logical_or(left.any(axis=-1, keepdims=True), right.any(axis=-2, keepdims=True))
    if node.op == "take":
        table, positions = parts
        return positions | table.any(axis=1).reshape(-1, *[1] * node.ndim)
    reached = np.zeros((len(parts[0]), node.size), dtype=bool)
    for slot, part in enumerate(parts):
        if part.any():
            reached |= part.reshape(len(part), -1) @ _influence(node, slot)
    return reached.reshape(-1, *node.shape)


def _influence(call: Node, slot: int) -> Array:
    """Which elements of one input change which results, for Python code that has no graph.

    It is tried at fractions and at counts. A result that is never finite counts as changed.
    """
    size, rng = call.inputs[slot].size, np.random.default_rng(0)
    is_changed, is_seen = np.zeros((size, call.size), bool), np.zeros((size, call.size), bool)

    def trial(is_count: bool) -> list[Array]:
        values = [ordinary_values(x.shape, rng) for x in call.inputs]
        if is_count:
            values[slot] = np.arange(1.0, size + 1).reshape(call.inputs[slot].shape)
        pairs = zip(call.inputs, values, strict=True)
        return [x.attribute if x.op == "constant" else v for x, v in pairs]

    # An element goes below and above all the others, so that a minimum or a maximum would show.
    for values in (trial(False), trial(True)):
        for moved in (0.0, 0.9, size + 1.0):
            cases = [np.repeat(x[None], size + 1, axis=0) * 1.0 for x in values]
            np.fill_diagonal(cases[slot].reshape(size + 1, size), moved)
            with np.errstate(all="ignore"):
                results = call.attribute.function(rng, size + 1, *cases).reshape(size + 1, -1)
            is_finite = np.isfinite(results[:-1]) & np.isfinite(results[-1])
            is_changed |= is_finite & (results[:-1] != results[-1])
            is_seen |= is_finite
    return is_changed | ~is_seen
