"""From a user's `random_seed` to independent, reproducible streams."""

import numpy as np

from ssm_gpo._types import RandomSeed


def resolve_seed(random_seed: RandomSeed) -> int:
    """One integer that reproduces a run, small enough to store in a netCDF attribute."""
    if isinstance(random_seed, int | np.integer) and 0 <= random_seed < 2**63:
        return int(random_seed)
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_seed must be a non-negative integer, a NumPy Generator or None, "
            f"not {random_seed!r}."
        ) from error


def child_seed(seed: int, *path: int) -> int:
    """The seed of the task at `path`. It does not depend on who runs the task, or when."""
    state = np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)
    return int(state[0]) >> 1


def generator(seed: int) -> np.random.Generator:
    # The fastest of NumPy's bit generators; drawing is a third of a NumPy filter's time.
    return np.random.Generator(np.random.SFC64(seed))
