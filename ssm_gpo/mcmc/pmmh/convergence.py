"""Reasons not to trust the draws of a Metropolis sampler."""

import warnings
from collections.abc import Mapping

import arviz as az
import numpy as np
import xarray as xr

from ssm_gpo._errors import quoted
from ssm_gpo._types import Array
from ssm_gpo.traces.labels import SAMPLE_DIMS

MAX_RHAT, MIN_ESS = 1.02, 100
# A chain sticks if it stays at one point for this many draws, and this share of them.
_LONG_STAY, _LONG_SHARE = 100, 0.1
# A chain that is shorter may never move by chance.
_SHORT_CHAIN = 30
# ArviZ needs four draws in each half of a chain.
_FEWEST_DRAWS = 8


def convergence_doubts(draws: Mapping[str, Array], accepted: Array, n_particles: int) -> list[str]:
    """`draws` and `accepted` have chain and draw first. `n_particles` is 0 for an exact filter."""
    n_chains, n_draws = accepted.shape
    more = f"n_particles (now {n_particles:,}) or tune" if n_particles else "tune"
    doubts = []
    for chain, moves in enumerate(accepted):
        stay = np.diff(np.flatnonzero(np.concatenate([[True], moves, [True]]))).max()
        if stay > max(_LONG_STAY, _LONG_SHARE * n_draws) or (
            n_draws >= _SHORT_CHAIN and not moves.any()
        ):
            doubts.append(
                f"Chain {chain} is sticking: it stayed at one point for {stay:,} draws. Raise "
                f"{more}."
            )
    if n_draws < _FEWEST_DRAWS:
        return [*doubts, f"{n_draws} draws are too few to check convergence. Raise draws."]
    rhats, sizes = {}, {}
    for name, values in draws.items():
        columns = values.reshape(n_chains, n_draws, -1)
        # A structural zero has no R-hat, and a chain that never moved is reported above.
        columns = columns[..., np.ptp(columns, axis=(0, 1)) > 0]
        if n_chains == 1:
            columns = columns[0, : n_draws // 2 * 2].reshape(2, n_draws // 2, columns.shape[-1])
        if columns.size:
            data = xr.Dataset({"x": ((*SAMPLE_DIMS, "element"), columns)})
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                rhats[name], sizes[name] = (
                    float(az.rhat(data)["x"].max()),
                    float(az.ess(data)["x"].min()),
                )
    if poor := [name for name, rhat in rhats.items() if not rhat <= MAX_RHAT]:
        doubts.append(
            f"R-hat is up to {max(rhats.values()):.3f} for {quoted(poor)}, so the chains do not "
            f"agree yet. Raise draws, {more}."
        )
    elif few := [name for name, size in sizes.items() if size < MIN_ESS]:
        doubts.append(
            f"The effective sample size is as low as {min(sizes.values()):.0f} for {quoted(few)}. "
            "Raise draws."
        )
    return doubts
