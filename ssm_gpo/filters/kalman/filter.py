"""The Kalman filter, for a model that the compiler has proved linear Gaussian."""

from collections.abc import Callable

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten
from ssm_gpo.compiler.ir.graph import Level, as_float, constant, placeholder, substitute
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.compiler.structure.gaussian import linear_gaussian
from ssm_gpo.filters.base import Resampling, Run
from ssm_gpo.filters.kalman import loop as kalman_loop

# The matrices of this many floats' worth of steps are built at once, so memory is bounded.
_CHUNK_FLOATS = 2**17


class KalmanFilter:
    """The system matrices of many steps come from one NumPy call, with the steps as particles."""

    def __init__(self, program: Program, *, native: bool) -> None:
        self._program, timeline = program, program.timeline
        by_row = [program.t, program.dt, *program.columns.values()]
        by_step = [placeholder(node.shape, Level.PARTICLE) for node in by_row]
        replacements = dict(zip(by_row, by_step, strict=True))
        if np.all(timeline.lengths == timeline.lengths[0]):
            replacements[program.dt] = constant(timeline.lengths[0])
        laws = [as_float(flatten(law.nodes())) for law in linear_gaussian(program)]
        observed = flatten([program.columns[name] for name in program.observation.values])
        initial, *rest = simplify(substitute([*laws, observed], replacements))
        self._initial = NumpyFunction([initial], by_step)
        self._system = NumpyFunction(rest, by_step, n_spread=0)
        self._chunk = max(1, _CHUNK_FLOATS // sum(node.size for node in rest if node.is_batched))
        kept = [name not in program.accumulators for name in program.states]
        self._kept = np.repeat(kept, [x.size for x in program.states.values()]).astype(float)
        self._recurse = _native_recursion() if native else _recurse

    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run:
        timeline, size = self._program.timeline, len(self._kept)
        columns = [values[node] for node in self._program.columns.values()]
        first = [np.array([timeline.start]), timeline.lengths[:1], *(c[:1] for c in columns)]
        mean, _, covariance, is_valid = _unpack(self._initial(values, 1, *first)[0][0], size, size)
        if not is_valid:
            return Run(-np.inf, 0.0, 0)
        mean, covariance, total = mean.copy(), covariance.copy(), 0.0
        system = self._system.bind(values)
        for start in range(0, timeline.n_steps, self._chunk):
            steps = np.arange(start, min(start + self._chunk, timeline.n_steps))
            rows, times, ends_row = timeline.steps(steps)
            inputs = [times, timeline.lengths[rows], *(c[rows] for c in columns)]
            actions = np.column_stack([timeline.counts[rows] > 0, ends_row])
            logliks = np.zeros(len(steps))
            with np.errstate(all="ignore"):
                laws = [np.ascontiguousarray(x) for x in system(None, len(steps), 0, *inputs)]
                self._recurse(mean, covariance, self._kept, actions, logliks, *laws)
            if not np.isfinite(logliks).all():
                return Run(-np.inf, 0.0, int(rows[np.argmin(np.isfinite(logliks))]))
            total += float(logliks.sum())
        return Run(total, np.inf, 0)


def _unpack(law: Array, rows: int, size: int) -> tuple[Array, Array, Array, bool]:
    """The offset, matrix, covariance and validity of a flattened `LinearGaussian`."""
    middle = rows + rows * size
    return (
        law[:rows],
        law[rows:middle].reshape(rows, size),
        law[middle:-1].reshape(rows, rows),
        law[-1] > 0,
    )


def _recurse(
    mean: Array,
    covariance: Array,
    kept: Array,
    actions: Array,
    logliks: Array,
    transitions: Array,
    observations: Array,
    observed: Array,
) -> None:
    """Advance the moments in place. Each step may move, and may end a row by observing it."""
    size, n_observed = len(mean), observed.shape[1]
    for step, (moves, observes) in enumerate(actions):
        if moves:
            law = transitions[step] if transitions.ndim > 1 else transitions
            offset, matrix, noise, is_valid = _unpack(law, size, size)
            mean[:] = offset + matrix @ mean
            covariance[:] = matrix @ covariance @ matrix.T + noise
            logliks[step] += 0.0 if is_valid else -np.inf
        present = np.flatnonzero(~np.isnan(observed[step]) & observes)
        if len(present):
            law = observations[step] if observations.ndim > 1 else observations
            offset, matrix, noise, is_valid = _unpack(law, n_observed, size)
            residual, cross = observed[step] - offset - matrix @ mean, matrix @ covariance
            spread = cross @ matrix.T + noise
            logliks[step] += 0.0 if is_valid else -np.inf
            # One element at a time, which needs no factorisation and skips the missing ones.
            for j in present:
                variance, error, gain = spread[j, j], residual[j], cross[j] / spread[j, j]
                logliks[step] -= 0.5 * (np.log(2 * np.pi * variance) + error * error / variance)
                mean += gain * error
                covariance -= gain[:, None] * cross[j]
                if j != present[-1]:
                    slope = spread[j] / variance
                    residual = residual - slope * error
                    cross, spread = (
                        cross - slope[:, None] * cross[j],
                        spread - slope[:, None] * spread[j],
                    )
        if observes:
            mean *= kept
            # Rounding makes the covariance lopsided, and an unstable transition amplifies that.
            covariance[:] = (covariance + covariance.T) * (0.5 * kept * kept[:, None])


def _native_recursion() -> Callable[..., None]:
    loop = native_function(kalman_loop.recurse)

    def recurse(*arrays: Array) -> None:
        mean, *_, transitions, observations, observed = arrays
        (n_steps, n_observed), size = observed.shape, len(mean)
        strides = [law.shape[-1] * (law.ndim - 1) for law in (transitions, observations)]
        scratch = np.empty(3 * (size + n_observed + 1) ** 2)
        loop(*arrays, scratch, n_steps, size, n_observed, *strides)

    return recurse
