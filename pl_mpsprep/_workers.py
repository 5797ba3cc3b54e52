"""Share work out over an executor, with a progress bar."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

from tqdm import tqdm

from pl_mpsprep._linalg import one_thread

_QUIET_SECONDS = 3
_AHEAD = 64  # items under way on an executor, whose workers are not known

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def checked_executor(executor: Any) -> Executor | None:
    """Return the executor if it can take work."""
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures executor; got {executor!r}.")
    return executor


def _is_watched() -> bool:
    """Tell whether errors go to a terminal or a notebook, and not to a file or a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def progress(description: str, total: int | None, unit: str) -> tqdm:
    """Return a bar that shows once the work has proved long, and only where somebody watches."""
    quiet = {
        "delay": _QUIET_SECONDS,
        "leave": False,
        "disable": not (description and _is_watched()),
    }
    return tqdm(total=total, desc=description, unit=unit, **quiet)


def tracked(items: Sequence[_Item], description: str, unit: str) -> Iterator[_Item]:
    """Yield the items, with a progress bar."""
    with progress(description, len(items), unit) as bar:
        for item in items:
            yield item
            bar.update()


def _collected(task: Callable[[Any], Any], group: Sequence[Any]) -> list[Any]:
    with one_thread():
        return list(task(group))


def mapped(
    task: Callable[[Sequence[_Item]], Iterable[_Result]],
    groups: Sequence[Sequence[_Item]],
    executor: Executor | None,
    description: str = "",
    unit: str = "",
) -> list[_Result]:
    """Return the task's result for every item of every group, in order.

    A failure in any worker is raised here. Work with no description shows no progress.
    """
    with progress(description, sum(map(len, groups)), unit) as bar, one_thread():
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


def _alone(task: Callable[[_Item], _Result], item: _Item) -> _Result:
    with one_thread():
        return task(item)


def streamed(
    task: Callable[[_Item], _Result],
    items: Iterable[_Item],
    count: int,
    executor: Executor | None,
    description: str,
) -> Iterator[_Result]:
    """Yield the task's result for each of `count` items, in order, with only a few under way.

    Without an executor there is a thread for each core, so the task should release the GIL.
    """
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    ahead, jobs = _AHEAD if executor else 2 * cores, deque[Future[_Result]]()
    with ThreadPoolExecutor(cores) as threads, progress(description, count, "chunk") as bar:
        waiting = ((executor or threads).submit(_alone, task, item) for item in items)
        try:
            jobs.extend(islice(waiting, ahead))
            while jobs:
                result = jobs.popleft().result()
                jobs.extend(islice(waiting, 1))
                bar.update()
                yield result
        finally:
            for job in jobs:
                job.cancel()
