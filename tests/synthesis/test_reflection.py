import math
from dataclasses import replace

import numpy as np
import pytest

from pl_mpsprep._circuit.reflection_check import measured_phase
from pl_mpsprep._operators.stages import gate_operators
from pl_mpsprep._synthesis.reflection import reflection
from tests import oracle
from tests.marks import slow


@pytest.mark.parametrize("phase", [0.7, math.pi])
@pytest.mark.parametrize(("clean", "borrowed"), [(0, 0), (0, 1), (1, 0), (3, 0)])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 6, 7, 11])
def test_only_the_zero_state_gains_the_phase(size, clean, borrowed, phase):
    start = np.zeros((1 << size, 1 << clean, 1 << borrowed), complex)
    start[:, 0] = oracle.gaussian(np.random.default_rng(0), 1 << size, 1 << borrowed)
    expected = start.copy()
    expected[0] *= np.exp(1j * phase)
    wires = range(size + clean + borrowed)
    gates = gate_operators(reflection(phase, size, clean, borrowed), wires)
    assert np.allclose(oracle.simulate(gates, wires, start.ravel()), expected.ravel())


@pytest.mark.parametrize(("clean", "borrowed"), [(1, 0), (40, 0), slow(0, 1)])
def test_depth_is_logarithmic_with_one_spare_wire(clean, borrowed):
    depths = []
    for size in (64, 512):
        gates = reflection(math.pi, size, clean, borrowed)
        assert abs(measured_phase(gates, size, clean)) == pytest.approx(math.pi)
        depths.append(oracle.cnot_depth(gate_operators(gates, range(gates.width)))[1])
    assert depths[1] < 2.2 * depths[0]


def test_without_spare_wires_the_phase_is_still_exact():
    assert measured_phase(reflection(0.7, 24), 24, 0) == pytest.approx(0.7)


def test_a_broken_reflection_is_caught():
    gates = reflection(0.7, 6, 2)
    first = next(k for k, gate in enumerate(gates.gates) if gate.name == "CNOT")
    with pytest.raises(ArithmeticError, match="basis state"):
        measured_phase(replace(gates, gates=gates.gates[:first] + gates.gates[first + 1 :]), 6, 2)
