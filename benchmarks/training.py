"""Forward and backward passes: of one state, of batches and of long chains."""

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
    sites = haar_sites(WIRES, 4, seed)
    angles = torch.tensor(ANGLES, requires_grad=True)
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
        both = median_time(partial(_both_passes, make), 5)
        forward = median_time(make, 5) if "Layer" in name else None
        rows.append(
            [name, 1e3 * forward if forward else "", 1e3 * both, both / forward if forward else ""]
        )
    return table(["model", "forward, ms", "forward and backward, ms", "ratio"], rows)


def _hybrid(method: str, width: int) -> torch.nn.Module:
    """Return a model that loads its inputs, entangles them twice and measures each wire."""
    wires = range(width)
    shapes = {"angles": (2, width, 3)}
    observables = [qml.Z(wire) for wire in wires]

    def ansatz(angles: torch.Tensor) -> None:
        qml.StronglyEntanglingLayers(angles, wires)

    if method.startswith("MPSLayer"):
        return mp.MPSLayer(None, observables, ansatz, shapes, max_bond=4, device=method.split()[1])

    @qml.qnode(qml.device("default.qubit"), diff_method="backprop")
    def circuit(inputs: torch.Tensor, angles: torch.Tensor) -> list:
        if method == "MPSEmbedding":
            mp.MPSEmbedding(inputs, wires, max_bond=4)
        else:
            qml.AmplitudeEmbedding(inputs, wires, normalize=True)
        ansatz(angles)
        return [qml.expval(observable) for observable in observables]

    return qml.qnn.TorchLayer(circuit, shapes)


def _step(model: torch.nn.Module, shape: tuple[int, int], seed: int) -> Callable[[], None]:
    inputs = torch.tensor(np.random.default_rng(seed).normal(size=shape), requires_grad=True)
    return lambda: model(inputs).square().sum().backward()


def batches() -> str:
    """Time a forward and backward pass on fresh inputs, beside AmplitudeEmbedding."""
    ours = ("MPSEmbedding", "MPSLayer, lightning.qubit", "MPSLayer, default.qubit")
    rows = []
    for width, batch in ((6, 64), (10, 64), (16, 8)):
        peer, *times = (
            median_time(partial(_step, _hybrid(method, width).double(), (batch, 1 << width)))
            for method in ("AmplitudeEmbedding", *ours)
        )
        rows.append([width, batch, 1e3 * peer, *(time / peer for time in times)])
    return table(["qubits", "batch", "AmplitudeEmbedding, ms", *ours], rows)


def _brickwork(angles: torch.Tensor) -> None:
    for layer, row in enumerate(angles):
        for wire, angle in enumerate(row):
            qml.RY(angle, wire)
        for wire in range(layer % 2, len(row) - 1, 2):
            qml.CNOT([wire, wire + 1])


def _cone_pass(length: int) -> Callable[[], object]:
    angles = np.random.default_rng(0).normal(size=(2, length))
    energy = ising(length, 1.0)
    mps = mp.states.haar(length, 4, seed=0)
    layer = mp.MPSLayer(mps, energy.observable(), _brickwork, {"angles": angles}, trainable=True)
    layer().backward()  # the first pass sets up the device and the observable
    return lambda: layer().backward()


def _tensor_pass(length: int) -> Callable[[], object]:
    angles = np.random.default_rng(0).normal(size=(2, length))
    energy = ising(length, 1.0)
    sites = haar_sites(length, 4, 0)

    @qml.qnode(qml.device("default.tensor", wires=length), diff_method=None)
    def circuit() -> qml.measurements.ExpectationMP:
        mp.MPSStatePrep(sites, range(length), protocol="sequential")
        _brickwork(angles)
        return qml.expval(energy.observable())

    return circuit


def _pass_time(make: Callable[[int], Callable[[], object]], length: int) -> float:
    make(20)()  # a warm-up
    return timed(make(length))[0]


def cones() -> str:
    """Time the energy of a long chain with all its gradients, beside default.tensor's value."""
    cases = [
        ("default.tensor, forward only", _tensor_pass, 100),
        *(("MPSLayer, forward and backward", _cone_pass, length) for length in (100, 1000)),
    ]
    rows = [
        [name, length, *isolated(_pass_time, make, length)[::2]] for name, make, length in cases
    ]
    return table(["method", "sites", "time, s", "memory, MB"], rows)
