"""A kernel cache that is damaged or cannot be written costs a compilation, and nothing else."""

import os
import shutil

import numba
import pytest

from pl_mpsprep._cache import jitted


def tripled(x):
    return 3 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def compiles():
    """Run the kernel as a new process would, and tell whether it had to be compiled."""
    kernel = jitted(tripled)
    assert kernel(2.5) == 7.5
    return not kernel.stats.cache_hits


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    ("files", "damage"),
    [("*.nbi", lambda data: b""), ("*.nbc", lambda data: data[:99]), ("*.nbc", flipped)],
    ids=["empty index", "short code", "flipped bit"],
)
def test_a_damaged_cache_is_made_again(folder, files, damage):
    assert compiles() and not compiles()
    (file,) = folder.rglob(files)
    file.write_bytes(damage(file.read_bytes()))
    assert compiles() and not compiles()


def test_the_code_of_another_signature_is_not_run(folder):
    assert compiles() and jitted(tripled)(2) == 6
    for_floats, for_integers = sorted(folder.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert compiles()


def test_a_kernel_runs_on_a_full_disk(folder, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert compiles() and compiles()
