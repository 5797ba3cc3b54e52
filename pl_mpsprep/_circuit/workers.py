"""Share work out over an executor, with a progress bar."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

from tqdm import tqdm

from pl_mpsprep._linalg import one_thread

_QUIET_SECONDS = 3

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def checked_executor(executor: Any) -> Executor | None:
    """Return the executor if it can take work."""
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures executor; got {executor!r}.")
    return executor


def _collected(task: Callable[[Any], Any], group: Sequence[Any]) -> list[Any]:
    with one_thread():
        return list(task(group))


def mapped(
    task: Callable[[Sequence[_Item]], Iterable[_Result]],
    groups: Sequence[Sequence[_Item]],
    executor: Executor | None,
    description: str,
    unit: str,
) -> list[_Result]:
    """Return the task's result for every item of every group, in order.

    A failure in any worker is raised here. The bar shows only once the work has proved long.
    """
    total = sum(map(len, groups))
    bar = tqdm(total=total, desc=description, unit=unit, delay=_QUIET_SECONDS, leave=False)
    # BLAS is held here too, so that threads which finish early do not lift the limit for others.
    with bar, one_thread():
        jobs = [executor.submit(_collected, task, group) for group in groups] if executor else []
        try:
            results = []
            for part in (job.result() for job in jobs) if executor else map(task, groups):
                for result in part:
                    results.append(result)
                    bar.update()
            return results
        finally:
            for job in jobs:
                job.cancel()
