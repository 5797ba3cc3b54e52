"""Kinds of input that break state preparation elsewhere, each as (tensors, periodic)."""

import numpy as np

from tests.oracle import direct_sum, gaussian, random_tensors, scrambled


def _padded(tensors):
    last = len(tensors) - 1
    return [
        np.pad(t, ((0, 2 * (k > 0)), (0, 0), (0, 2 * (k < last)))) for k, t in enumerate(tensors)
    ]


def _regauged(tensors, gauge):
    inverse, last = np.linalg.inv(gauge), len(tensors) - 1
    return [
        (np.tensordot(inverse, t, 1) if k else t) @ (gauge if k < last else np.eye(1))
        for k, t in enumerate(tensors)
    ]


def _read_only_and_strided(tensor):
    view = np.repeat(np.asfortranarray(tensor), 2, axis=1)[:, ::-2][:, ::-1]
    view.flags.writeable = False
    return view


def _graded(values):
    tensors = random_tensors(8, len(values), seed=8)
    return [t * values for t in tensors[:-1]] + tensors[-1:]


def _ring(entries, bond, physical, length):
    tensor = np.zeros((bond, physical, bond))
    for index, value in entries.items():
        tensor[index] = value
    return [tensor] * length, True


def _open(ring, left, right):
    first, *middle, last = ring[0]
    return [np.tensordot(left, first, 1)[None], *middle, (last @ right)[..., None]], False


_BASE = random_tensors(8, 2, seed=1)
_RNG = np.random.default_rng(2)
_GHZ = _ring({(0, 0, 0): 1, (1, 1, 1): 1}, 2, 2, 8)
_W = _ring({(0, 0, 0): 1, (1, 0, 1): 1, (0, 1, 1): 1}, 2, 2, 8)
_CLUSTER = _ring({(0, 0, 0): 1, (0, 1, 1): 1, (1, 0, 0): 1, (1, 1, 1): -1}, 2, 2, 8)
_AKLT = _ring({(0, 0, 1): 2**0.5, (0, 1, 0): -1, (1, 1, 1): 1, (1, 2, 0): -(2**0.5)}, 2, 3, 4)
_PAIR = np.diag([np.cos(0.001), 1j * np.sin(0.001)])

HARD_INPUTS = {
    "no canonical form": (_BASE, False),
    "huge norm": ([1e150 * t for t in _BASE], False),
    "tiny norm": ([1e-150 * t for t in _BASE], False),
    "badly scaled gauge": (_regauged(_BASE, np.diag([1e-9, 1e9])), False),
    "one site": (random_tensors(1, 1), False),
    "two sites": (random_tensors(2, 2), False),
    "ring of one site": (random_tensors(1, 3, periodic=True), True),
    "ring of two sites": (random_tensors(2, 3, periodic=True), True),
    "bonds 3, 5, 1": (random_tensors(7, [2, 3, 5, 1, 3, 2]), False),
    "bonds fall and rise": (random_tensors(8, [2, 4, 2, 1, 2, 4, 2]), False),
    "bonds above their rank": (_regauged(_padded(_BASE), gaussian(_RNG, 4, 4)), False),
    "zero padding": (_padded(_BASE), False),
    "padded ring": ([scrambled(direct_sum(_BASE[1], np.zeros((1, 2, 1))))] * 6, True),
    "mixed dimensions": (random_tensors(5, 2, physical=[3, 1, 2, 5, 2]), False),
    "real first tensor": ([_BASE[0].real, *_BASE[1:]], False),
    "integers": ([np.rint(3 * t.real).astype(int) for t in _BASE], False),
    "float32": ([t.real.astype(np.float32) for t in _BASE], False),
    "nested lists": ([t.tolist() for t in _BASE], False),
    "read-only and strided": ([_read_only_and_strided(t) for t in _BASE], False),
    "global phase": ([np.array([-1.0, 0.0]).reshape(1, 2, 1)], False),
    "product state": (random_tensors(8, 1), False),
    "nearly trivial": ([_PAIR[None], np.eye(2)[..., None]], False),
    "tiny Schmidt values": (_graded(np.array([1, 1e-5, 1e-11])), False),
    "GHZ": _GHZ,
    "open GHZ": _open(_GHZ, np.ones(2), np.ones(2)),
    "W": _open(_W, *np.eye(2)),
    "cluster": _open(_CLUSTER, np.eye(2)[0], np.ones(2)),
    "AKLT": _AKLT,
    "Majumdar-Ghosh": _ring({(0, 0, 1): 1, (0, 1, 2): 1, (1, 1, 0): 1, (2, 0, 0): -1}, 3, 2, 8),
    "Néel": _ring({(0, 0, 1): 1, (1, 1, 0): 1}, 2, 2, 8),
}

HARD_VECTORS = {
    "a sign": [-1, 0],
    "zeros": [0, 0, 3, 0, 0, 0, 0, 4],
    "negative entries": [1, -2, 3, -4, 5, -6, 7, -8],
    "far apart": [1e12, 1, 1e-12, 5e11, 0, 1e3, -1e-3, 2],
    "tiny": [1e-200, 2e-200, 0, -3e-200],
    "no power of two": [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11],
    "one entry": [5],
}

_ORTHOGONAL = [np.array([[[1.0, 0], [1, 0]]]), np.array([[[0.0], [0]], [[1], [1]]])]

BAD_INPUTS = {
    "NaN": ([_BASE[0], _BASE[1] * np.nan, _BASE[-1]], "site 1 holds NaN"),
    "infinity": ([_BASE[0], _BASE[1], np.full((2, 2, 1), np.inf)], "site 2 holds NaN or inf"),
    "a zero tensor": ([_BASE[0], 0 * _BASE[1], _BASE[-1]], "site 1 is all zeros"),
    "norm zero": (_ORTHOGONAL, "norm zero"),
    "mismatched bonds": ([_BASE[0], np.ones((3, 2, 1))], "site 0 has dimension 2.*site 1 has 3"),
    "open outer bonds": (_BASE[1:3], "periodic=True"),
    "a dense vector": (np.ones(4), "from_vector"),
    "ragged": ([[[1, 2], [3]], np.eye(2)], "site 0 must be a rectangular array"),
    "text": (["ab", "cd"], "site 0 must be a rectangular array"),
    "nothing": ([], "empty"),
}
