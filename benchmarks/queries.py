"""Questions to a long state beside TeNPy and quimb, and distant words in a layer."""

import statistics
from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np
import pennylane as qml
import quimb as qu
import quimb.tensor as qtn
import tenpy

import pl_mpsprep as mp
from benchmarks.harness import table, timed
from demos import models

_SITES = 200
_BOND = 64
_SHOTS = 10_000
_QUIMB_SHOTS = 20  # it draws one shot at a time, so its time for all is estimated from these
_ROUNDS = 7


@cache
def _heisenberg(length: int, bond: int) -> tuple[tenpy.SpinChain, tenpy.MPS]:
    """Return Σ S·S in TeNPy, conserving the spin, and its state after three sweeps of DMRG."""
    model = tenpy.SpinChain({"L": length, "conserve": "Sz", "bc_MPS": "finite"})
    spins = ["up", "down"] * (length // 2)
    state = tenpy.MPS.from_product_state(model.lat.mps_sites(), spins, unit_cell_width=length)
    options = {
        "min_sweeps": 3,
        "max_sweeps": 3,
        "mixer": False,
        "chi_list": {0: bond // 4, 1: bond // 2, 2: bond},
        "max_trunc_err": 1.0,
        "trunc_params": {"svd_min": 1e-14},
        "lanczos_params": {"N_max": 4},
    }
    tenpy.TwoSiteDMRGEngine(state, model, options).run()
    return model, state


def _as_quimb(mps: mp.MPS) -> qtn.MatrixProductState:
    first, *inner, last = (np.ascontiguousarray(site) for site in mps.tensors)
    return qtn.MatrixProductState([first[0], *inner, last[..., 0]], shape="lpr")


def _in_turns(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Return each call's median seconds. They take turns, so a busy machine slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            times[name].append(timed(call)[0])
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def queries() -> str:
    """Time the energy and samples of a Heisenberg chain, each peer's operator made beforehand."""
    model, state = _heisenberg(_SITES, _BOND)
    mps = mp.MPS.from_tenpy(state)
    peer = _as_quimb(mps)
    mpo = qtn.MPO_ham_heis(_SITES)
    pairs = {(site, site + 1): qu.ham_heis(2).real for site in range(_SITES - 1)}
    energies = {
        "`MPS.expval`": partial(mps.expval, models.heisenberg(_SITES).observable()),
        "TeNPy, by its MPO": partial(model.H_MPO.expectation_value, state),
        "TeNPy, bond by bond": lambda: model.bond_energies(state).sum(),
        "quimb, by its MPO": lambda: qtn.expec_TN_1D(peer.H, mpo, peer),
        "quimb, bond by bond": partial(peer.compute_local_expectation, pairs, method="canonical"),
    }
    values = [np.real(call()) for call in energies.values()]  # which is also the warm-up
    if np.ptp(values) > 1e-8:
        raise RuntimeError(f"The energies disagree: {values}.")
    rows = [["energy", name, seconds] for name, seconds in _in_turns(energies, _ROUNDS).items()]

    ours, _ = timed(partial(mps.sample, _SHOTS, seed=0))
    theirs, _ = timed(lambda: list(peer.sample(_QUIMB_SHOTS, seed=0)))
    shots = f"{_SHOTS:,} samples"
    rows.append([shots, "`MPS.sample`", ours])
    rows.append([shots, f"quimb, estimated from {_QUIMB_SHOTS}", theirs * _SHOTS / _QUIMB_SHOTS])
    return table(["question", "method", "time, s"], rows)


def _pass(layer: mp.MPSLayer) -> None:
    value = layer()
    if value.requires_grad:
        value.backward()


def _turned(angles: np.ndarray) -> None:
    for wire, angle in enumerate(angles):
        qml.RY(angle, wire)


def distant_words() -> str:
    """Time a layer's pass for near and distant words, on a plan of 60 wires at depth 16."""
    _, state = _heisenberg(60, 16)
    plan = mp.plan(state, max_depth=16, connectivity="line")
    words = {f"`Z({a}) @ Z({b})`": qml.Z(a) @ qml.Z(b) for a, b in ((30, 31), (30, 34), (5, 50))}
    settings: dict[str, dict] = {
        "fixed": {},
        "angles that train": {"trainable": "angles"},
        "the same, then RY on each wire": {
            "trainable": "angles",
            "circuit": _turned,
            "weights": {"angles": np.full(60, 0.3)},
        },
    }
    rows = []
    for name, setting in settings.items():
        layers = {title: mp.MPSLayer(plan, word, **setting) for title, word in words.items()}
        passes = {title: partial(_pass, layer) for title, layer in layers.items()}
        near, *distant = _in_turns(passes, _ROUNDS).values()
        rows.append([name, near, *(seconds / near for seconds in distant)])
    first, *others = words
    return table(["layer", f"{first}, s", *(f"{one}, times that" for one in others)], rows)
