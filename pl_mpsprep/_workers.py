"""Share work out over an executor, with a progress bar."""

import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from itertools import chain, islice
from operator import length_hint
from typing import Any, TypeVar

from tqdm import tqdm

from pl_mpsprep._crew import Crew, cores
from pl_mpsprep._linalg import one_thread

_QUIET_SECONDS = 3  # work that ends sooner shows no bar
_AHEAD_PER_CORE = 2  # items under way on our own threads, so that none of those waits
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
    if "IPython" in sys.modules:
        shell = sys.modules["IPython"].get_ipython()
        if hasattr(shell, "kernel"):
            return True
    return bool(sys.stderr) and sys.stderr.isatty()


def progress(description: str, total: int | None, unit: str) -> tqdm:
    """Return a bar that shows once the work has proved long, and only where somebody watches."""
    is_shown = bool(description) and _is_watched()
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        delay=_QUIET_SECONDS,
        leave=False,
        disable=not is_shown,
    )


def tracked(
    items: Iterable[_Item], description: str, unit: str, count: int | None = None
) -> Iterator[_Item]:
    """Yield the items, with a progress bar. Give their `count` if they have no length."""
    if not count:
        count = length_hint(items)
    with progress(description, count, unit) as bar:
        for item in items:
            yield item
            bar.update()


def _results(
    task: Callable[[_Item], _Result], items: Iterable[_Item], executor: Executor | None, ahead: int
) -> Generator[_Result, None, None]:
    """Yield the task's result for each item in order, with some items `ahead` under way."""
    with Crew(executor) as crew:
        # An item is submitted only when its job is taken from this generator.
        waiting = (crew.submit(task, item) for item in items)
        jobs = deque(islice(waiting, ahead))
        while jobs:
            result = crew.awaited(jobs.popleft())
            jobs.extend(islice(waiting, 1))
            yield result


def _listed(task: Callable[[_Item], Iterable[_Result]], group: _Item) -> list[_Result]:
    """Return all of a task's results for a group, so that a lazy task runs in the worker."""
    return list(task(group))


def mapped(
    task: Callable[[Sequence[_Item]], Iterable[_Result]],
    groups: Sequence[Sequence[_Item]],
    executor: Executor | None,
    description: str = "",
    unit: str = "",
) -> list[_Result]:
    """Return the task's result for every item of every group, in order.

    The task takes one group, and gives a result for each of its items. Without an executor this
    thread does the work. Work with no description shows no progress.
    """
    by_group: Generator[Iterable[_Result], None, None]
    if executor:
        by_group = _results(partial(_listed, task), groups, executor, ahead=len(groups))
    else:
        by_group = (task(group) for group in groups)
    count = sum(len(group) for group in groups)
    with closing(by_group), one_thread():
        results = chain.from_iterable(by_group)
        return list(tracked(results, description, unit, count))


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
    ahead = _AHEAD if executor else _AHEAD_PER_CORE * cores()
    with closing(_results(task, items, executor, ahead)) as results:
        yield from tracked(results, description, "chunk", count)
