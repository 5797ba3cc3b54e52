"""What a search promises about its process: the compiler, its cache, and Ctrl-C."""

import _thread
import ast
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import pl_mpsprep as mp
from pl_mpsprep._fitting import fitter
from pl_mpsprep._kernels import packs
from tests import oracle

KERNELS = Path(packs.__file__).parent
SEARCH = """
import numpy as np, pl_mpsprep as mp
rng = np.random.default_rng(0)
{before}
print(mp.plan(mp.MPS.from_vector(rng.normal(size=256), 16), max_cnots=20, effort=0.02).fidelity)
"""


def run(code, folder=KERNELS.parents[1], **variables):
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)} | variables}
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_the_digest_covers_every_file_that_holds_a_part_of_a_kernel():
    def has_parts(path):
        names = (node.id for node in ast.walk(ast.parse(path.read_text())) if hasattr(node, "id"))
        return "leaf" in names

    # `descent` holds the kernels themselves, and numba watches that file.
    files = {path.name for path in KERNELS.glob("*.py") if has_parts(path)}
    assert files == {*packs.CALLEES, "descent.py"}


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path):
    shutil.copytree(KERNELS.parent, tmp_path / "pl_mpsprep")
    code = """
import numpy as np
from pl_mpsprep._kernels.descent import matrices_of
print(matrices_of(np.tile([1.0, 0], (1, 8)), np.array([1]))[0].diagonal().argmin())
"""
    assert run(code, tmp_path).stdout.split() == ["3"]
    callee = tmp_path / "pl_mpsprep" / "_kernels" / "geometry.py"
    callee.write_text(callee.read_text().replace("negated=ROW == 3", "negated=ROW == 2"))
    assert run(code, tmp_path).stdout.split() == ["2"]


@pytest.mark.slow
def test_the_first_search_says_that_it_compiles_and_none_changes_a_later_one(tmp_path):
    first = run(SEARCH.format(before=""), NUMBA_CACHE_DIR=str(tmp_path))
    other = "mp.plan(mp.states.haar(5, 2, seed=0), max_cnots=3, effort=0.01)"
    for _ in range(2):  # with that other kernel compiled here, and then loaded
        later = run(SEARCH.format(before=other), NUMBA_CACHE_DIR=str(tmp_path))
        assert float(later.stdout) == float(first.stdout)
    assert "compiling" in first.stderr and "compiling" not in later.stderr


@pytest.mark.slow
def test_a_switched_off_compiler_is_refused_by_name():
    assert "NUMBA_DISABLE_JIT" in run(SEARCH.format(before=""), NUMBA_DISABLE_JIT="1").stderr


@pytest.mark.parametrize("task", ["search", "refit"])
def test_ctrl_c_during_a_kernel_interrupts_and_the_next_call_works(task, monkeypatch, request):
    # A shell's background jobs ignore the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    mps = mp.MPS(oracle.random_tensors(10, 4))
    layout = mp.plan(mps, max_cnots=12, effort=0.01)
    options = {"max_cnots": 30} if task == "search" else {"like": layout}
    timer, descend = threading.Timer(0, _thread.interrupt_main), fitter.descend

    def interrupted(*arguments):
        if not timer.ident:
            timer.start()
        return descend(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fitter, "descend", interrupted)
        mp.plan(mps, effort=10, **options)
    assert np.array_equal(mp.plan(mps, max_cnots=12, effort=0.01).angles, layout.angles)
