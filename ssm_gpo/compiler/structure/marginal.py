"""A Kalman filter for each particle, as a graph (Chen and Liu 2000; Schön and others 2005).

A linear state's place holds its mean. Its covariance is a triangular factor, which further states
hold and Gram-Schmidt keeps so. No variance is subtracted, so a vague start costs no accuracy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir import algebra as la
from ssm_gpo.compiler.ir.graph import Level, Node, apply, constant, placeholder, substitute
from ssm_gpo.compiler.program import Graphs, Probe, Sampler
from ssm_gpo.compiler.structure.conditional import LinearPart

_LINK = "(link)"


class _Normal(NamedTuple):
    """mean + factor @ standard normal coordinates."""

    mean: Node
    factor: Node


class Marginal:
    """`program` has the model's states first, then the rows of the factor, then the link.

    The link is for smoothing. It is the last row's coordinates in terms of this row's and of as
    many that no later row sees: a column of means, then a matrix less the identity. So zero is
    where it starts from, and it is an accumulator.
    """

    def __init__(self, model: Graphs, part: LinearPart, *, is_linked: bool = False) -> None:
        self._model, self._part, self._is_linked = model, part, is_linked
        sizes = [model.states[name].size for name in part.names]
        self.size, self._ends = sum(sizes), np.cumsum(sizes).tolist()
        self._factors = {
            f"{name} (factor)": placeholder((size, end), Level.PARTICLE)
            for name, size, end in zip(part.names, sizes, self._ends, strict=True)
        }
        added, pairs = dict(self._factors), zip(part.names, self._factors, strict=True)
        resets = [factor for name, factor in pairs if name in model.accumulators]
        if is_linked:
            added[_LINK] = placeholder((self.size, 1 + 2 * self.size), Level.PARTICLE)
        self._states = model.states | added
        rng = np.random.default_rng(0)
        ordinary = {x: rng.random((Probe.N_PARTICLES, *x.shape)) for x in added.values()}
        start = self._with_link(_Normal(part.start.offset, part.start.loading), None)
        self.program = model.derived(
            states=self._states,
            accumulators=(*model.accumulators, *resets, *[_LINK] * is_linked),
            passengers=(*part.names, *added),
            initial=self._sampler(model.initial, start),
            transition=self._sampler(model.transition, self._moved()),
            probes=[replace(probe, states=probe.states | ordinary) for probe in model.probes],
        )

    def step(self) -> tuple[Sampler, Node]:
        """A transition and an observation: the new states, and the predictive log-density."""
        return self._observed(self._model.transition, self._moved())

    def no_step(self) -> tuple[Sampler, Node]:
        return self._observed(Sampler(self._model.states, constant(True)), self._current())

    def states(self, particles: Array, coordinates: Array) -> Array:
        """The model's states at these coordinates. Scalars are on the last axis."""
        by_name = dict(zip(self._states, self.program.split(particles), strict=True))
        shifts = [
            np.einsum("...ij,...j->...i", by_name[name], coordinates[..., :end])
            for name, end in zip(self._factors, self._ends, strict=True)
        ]
        states = particles[..., : self._model.width].copy()
        states[..., self._model.flags(self._part.names)] += np.concatenate(shifts, axis=-1)
        return states

    def earlier(self, particles: Array, coordinates: Array, fresh: Array) -> Array:
        """The coordinates in the row before, by the link."""
        terms = np.column_stack([np.ones(len(fresh)), coordinates, fresh])
        return coordinates + np.einsum("nij,nj->ni", self.program.split(particles)[-1], terms)

    def _current(self) -> _Normal:
        mean = la.flatten([self._states[name] for name in self._part.names])
        rows = [_padded(block, self.size) for block in self._factors.values()]
        return self._with_link(_Normal(mean, la.concatenate(rows, 0)), self._states.get(_LINK))

    def _with_link(self, own: _Normal, link: Node | None) -> _Normal:
        if not self._is_linked:
            return own
        size, width = self.size, max(2 * self.size, own.factor.shape[1])
        if link is None:
            link = constant(np.zeros((size, 1 + 2 * size)))
        matrix = _padded(link[:, 1:] + np.eye(size, 2 * size), width)
        factor = la.concatenate([_padded(own.factor, width), matrix], 0)
        return _Normal(la.flatten([own.mean, link[:, 0]]), factor)

    def _moved(self) -> _Normal:
        (mean, factor), size, move = self._current(), self.size, self._part.move
        rows = la.concatenate([la.matmul(move.matrix, factor[:size]), move.loading])
        return _Normal(
            la.flatten([move.offset + la.matvec(move.matrix, mean[:size]), mean[size:]]),
            la.concatenate([rows, _padded(factor[size:], rows.shape[1])], 0),
        )

    def _observed(self, moved: Sampler, prior: _Normal) -> tuple[Sampler, Node]:
        """The observed elements are further rows, which are conditioned on one by one."""
        model, size = self._model, self.size
        others = {x: moved.values[k] for k, x in model.states.items() if k not in self._part.names}
        offset, matrix, loading, valid = substitute(self._part.seen, others)
        present = la.flatten([model.present[name] for name in model.observation.values])
        observed = la.flatten([model.columns[name] for name in model.observation.values])
        rows = la.concatenate([la.matmul(matrix, prior.factor[:size]), loading])
        mean = la.flatten([offset + la.matvec(matrix, prior.mean[:size]), prior.mean])
        factor = la.concatenate([rows, _padded(prior.factor, rows.shape[1])], 0)
        log_density = constant(0.0)
        for j in range(observed.size):
            row = la.where(present[j], factor[0], 0.0)
            error = la.where(present[j], observed[j] - mean[0], 0.0)
            variance = la.where(present[j], la.reduce("add", row * row), 1.0)
            precision = 1.0 / variance
            gain = la.reduce("add", factor[1:] * row) * precision
            mean, factor = mean[1:] + gain * error, factor[1:] - gain[:, None] * row
            term = apply("log", variance) + error * error * precision
            log_density = log_density - 0.5 * term - 0.5 * np.log(2 * np.pi) * present[j]
        return self._sampler(moved, _Normal(mean, factor)), la.where(valid, log_density, -np.inf)

    def _sampler(self, particles: Sampler, own: _Normal) -> Sampler:
        size, names, factor = self.size, self._part.names, _triangular(own.factor)
        means = la.unflatten(own.mean, [self._states[name].shape for name in names])
        values = particles.values | dict(zip(names, means, strict=True))
        for (name, block), end in zip(self._factors.items(), self._ends, strict=True):
            values[name] = factor[end - block.shape[0] : end, :end]
        if self._is_linked:
            matrix = factor[size:] - np.eye(size, 2 * size)
            values[_LINK] = la.concatenate([own.mean[size:, None], matrix])
        return Sampler({name: values[name] for name in self._states}, particles.valid)


def _padded(matrix: Node, width: int) -> Node:
    return la.concatenate([matrix, constant(np.zeros((matrix.shape[0], width - matrix.shape[1])))])


def _triangular(matrix: Node) -> Node:
    """A square lower factor with the same product with its transpose."""
    columns = []
    for j in range(matrix.shape[0]):
        length = apply("sqrt", la.reduce("add", matrix[0] * matrix[0]))
        unit = matrix[0] * la.where(length > 0.0, 1.0 / length, 0.0)
        along = la.reduce("add", matrix[1:] * unit)
        columns.append(la.flatten([constant(np.zeros(j)), length, along]))
        matrix = matrix[1:] - along[:, None] * unit
    return la.stack(columns)
