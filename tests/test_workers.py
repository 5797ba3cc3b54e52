import _thread
import signal
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import pl_mpsprep as mp
from pl_mpsprep._planning import encoding
from pl_mpsprep._workers import mapped, streamed


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("output", ["file", "terminal", "notebook"])
def test_bars_show_for_long_work_that_somebody_watches(output, is_long, monkeypatch, capsys):
    monkeypatch.setattr("pl_mpsprep._workers._QUIET_SECONDS", 0 if is_long else 60)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: output == "terminal")
    if output == "notebook":
        shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
        monkeypatch.setitem(sys.modules, "IPython", shell)
    mp.plan(mp.states.haar(6, 2, seed=0)).resources()
    assert ("Synthesising" in capsys.readouterr().err) == (is_long and output != "file")


class Stuck:
    """A task whose first call presses Ctrl-C. No call ends before the test is over."""

    def __init__(self):
        self.begun, self.ended = [], []
        self.first, self.released = threading.Lock(), threading.Event()

    def __call__(self, item, **_):
        self.begun.append(item)
        if self.first.acquire(blocking=False):
            self.released.wait(0.1)
            _thread.interrupt_main()
        self.released.wait(20)
        self.ended.append(item)
        return item


@pytest.fixture
def stuck():
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield (task := Stuck())
    task.released.set()
    signal.signal(signal.SIGINT, handler)


def test_ctrl_c_in_encode_waits_for_no_chunk(stuck, monkeypatch):
    layout, rows = mp.plan(mp.states.haar(2, 2, seed=0)), np.tile([1, 2, 2, 4], (40, 1))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(encoding, "_encoded_chunk", stuck)
        mp.data.encode(rows, layout)
    assert stuck.begun and not stuck.ended
    assert mp.data.encode(rows, layout)[1].min() > 0.999


@pytest.mark.parametrize(
    "run", [mapped, lambda task, items, pool: list(streamed(task, items, len(items), pool, ""))]
)
def test_ctrl_c_cancels_what_waits_on_an_executor(run, stuck):
    groups = [[k] for k in range(5)]
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            run(stuck, groups, pool)
        assert not stuck.ended
        stuck.released.set()
        assert np.ravel(run(np.negative, groups, pool)).tolist() == [0, -1, -2, -3, -4]
    assert stuck.begun == [[0]]


def test_a_timeout_inside_a_task_is_raised():
    def task(_):
        raise TimeoutError("the task's own")

    with ThreadPoolExecutor(1) as pool, pytest.raises(TimeoutError, match="task's own"):
        mapped(task, [[0]], pool)


def test_no_result_is_asked_for_with_a_timeout(monkeypatch):
    """On Dask that would cancel what other threads fetch."""
    timeouts = []
    result = Future.result

    def noted(job, timeout=None):
        timeouts.append(timeout)
        return result(job, timeout)

    def task(group):
        time.sleep(0.05)
        return group

    monkeypatch.setattr(Future, "result", noted)
    with ThreadPoolExecutor(1) as pool:
        assert mapped(task, [[7]], pool) == [7]
    assert timeouts == [None]
