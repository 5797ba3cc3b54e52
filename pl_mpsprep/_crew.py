"""Workers for one job: a user's executor, or else a thread for each core that we may use."""

import os
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from threading import Event
from typing import Any, TypeVar

from pl_mpsprep._linalg import one_thread

_SPELL_SECONDS = 0.2  # the longest that a Ctrl-C goes unnoticed
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)

_Result = TypeVar("_Result")


def cores() -> int:
    """Return the cores of this process, or fewer if a variable such as OMP_NUM_THREADS says so."""
    if hasattr(os, "sched_getaffinity"):
        counts = [len(os.sched_getaffinity(0))]
    else:
        counts = [os.cpu_count() or 1]
    for name in _THREAD_LIMITS:
        outermost = os.environ.get(name, "").split(",")[0].strip()  # OpenMP takes a list
        if outermost.isdecimal() and int(outermost) > 0:
            counts.append(int(outermost))
    return min(counts)


def _alone(task: Callable[..., _Result], *arguments: Any) -> _Result:
    with one_thread():
        return task(*arguments)


class Crew:
    """Takes tasks within a `with` block. Leaving it cancels those that wait, and waits for none.

    Our own threads end with the block, so a later fork inherits none of them. They share one
    interpreter, so their tasks should release the GIL.

    Attributes:
        stop: set when the block is left, for long tasks to look at. It is None with a user's
            executor, since it could not travel to another process.
    """

    def __init__(self, executor: Executor | None) -> None:
        self._executor = executor or ThreadPoolExecutor(cores(), "pl_mpsprep")
        self._jobs: set[Future[Any]] = set()
        self.stop = None if executor else Event()

    def __enter__(self) -> "Crew":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        for job in self._jobs:
            job.cancel()
        if self.stop:
            self.stop.set()
            self._executor.shutdown(wait=error is None)

    def submit(self, task: Callable[..., _Result], *arguments: Any) -> Future[_Result]:
        """Have a task run with BLAS on one thread, which gives the same bits in every worker."""
        try:
            job = self._executor.submit(_alone, task, *arguments)
        except RuntimeError:
            if self.stop is None:  # a user's executor has its own reasons
                raise
            job = Future()  # Python starts no more threads once the main script has ended
            job.set_result(_alone(task, *arguments))
        self._jobs.add(job)
        return job

    def awaited(self, job: Future[_Result]) -> _Result:
        """Return a task's result. One long wait would miss a Ctrl-C that another thread gets."""
        # On Dask, a `result` that times out cancels a fetch that other threads may share.
        has_ended = Event()
        job.add_done_callback(lambda _: has_ended.set())
        while not job.done():
            has_ended.wait(_SPELL_SECONDS)
        self._jobs.discard(job)
        return job.result()
