"""A data set on one layout: fidelity, time and memory for MNIST. And a kernel's time."""

import time
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

import pl_mpsprep as mp
from benchmarks.harness import isolated, table
from demos import data_loading

_SEEN, _UNSEEN = 1000, 300
_PUBLISHED = {40: 0.0775, 80: 0.0339, 160: 0.0136}
_KERNEL_STATES = 400
_KERNEL_WIRES = 30
_TIMED_PAIRS = 300


@cache
def _vectors() -> np.ndarray:
    return mp.data.flatten_image(data_loading.digits(5000)[0], encoding="frqi")


@cache
def _layout(cnots: int) -> tuple[mp.Plan, float]:
    mp.data.shared_plan(_vectors()[:2], max_cnots=2, effort=0.01)  # compiles the kernels
    start = time.process_time()
    layout = mp.data.shared_plan(_vectors()[:_SEEN], max_cnots=cnots, connectivity="line")
    return layout, time.process_time() - start


def digits() -> str:
    """Encode digits that the layout has not seen."""
    rows, unseen = [], _vectors()[_SEEN : _SEEN + _UNSEEN]
    for cnots, published in _PUBLISHED.items():
        layout, searching = _layout(cnots)
        start = time.process_time()
        losses = 1 - mp.data.encode(unseen, layout)[1]
        each = 1e3 * (time.process_time() - start) / _UNSEEN
        ours = f"{losses.mean():.4f} ± {losses.std() / _UNSEEN**0.5:.4f}"
        rows.append([cnots, layout.resources().cnot_depth, ours, str(published), each, searching])
    header = ["CNOTs", "depth", "mean infidelity", "Kiwit et al., published"]
    return table([*header, "CPU ms for a digit", "CPU s for the layout"], rows)


def _encoding(vectors: np.ndarray, layout: mp.Plan) -> tuple[float, float]:
    mp.data.encode(vectors[:2], layout)
    starts = time.process_time(), time.perf_counter()
    mp.data.encode(vectors, layout)
    return time.process_time() - starts[0], time.perf_counter() - starts[1]


def scaling() -> str:
    """Encode a set and one ten times as large, each in a new process."""
    runs = {count: isolated(_encoding, _vectors()[:count], _layout(80)[0]) for count in (150, 1500)}
    rows = [[count, *times, round(memory)] for count, (times, _, memory) in runs.items()]
    return table(["digits", "CPU s", "elapsed s", "memory, MB"], rows)


def classifier(folder: Path) -> str:
    """Run the demo, which also draws the manual's picture."""
    results = data_loading.main(folder)
    return table([*results], [[f"{value:.3f}" for value in results.values()]])


def _random_chain(bond: int, rng: np.random.Generator) -> mp.MPS:
    bonds = [1, *[bond] * (_KERNEL_WIRES - 1), 1]
    shapes = [(left, 2, right) for left, right in pairwise(bonds)]
    return mp.MPS([rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes])


def kernel() -> str:
    """Time a kernel of complex chains, and estimate the time of its pairs from some of them."""
    rng = np.random.default_rng(0)
    rows = []
    for bond in (4, 8):
        states = [_random_chain(bond, rng) for _ in range(_KERNEL_STATES)]
        start = time.process_time()
        matrix = mp.data.kernel(states)
        at_once = time.process_time() - start

        pairs = np.transpose(np.triu_indices(_KERNEL_STATES, 1))
        timed = rng.choice(pairs, _TIMED_PAIRS, replace=False)
        start = time.process_time()
        singly = [states[a].fidelity(states[b]) for a, b in timed]
        by_pairs = (time.process_time() - start) * len(pairs) / _TIMED_PAIRS
        np.testing.assert_allclose(matrix[tuple(timed.T)], singly, rtol=1e-8)
        rows.append([bond, at_once, by_pairs, round(by_pairs / at_once)])
    return table(["bond", "`kernel`, s", "pairs of `fidelity`, s, estimated", "ratio"], rows)
