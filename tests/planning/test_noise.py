"""The choice under noise, judged by a density matrix that depolarises after every CNOT."""

import numpy as np
import pytest

import pl_mpsprep as mp
from tests import oracle, states
from tests.marks import slow

pytestmark = pytest.mark.usefixtures("brief_search")
CHAIN = mp.MPS([t * [1, 0.5, 0.2][: t.shape[2]] for t in oracle.random_tensors(6, 3)])


def noisy_fidelity(plan, target, rate):
    """With probability `rate`, one of the 15 two-qubit Paulis follows a CNOT."""
    width = plan.num_wires
    density = np.eye(1, 4**width, dtype=complex).reshape([2] * 2 * width)
    waiting = [np.eye(2)] * width

    def apply(matrix, wires):
        nonlocal density
        axes = [*wires, *(width + wire for wire in wires)]
        moved = np.moveaxis(density, axes, range(len(axes)))
        result = matrix @ moved.reshape(len(matrix), -1)
        density = np.moveaxis(result.reshape(moved.shape), range(len(axes)), axes)

    mixed = np.outer(np.eye(4), np.eye(4)) / 4
    channel = (1 - 16 * rate / 15) * np.eye(16) + 16 * rate / 15 * mixed
    for op in oracle.lowered(mp.MPSStatePrep(plan, range(width))):
        if op.name == "CNOT":
            first, second = op.wires
            gate = np.eye(4)[[0, 1, 3, 2]] @ np.kron(waiting[first], waiting[second])
            apply(channel @ np.kron(gate, gate.conj()), op.wires)
            waiting[first] = waiting[second] = np.eye(2)
        elif op.wires and op.name != "GlobalPhase":
            waiting[op.wires[0]] = oracle.one_qubit_matrix(op) @ waiting[op.wires[0]]
    for wire, gate in enumerate(waiting):
        apply(np.kron(gate, gate.conj()), [wire])
    return np.vdot(target, density.reshape(2**width, -1) @ target).real


@pytest.mark.parametrize("rate", [slow(0.001), 0.01])
@pytest.mark.parametrize("name", ["complex", "Heisenberg"])
def test_choice_beats_the_exact_circuit_and_every_truncation(name, rate):
    mps = CHAIN if name == "complex" else states.heisenberg(6)
    target = oracle.state(mps.tensors)
    chosen = mp.plan(mps, noise=mp.Noise(cnot=rate), connectivity="line")
    simulated = noisy_fidelity(chosen, target, rate)
    assert abs(chosen.expected_fidelity - simulated) < 0.05
    for bond in range(1, mps.max_bond + 1):
        rival = mp.plan(mps.compress(bond), protocol="sequential", connectivity="line")
        assert noisy_fidelity(rival, target, rate) < simulated, bond


def test_expected_fidelity_counts_cnots_idle_layers_and_heralds():
    noise, ring = mp.Noise(cnot=1e-4, idle=2e-5, measure=3e-3), mp.states.aklt(6)
    gates, plan = oracle.gates_of(
        ring, noise=noise, min_fidelity=1, protocol="all_at_once", block_size=3
    )
    times, layers = {}, {wire: [] for wire in range(12)}
    for op in (op for op in gates if op.name == "CNOT"):
        times.update(dict.fromkeys(op.wires, 1 + max(times.get(wire, 0) for wire in op.wires)))
        for wire in op.wires:
            layers[wire].append(times[wire])
    count, depth, _ = oracle.cnot_depth(gates)
    idle = sum(depth - busy[0] + 1 - len(busy) for busy in layers.values())
    wanted = (1 - noise.cnot) ** count * (1 - noise.idle) ** idle * (1 - noise.measure) ** 2
    assert plan.expected_fidelity == pytest.approx(wanted, rel=1e-9)
    assert "(estimate)" in str(plan) and mp.plan(ring).expected_fidelity == 1


def test_more_noise_buys_fewer_gates_within_the_other_limits():
    clean, rough = (mp.plan(CHAIN, noise=mp.Noise(cnot=rate)) for rate in (0, 0.05))
    assert clean.fidelity == pytest.approx(1) and rough.fidelity < 0.99
    assert rough.resources().cnot_count < clean.resources().cnot_count
    oracle.assert_within(CHAIN, noise=mp.Noise(cnot=0.05), min_fidelity=0.99)
    oracle.assert_within(CHAIN, noise=mp.Noise(cnot=1e-4), max_depth=3)


@pytest.mark.parametrize("rate", [-0.1, 1, float("nan"), "0.01"])
def test_bad_rates(rate):
    with pytest.raises(ValueError, match="idle"):
        mp.Noise(cnot=0, idle=rate)


def test_noise_must_be_a_noise():
    with pytest.raises(ValueError, match=r"Noise\(cnot="):
        mp.plan(CHAIN, noise=0.01)
