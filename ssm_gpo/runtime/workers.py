"""Run independent tasks here, on threads, or on a user's executor."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

from ssm_gpo._errors import warn

T = TypeVar("T")


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def as_executor(executor: Any) -> Executor | None:
    """A Dask client stands for its executor."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask client, "
            f"not {type(executor).__name__}."
        )
    return executor


def is_dask(executor: Executor | None) -> bool:
    return type(executor).__module__.partition(".")[0] == "distributed"


def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    *,
    executor: Executor | None = None,
    threads: int = 1,
) -> Iterator[T]:
    """`function(*task)` for each task, in order.

    For an executor the function must be importable and the tasks picklable. Each task carries its
    own seed, so it does not matter who runs it: if the executor breaks, the rest are run here.
    """
    if executor is None and min(threads, len(tasks)) > 1:
        with ThreadPoolExecutor(threads) as pool:
            yield from run_tasks(function, tasks, executor=pool)
        return
    done = 0
    futures: list[Future[T]] = []
    try:
        if executor is not None:
            futures.extend(executor.submit(function, *task) for task in tasks)
            for future in futures:
                yield future.result()
                done += 1
    except Exception as error:
        if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
            raise
        warn(f"The executor lost its workers ({type(error).__name__}), so the work goes on here.")
    finally:
        for future in futures[done:]:
            future.cancel()
    for task in tasks[done:]:
        yield function(*task)
