"""`filter._recurse` as plain loops, compiled by Numba."""

import math

from ssm_gpo.compiler.native.calling import Flags, Floats, Integer
from ssm_gpo.compiler.native.library import Pointer, compiled


@compiled
def _predict(
    law: Pointer, start: int, rows: int, size: int, mean: Pointer, covariance: Pointer, out: Pointer
) -> bool:
    """Write the mean, the covariance with the states, and the own covariance of a law's draw."""
    matrix, noise, cross, spread = (
        start + rows,
        start + rows + rows * size,
        rows,
        rows + rows * size,
    )
    for i in range(rows):
        out[i] = law[start + i]
        for k in range(size):
            out[cross + i * size + k] = 0.0
        for j in range(size):
            entry = law[matrix + i * size + j]
            out[i] += entry * mean[j]
            if entry != 0.0:
                for k in range(size):
                    out[cross + i * size + k] += entry * covariance[j * size + k]
        for j in range(i + 1):
            total = law[noise + i * rows + j]
            for k in range(size):
                total += out[cross + i * size + k] * law[matrix + j * size + k]
            out[spread + i * rows + j] = out[spread + j * rows + i] = total
    return law[noise + rows * rows] > 0


def recurse(
    mean: Floats,
    covariance: Floats,
    kept: Floats,
    actions: Flags,
    logliks: Floats,
    transitions: Floats,
    observations: Floats,
    observed: Floats,
    out: Floats,
    n_steps: Integer,
    size: Integer,
    rows: Integer,
    transition_stride: Integer,
    observation_stride: Integer,
) -> None:
    cross, spread = rows, rows + rows * size
    for step in range(n_steps):
        if actions[2 * step]:
            if not _predict(
                transitions, step * transition_stride, size, size, mean, covariance, out
            ):
                logliks[step] = -math.inf
            for i in range(size):
                mean[i] = out[i]
            for i in range(size * size):
                covariance[i] = out[size + size * size + i]
        if not actions[2 * step + 1]:
            continue
        is_valid = _predict(
            observations, step * observation_stride, rows, size, mean, covariance, out
        )
        for j in range(rows):
            if math.isnan(observed[step * rows + j]):
                continue
            error, variance = observed[step * rows + j] - out[j], out[spread + j * rows + j]
            term = math.log(2 * math.pi * variance) + error * error / variance
            logliks[step] -= 0.5 * term if is_valid else math.inf
            for i in range(size):
                gain = out[cross + j * size + i] / variance
                mean[i] += gain * error
                for k in range(size):
                    covariance[i * size + k] -= gain * out[cross + j * size + k]
            for i in range(j + 1, rows):
                slope = out[spread + j * rows + i] / variance
                out[i] += slope * error
                for k in range(size):
                    out[cross + i * size + k] -= slope * out[cross + j * size + k]
                for k in range(rows):
                    out[spread + i * rows + k] -= slope * out[spread + j * rows + k]
        for i in range(size):
            mean[i] *= kept[i]
            for k in range(size):
                covariance[i * size + k] *= kept[i] * kept[k]
