"""Forward and backward passes, and the variance of QPD."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pennylane as qml
import torch

import pl_mpsprep as mp
from benchmarks.circuits import haar_sites, operators
from benchmarks.harness import isolated, median_time, table, timed
from demos.models import ising

WIRES = 16
ANGLES = np.random.default_rng(0).normal(size=(2, WIRES, 3))


def _ansatz(angles: torch.Tensor) -> None:
    qml.StronglyEntanglingLayers(angles, wires=range(WIRES))


def _qnode(method: str, seed: int) -> Callable[[], torch.Tensor]:
    sites, angles = haar_sites(WIRES, 4, seed), torch.tensor(ANGLES, requires_grad=True)
    width = WIRES + 2 * (method == "qml.MPSPrep")

    @qml.qnode(qml.device("lightning.qubit", wires=width), diff_method="adjoint")
    def circuit(angles: torch.Tensor) -> qml.measurements.ExpectationMP:
        operators(method, sites)
        _ansatz(angles)
        return qml.expval(qml.Z(0))

    return lambda: circuit(angles)


def _layer(seed: int, observable: object, ansatz: bool, trainable: bool) -> torch.nn.Module:
    circuit = (_ansatz, {"angles": ANGLES}) if ansatz else ()
    layer = mp.MPSLayer(haar_sites(WIRES, 4, seed), observable, *circuit, trainable=trainable)
    layer().backward()  # the first pass sets up the device and the observable
    return layer


def _both_passes(make: Callable[[int], Callable[[], torch.Tensor]], seed: int) -> Callable:
    model = make(seed)
    return lambda: model().backward()


def training() -> str:
    """Time passes at 16 qubits and χ = 4 on lightning.qubit."""
    energy = ising(WIRES, 1.0).observable()
    cases = {
        "QNode with qml.MPSPrep, fixed": lambda seed: _qnode("qml.MPSPrep", seed),
        "QNode with MPSStatePrep, fixed": lambda seed: _qnode("pl_mpsprep", seed),
        "MPSLayer, fixed": lambda seed: _layer(seed, qml.Z(0), True, False),
        "MPSLayer, trainable": lambda seed: _layer(seed, qml.Z(0), True, True),
        "MPSLayer, trainable, Ising energy, no ansatz": lambda seed: _layer(
            seed, energy, False, True
        ),
    }
    rows = []
    for name, make in cases.items():
        both = median_time(partial(_both_passes, make), 7)
        forward = median_time(make, 7) if "Layer" in name else None
        rows.append(
            [name, 1e3 * forward if forward else "", 1e3 * both, both / forward if forward else ""]
        )
    return table(["model", "forward, ms", "forward and backward, ms", "ratio"], rows)


def _decomposition_time() -> float:
    noise = np.random.default_rng(0).normal(size=(64, 64))
    return timed(lambda: mp.qpd.decompose(np.eye(64) + 0.01 * noise))[0]


def _sampling_time() -> float:
    mps = mp.states.haar_uniform(1000, 8, correlation_length=3.3, seed=0)
    return timed(lambda: mp.qpd.sample(mps, qml.Z(0), block_size=50, seed=0))[0]


def qpd_cost() -> str:
    """Time the largest correction."""
    cases = {
        "`decompose`": _decomposition_time,
        "`sample`, 1,000 sites in blocks of 50": _sampling_time,
    }
    rows = [[name, *isolated(work)[:2]] for name, work in cases.items()]
    return table(["at χ = 8", "time, s", "peak memory, MB"], rows)


def qpd_variance() -> str:
    """Compare the variance over seeds with that of plain sampling, one circuit for each draw."""
    cases = {
        "AKLT, 8 sites, q = 4": (mp.states.aklt(8), 4),
        "AKLT, 100 sites, q = 5": (mp.states.aklt(100), 5),
        "Haar ring, χ = 2, 24 sites, q = 12": (
            mp.states.haar_uniform(24, 2, correlation_length=3.3, seed=0),
            12,
        ),
    }
    rows = []
    for name, (mps, size) in cases.items():
        ours, plain = (
            [
                mp.qpd.expval(
                    mps, qml.Z(0) @ qml.Z(2), block_size=size, samples=200, heavy=heavy, seed=seed
                )
                for seed in range(100)
            ]
            for heavy in (0.005, 1)
        )
        variances = [float(np.var([one.value.item() for one in runs])) for runs in (ours, plain)]
        circuits = float(np.mean([one.circuits for one in ours]))
        rows.append(
            [
                name,
                ours[0].overhead,
                circuits,
                *variances,
                variances[0] * circuits / (variances[1] * 200),
            ]
        )
    header = ["overhead", "circuits", "variance", "plain variance", "ratio at equal circuits"]
    return table(["state", *header], rows)
