"""One BLAS thread for a search."""

import contextlib
from collections.abc import Iterator
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def thread_pools() -> ThreadpoolController:
    """Finding the loaded BLAS libraries takes longer than a small search, so it is done once."""
    return ThreadpoolController()


@contextlib.contextmanager
def quiet_numerics() -> Iterator[None]:
    """Threads would change the rounding, and with it every later point."""
    with (
        thread_pools().limit(limits=1, user_api="blas"),
        np.errstate(over="ignore", invalid="ignore"),
    ):
        yield
