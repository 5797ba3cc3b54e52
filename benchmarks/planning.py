"""The time and memory of planning, compressing and compiling, and what the gauge gains."""

import math
from functools import partial
from itertools import pairwise

import numpy as np

import pl_mpsprep as mp
from benchmarks.harness import cpu_timed, isolated, peak_megabytes, table, timed
from demos.models import disordered_heisenberg, ground_state, ising
from pl_mpsprep._mps.chain import chain_of
from pl_mpsprep._planning.blocks.gauge import total_loss
from pl_mpsprep._planning.blocks.partition import Partitions
from pl_mpsprep._state.mps import frozen
from pl_mpsprep._synthesis.target import Style


def _planning_time(uniform: bool, length: int) -> float:
    if uniform:
        mps = mp.states.haar_uniform(length, 8, correlation_length=3.3, seed=0)
    else:
        mps = mp.states.haar(length, 4, seed=0)
    return timed(lambda: mp.plan(mps))[0]


def planning() -> str:
    """Plan long chains, each in a new process."""
    rows = []
    for uniform, length in ((True, 10**6), (False, 10_000)):
        seconds, peak, growth = isolated(_planning_time, uniform, length)
        state = "uniform ring, χ = 8" if uniform else "distinct sites, χ = 4"
        rows.append([state, length, seconds, round(peak), round(growth)])
    return table(["state", "sites", "time, s", "peak memory, MB", "of which above imports"], rows)


def _sweep(tensors: list[np.ndarray]) -> None:
    rest = np.ones((1, 1))
    for tensor in tensors:
        rest = np.linalg.qr(np.tensordot(rest, tensor, 1).reshape(-1, tensor.shape[2]))[1]
        rest /= np.linalg.norm(rest)


def large_bonds() -> str:
    """Plan and compress real chains whose Schmidt values decay, in units of one QR sweep."""
    rng = np.random.default_rng(0)
    rows = []
    for bond, length in ((400, 40), (1000, 22)):
        bonds = [min(bond, 2**k, 2 ** (length - k)) for k in range(length + 1)]
        tensors = [
            rng.normal(size=(left, 2, right)) / np.arange(1, right + 1)
            for left, right in pairwise(bonds)
        ]
        mps = mp.MPS(tensors)
        sweep = min(timed(partial(_sweep, tensors))[0] for _ in range(2))
        works = partial(mp.plan, mps), partial(mps.compress, 16), partial(mps.compress, None, 1e-4)
        rows.append([bond, length, sweep, *(timed(work)[0] / sweep for work in works)])
    header = ["`plan`", "`compress(max_bond=16)`", "`compress(max_error=1e-4)`"]
    return table(["bond", "sites", "QR sweep, s", *header], rows)


def _falling(bond: int, length: int) -> mp.MPS:
    """Return a random real chain whose squared Schmidt values fall about as k⁻³."""
    rng = np.random.default_rng(0)
    levels = (np.arange(1.0, 1 + min(bond, 2**k, 2 ** (length - k))) for k in range(length + 1))
    scales = (a[:, None] ** 1.5 / np.maximum.outer(a, b) ** 2 for a, b in pairwise(levels))
    return mp.MPS(rng.normal(size=(len(s), 2, s.shape[1])) * s[:, None] for s in scales)


def _budgeted(bond: int) -> list[object]:
    mp.plan(_falling(20, 24), max_cnots=30)  # loads the search's kernels
    mps = _falling(bond, 40)
    held = peak_megabytes()
    seconds, plan = cpu_timed(partial(mp.plan, mps, max_cnots=100))
    return [bond, f"{plan.fidelity:.4f}", seconds, round(held)]


def large_budget() -> str:
    """Plan 100 CNOTs for 40 wires of a large bond, in a new process."""
    row, peak, _ = isolated(_budgeted, 1000)
    header = ["bond", "fidelity", "CPU time, s", "peak memory before planning, MB", "after, MB"]
    return table(header, [[*row, round(peak)]])


def determinants() -> str:
    """Load a thousand double excitations of 20 electrons on 100 qubits."""
    rng = np.random.default_rng(0)
    amplitudes = {"1" * 20 + "0" * 80: 1.0}
    while len(amplitudes) < 1000:
        moved = {*rng.choice(20, 2, replace=False), *20 + rng.choice(80, 2, replace=False)}
        key = "".join(str(int((k < 20) != (k in moved))) for k in range(100))
        amplitudes[key] = 0.3 * rng.normal() / len(amplitudes)
    rows = []
    for bond in (8, 32):
        seconds, mps = timed(partial(mp.MPS.from_amplitudes, amplitudes, bond))
        rows.append([bond, seconds, mps.truncation_error])
    return table(["`max_bond`", "time, s", "1 - fidelity"], rows)


def real_tensors() -> str:
    """Compile DMRG states at χ = 4, and a Haar-random one with the same blocks."""
    states = _dmrg_states(24)
    rows = []
    for options in (
        {"protocol": "sequential"},
        {"protocol": "all_at_once", "block_size": [6, 12, 6]},
    ):
        (haar, theirs), *runs = (
            timed(mp.plan(mps, isometry="seq", **options).resources)
            for mps in (mp.states.haar(24, 4, seed=0), *states.values())
        )
        for name, (real, ours) in zip(states, runs, strict=True):
            counts = ours.cnot_count, theirs.cnot_count
            rows.append([name, options["protocol"], real, haar, real / haar, *counts])
    header = ["DMRG, s", "Haar, s", "ratio", "DMRG CNOTs", "Haar CNOTs"]
    return table(["state", "protocol", *header], rows)


def _dmrg_states(length: int) -> dict[str, mp.MPS]:
    chains = {
        "Ising, field 1.5": ising(length, 1.5),
        "disordered Heisenberg": disordered_heisenberg(length, 0),
    }
    return {name: mp.MPS.from_quimb(ground_state(one, 4)[1]) for name, one in chains.items()}


def gauge() -> str:
    """Compare -ln p in the Schmidt gauge and the optimised one, on the same blocks."""
    rows = []
    for name, mps in _dmrg_states(96).items():
        partitions = Partitions(chain_of(frozen(mps)), frozen(mps).offsets, Style())
        for size in (8, 12):
            plan = mp.plan(mps, protocol="all_at_once", isometry="seq", block_size=size)
            before = total_loss(partitions.partition(plan.blocks))
            after = -math.log(plan.success_probability)
            rows.append([name, size, before, after, before / after])
    return table(["state", "block size", "Schmidt gauge", "optimised", "ratio"], rows)
