"""Run independent tasks here, on threads, or on a user's executor."""

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle

from ssm_gpo._errors import warn

T = TypeVar("T")
# By name, since Dask need not be installed.
_DASK_LOSSES = ("KilledWorker", "ClosedClientError")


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


@dataclass(frozen=True)
class _CallOnLoading:
    function: Callable[..., Any]
    task: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.task


def _submit(executor: Executor, function: Callable[..., T], task: tuple[Any, ...]) -> Future[T]:
    """Dask waits for ever on a task that it cannot unpickle, so unpickling is made the task.

    That needs nothing of ours on the scheduler, and any failure comes back as the task's own.
    """
    if is_dask(executor):
        return executor.submit(pickle.loads, cloudpickle.dumps(_CallOnLoading(function, task)))
    return executor.submit(function, *task)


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
            futures.extend(_submit(executor, function, task) for task in tasks)
            for future in futures:
                yield future.result()
                done += 1
    except ImportError as error:
        if not is_dask(executor):
            raise
        warn(
            f"A Dask worker lacks code that the model needs ({error}), so the work goes on here. "
            "Install it on the workers, or send a file of your own with `client.upload_file`."
        )
    except CancelledError:
        warn(
            "The executor cancelled its tasks, as a Dask client does when it is restarted or "
            "closed, so the work on those goes on here."
        )
    except Exception as error:
        if not isinstance(error, BrokenExecutor) and type(error).__name__ not in _DASK_LOSSES:
            raise
        warn(f"The executor lost its workers ({type(error).__name__}), so the work goes on here.")
    finally:
        for future in futures[done:]:
            future.cancel()
    for task in tasks[done:]:
        yield function(*task)
