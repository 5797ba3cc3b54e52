import numpy as np
import pennylane as qml
import pytest
from scipy.stats import unitary_group

import pl_mpsprep as mp
from tests import oracle

WIRES = ["flag", "flag2", "out", "in", "in2"]


def block_encoding(amplitude):
    """U succeeds with this amplitude and then applies a 2 → 3 qubit isometry, also returned."""
    rng = np.random.default_rng(0)
    good, bad = (unitary_group.rvs(size, random_state=rng)[:, :4] for size in (8, 24))
    columns = np.vstack([amplitude * good, np.sqrt(1 - amplitude**2) * bad])
    rest = np.linalg.qr(columns, mode="complete")[0][:, 4:]
    return qml.QubitUnitary(np.hstack([columns, rest]), WIRES), good


@pytest.mark.parametrize("work", [[], ["w"]])
@pytest.mark.parametrize(
    ("amplitude", "rounds", "calls"),
    [(1, None, 1), (0.5, None, 3), (0.8, None, 3), (0.12, None, 15), (0.8, 4, 9)],
)
def test_flags_read_zero_for_any_input(amplitude, rounds, calls, work):
    unitary, isometry = block_encoding(amplitude)
    op = mp.OAAI(unitary, amplitude, WIRES[:3], WIRES[:2], work, rounds)
    assert sum("QubitUnitary" in part.name for part in op.decomposition()) == calls
    data = oracle.gaussian(np.random.default_rng(1), 4)
    data /= np.linalg.norm(data)
    tape = qml.tape.QuantumScript([qml.StatePrep(data, WIRES[3:]), op], [qml.state()])
    (result,) = qml.execute([tape], qml.device("lightning.qubit", wires=work + WIRES))
    assert np.allclose(result[:8], isometry @ data, atol=1e-11)


@pytest.mark.parametrize("graph", [False, True])
def test_operator_is_valid_and_lowers(graph):
    with qml.decomposition.toggle_graph_ctx(graph):
        unitary = qml.prod(*(qml.RY(1.0, wire) for wire in range(5)))
        op = mp.OAAI(unitary, np.cos(0.5) ** 5, range(5), range(5), work_wires=[5])
        qml.ops.functions.assert_valid(op, skip_differentiation=True, skip_capture=True)
        assert oracle.simulate(oracle.lowered(op), range(6))[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"amplitude": 0}, "amplitude"),
        ({"rounds": 1}, "rounds must be an integer of at least 7"),
        ({"flag_wires": ["other"]}, "flag_wires"),
        ({"work_wires": ["in"]}, "work_wires"),
        ({"unitary": print}, "qml.prod"),
    ],
)
def test_bad_arguments(change, message):
    unitary, _ = block_encoding(0.12)
    good = {
        "unitary": unitary,
        "amplitude": 0.12,
        "fresh_wires": WIRES[:3],
        "flag_wires": WIRES[:2],
    }
    with pytest.raises(ValueError, match=message):
        mp.OAAI(**{**good, **change})
