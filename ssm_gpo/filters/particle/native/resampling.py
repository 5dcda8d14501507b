"""Sorting and resampling for the native filter, compiled by Numba. Nothing here allocates.

Arrays are bare pointers, so the code needs none of Numba's runtime and can be stored as it is.
"""

import math

import numpy as np

from ssm_gpo.compiler.native.draws import INCREMENT, MIXERS
from ssm_gpo.compiler.native.library import Pointer, compiled
from ssm_gpo.compiler.native.stages import RANDOM

# As in base.RESAMPLERS.
SYSTEMATIC, STRATIFIED, MULTINOMIAL, RESIDUAL = range(4)
# So many particles are enough to tell where the cloud is, and how wide.
_SAMPLE = 64
# A larger state has exploded, and would overflow the sums that place the grid.
_HUGE = 1e300


@compiled
def index(place: float, last: int) -> np.int32:
    """The only way from a float to an index. NaN, like anything negative, gives 0."""
    place = place if place > 0.0 else 0.0
    return np.int32(place if place < last else float(last))


@compiled
def uniform(frame: Pointer) -> float:
    """The next number of the stream that the stages draw from."""
    z = frame[RANDOM] = frame[RANDOM] + np.uint64(INCREMENT)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(MIXERS[0])
    z = (z ^ (z >> np.uint64(27))) * np.uint64(MIXERS[1])
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def add_axis(values: Pointer, n: int, bits: int, cells: Pointer) -> None:
    """Append one coordinate to each particle's cell, on a grid that is finest where most are."""
    stride, count, centre, spread = max(n // _SAMPLE, 1), 0, 0.0, 0.0
    for i in range(0, n, stride):
        if abs(values[i]) < _HUGE:
            count, centre = count + 1, centre + values[i]
    centre /= count
    for i in range(0, n, stride):
        if abs(values[i]) < _HUGE:
            spread += abs(values[i] - centre)
    spread, half = 1.5 * spread / count + 1e-300, 0.5 * (1 << bits) - 1e-6
    last = (1 << bits) - 1
    for i in range(n):
        distance = values[i] - centre
        place = half + half * distance / (spread + abs(distance))
        cells[i] = cells[i] << bits | index(place, last)


@compiled
def sort_by_cell(
    cells: Pointer, n: int, n_cells: int, ranks: Pointer, starts: Pointer, order: Pointer
) -> None:
    """A counting sort along the curve that `ranks` describes."""
    for cell in range(n_cells):
        starts[cell] = 0
    for i in range(n):
        cells[i] = rank = ranks[cells[i]]
        starts[rank] += 1
    position = 0
    for cell in range(n_cells):
        starts[cell], position = position, position + starts[cell]
    for i in range(n):
        place = starts[cells[i]]
        starts[cells[i]] = place + 1
        order[place] = i


@compiled
def running_total(weights: Pointer, total: float, order: Pointer, n: int, places: Pointer) -> None:
    """For each particle in order, n times the share of the weight that comes before it."""
    scale, place = n / total, 0.0
    for i in range(n):
        places[i] = place if place < n else float(n)
        place += weights[order[i]] * scale


@compiled
def stretch_tails(
    places: Pointer, n: int, edges: Pointer, densities: Pointer, pairs: Pointer
) -> None:
    """From an even spread of the copies to that of `quasi.tail_strata`."""
    last, unit = (n - 1) // 2, 1 / n
    for i in range(n):
        distance = math.sqrt(min(places[i], n - places[i]) * (n / 8))
        pairs[i] = index(distance if 2 * places[i] < n else n / 2 - distance, last)
    for i in range(n):
        place = 2.0 * pairs[i] + (places[i] * unit - edges[pairs[i]]) * densities[pairs[i]]
        places[i] = max(min(place, float(n)), 0.0)


@compiled
def systematic(places: Pointer, order: Pointer, n: int, shift: float, ancestors: Pointer) -> None:
    """Without a branch: each particle marks its first copy, and the gaps are filled after."""
    for i in range(n):
        ancestors[i] = 0
    for i in range(n):
        ancestors[index(places[i] + shift, n)] = i
    latest = np.uint32(0)
    for i in range(n):
        latest = max(latest, ancestors[i])
        ancestors[i] = order[latest]


@compiled
def scattered(
    method: int, weights: Pointer, total: float, n: int, frame: Pointer, ancestors: Pointer
) -> None:
    """The methods other than the systematic one."""
    done = 0
    if method == RESIDUAL:
        for i in range(n):
            weights[i] *= n / total
            while weights[i] >= 1.0 and done < n:
                ancestors[done], done, weights[i] = i, done + 1, weights[i] - 1.0
        total = float(n - done)
    source, edge, u = 0, weights[0], 0.0
    for i in range(done, n):
        if method == STRATIFIED:
            u = (i + uniform(frame)) / n
        else:
            # The least of the n - i uniforms that are left.
            u += (1.0 - u) * (1.0 - math.exp(math.log(uniform(frame)) / (n - i)))
        source, edge = _reach(weights, n, source, edge, u * total)
        ancestors[i] = source


@compiled
def _reach(weights: Pointer, n: int, source: int, edge: float, target: float) -> tuple[int, float]:
    """Go on to the particle at which the running sum of the weights, `edge`, passes `target`."""
    while edge <= target and source < n - 1:
        source += 1
        edge += weights[source]
    return source, edge


@compiled
def stratified_sample(
    weights: Pointer, total: float, n: int, frame: Pointer, size: int, picks: Pointer
) -> None:
    source, edge, stratum = 0, weights[0], total / size
    for i in range(size):
        source, edge = _reach(weights, n, source, edge, (i + uniform(frame)) * stratum)
        picks[i] = source
