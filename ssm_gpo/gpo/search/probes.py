"""Scans along single coordinates, which tell a summit from a plateau or an edge.

A log or logit stretches the neighbourhood of a bound into an endless plain, on which a local
method sees no slope. So no flat coordinate is believed until it has been tried far from there.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from ssm_gpo.gpo.search.explore import foothold
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array

BEYOND = 5.0
"""A warped coordinate this far past both the point and the region stands for the edge."""
REPEATS, COARSE, FINE = 4, 8, 64


def slack(setting: Setting, summit: Summit) -> NDArray[np.bool_]:
    """Coordinates over which the function changes little near `summit`."""
    conditional = 1 / np.linalg.norm(np.linalg.inv(summit.frame), axis=0)
    lengths = np.where(setting.region.warped, conditional, np.linalg.norm(summit.frame, axis=1))
    return lengths > setting.reach(summit.point, warped=0.75, free=0.4)


def near_edge(setting: Setting, summit: Summit) -> NDArray[np.bool_]:
    """Slack coordinates, and loosely held ones that have drifted out of the region."""
    region, lengths = setting.region, np.linalg.norm(summit.frame, axis=1)
    is_out = np.abs(summit.point - region.middle) > region.width / 2
    return slack(setting, summit) | (region.warped & is_out & (lengths > 0.65))


def between(setting: Setting, start: Summit, end: Summit, fractions: list[float]) -> Array:
    """Values on the straight line from one summit to another, at the effort of the first."""
    # From far out on a plateau the line starts at its rim, or it would never leave the plateau.
    region = setting.region
    rim = np.clip(
        start.point,
        np.minimum(region.lower, end.point - 3),
        np.maximum(region.upper, end.point + 3),
    )
    first = np.where(region.warped & slack(setting, start), rim, start.point)
    points = first + np.outer(fractions, end.point - first)
    return setting.ledger.evaluate(points, start.effort)


def _along(point: Array, index: int, positions: Array) -> Array:
    points = np.tile(point, (len(positions), 1))
    points[:, index] = positions
    return points


def scan(setting: Setting, summit: Summit, suspects: NDArray[np.bool_]) -> Summit | None:
    """A better foothold than `summit` along one of the suspect coordinates, if there is one."""
    scales = setting.scales.copy()
    best, best_value = None, summit.height + 0.03 + summit.noise
    for index in np.flatnonzero(suspects):
        line = _scan_warped if setting.region.warped[index] else _scan_free
        points, values = line(setting, summit, int(index))
        if setting.region.warped[index]:
            values[np.abs(points[:, index] - summit.point[index]) < 0.7] = -np.inf
        if values.max() > best_value:
            best, best_value = points[values.argmax()], float(values.max())
    if best is not None and best_value < summit.height + 5 * summit.noise:
        best_value = float(setting.ledger.evaluate(np.tile(best, (6, 1)), summit.effort).mean())
    if best is not None and best_value > summit.height + 0.03 + summit.noise:
        return foothold(setting, best, best_value, summit.effort)
    if (setting.scales > 10 * scales).any():
        return foothold(setting, summit.point, summit.height, summit.effort)
    return None


def _scan_warped(setting: Setting, summit: Summit, index: int) -> tuple[Array, Array]:
    here, region = summit.point[index], setting.region
    low, high = min(here, region.lower[index]), max(here, region.upper[index])
    positions = np.linspace(low - 2, high + 2, int(np.clip((high - low + 4) / 1.2, 5, 16)))
    points = _along(summit.point, index, positions)
    values = setting.ledger.evaluate(points, summit.effort)
    # If the function is level right across, the scale that matters may be far outside the region.
    if np.ptp(np.maximum(values, summit.height - 100)) < 0.5 + 5 * summit.noise:
        steps = np.arange(4.0, 25.0, 2.5)
        further = _along(summit.point, index, np.concatenate([low - steps, high + steps]))
        points = np.vstack([points, further])
        values = np.append(values, setting.ledger.evaluate(further, summit.effort))
    return points, values


def _scan_free(setting: Setting, summit: Summit, index: int) -> tuple[Array, Array]:
    """Stride out both ways until the function changes, and remember that as the scale."""
    points, values = np.empty((0, setting.n_dims)), np.empty(0)
    for length in setting.scales[index] * 8.0 ** np.arange(13):
        pair = _along(summit.point, index, summit.point[index] + np.array([-length, length]))
        found = setting.ledger.evaluate(pair, summit.effort)
        points, values = np.vstack([points, pair]), np.append(values, found)
        if np.abs(found - summit.height).max() > 1 + 4 * summit.noise:
            setting.scales[index] = length
            break
    return points, values


def sweep(setting: Setting, summit: Summit) -> Summit | None:
    """A higher foothold on a fine grid, along the coordinates in which a coarse one has valleys."""
    best, best_value = None, summit.height + 0.5 + 3 * summit.noise
    for index in range(setting.n_dims):
        for count in (COARSE, FINE):
            points = _along(summit.point, index, _grid(setting, index, count))
            values = setting.ledger.evaluate(points, summit.effort)
            if values.max() > best_value:
                best, best_value = points[values.argmax()], float(values.max())
            order = np.argsort(np.append(points[:, index], summit.point[index]))
            line = np.maximum(np.append(values, summit.height)[order], summit.height - 1e3)
            rims = np.minimum(np.maximum.accumulate(line), np.maximum.accumulate(line[::-1])[::-1])
            if (rims - line < 0.05 + 4 * summit.noise + 0.05 * (summit.height - rims)).all():
                break
    return None if best is None else foothold(setting, best, best_value, summit.effort)


def _grid(setting: Setting, index: int, count: int) -> Array:
    """Positions across the region; even on the natural scale, if the coordinate is a logit."""
    ends = np.array([setting.region.lower[index], setting.region.upper[index]])
    shares = (np.arange(count) + setting.rng.random()) / count
    if setting.region.warped[index] and -8 < ends[0] < 0 < ends[1] < 8:
        return logit(expit(ends[0]) + shares * np.ptp(expit(ends)))
    return ends[0] + shares * np.ptp(ends)


def least_drops(
    setting: Setting, summit: Summit, covariance: Array, skip: NDArray[np.bool_]
) -> Array:
    """For each coordinate, the fall three standard errors out, on the side where it is less.

    A normal shape falls by 4.5 there. The other coordinates follow their regression on this one.
    """
    drops, chosen = np.full(setting.n_dims, np.inf), np.flatnonzero(~skip)
    offsets = 3 * covariance[chosen] / np.sqrt(np.diag(covariance)[chosen, None])
    points = summit.point + np.vstack([offsets, -offsets])
    values = setting.ledger.evaluate(points, summit.effort)
    for index in np.flatnonzero((values > summit.height - 1.5) & (summit.noise > 0)):
        repeats = np.tile(points[index], (REPEATS, 1))
        values[index] = setting.ledger.evaluate(repeats, summit.effort).mean()
    drops[chosen] = summit.height - values.reshape(2, -1).max(axis=0)
    return drops


def find_edges(
    setting: Setting, summit: Summit, suspects: NDArray[np.bool_]
) -> tuple[Summit, NDArray[np.int64], NDArray[np.bool_]]:
    """Find the suspects for which an edge is as high as `summit`, and move them to it.

    Returns the summit, each coordinate's edge (-1 lower, 1 upper, 0 none), and the coordinates
    for which both edges are as high.
    """
    region, repeats = setting.region, REPEATS if summit.noise else 1
    edges, level = np.zeros(setting.n_dims, int), np.zeros(setting.n_dims, bool)
    tolerance = 0.02 + 3 * summit.noise / np.sqrt(repeats)
    point = summit.point.copy()
    for index in np.flatnonzero(suspects & region.warped):
        ends = np.array(
            [
                min(point[index], region.lower[index]) - BEYOND,
                max(point[index], region.upper[index]) + BEYOND,
            ]
        )
        points = _along(summit.point, int(index), np.repeat(ends, repeats))
        heights = setting.ledger.evaluate(points, summit.effort).reshape(2, -1).mean(axis=1)
        as_high = heights > summit.height - tolerance
        level[index] = as_high.all()
        if as_high.sum() == 1:
            edges[index], point[index] = (-1, ends[0]) if as_high[0] else (1, ends[1])
    if edges.any():
        # Edges that are each as high need not be so together.
        height = setting.ledger.evaluate(np.tile(point, (repeats, 1)), summit.effort).mean()
        if height > summit.height - tolerance * (2 / 3 if summit.noise else 0):
            summit = replace(summit, point=point)
    return summit, edges, level
