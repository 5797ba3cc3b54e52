import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import expm
from scipy.stats import unitary_group

from pl_mpsprep._operators.stages import gate_operators
from pl_mpsprep._planning.piece_costs import piece_cost
from pl_mpsprep._synthesis import isometry
from pl_mpsprep._synthesis.target import Register, Shape, Style, Target
from tests import oracle


def step(width):
    """A staircase step: the last wire is fresh, and the bond that it leaves is free."""
    rank = 1 << (width - 1)
    return Shape(width, tuple(range(width - 1)), rank, (Register(tuple(range(1, width)), rank),))


def square(width):
    return Shape(width, tuple(range(width)), 1 << width)


def synthesised(shape, unitary, synthesis):
    source = np.eye(1 << shape.width)[:, :: 1 << (shape.width - len(shape.inputs))]
    image = unitary[:, : shape.rank]
    gates, frames = isometry.synthesise(Target(shape, source, image), synthesis, seed=0)
    operators = gate_operators(gates, range(shape.width))
    for frame in frames:
        image = np.kron(np.eye(2), frame) @ image
    for column in (0, -1, len(image.T) // 2):
        result = oracle.simulate(operators, range(shape.width), source[:, column])
        assert np.allclose(result, image[:, column], atol=1e-9)
    return oracle.cnot_depth(operators)[:2]


@pytest.mark.parametrize(
    ("shape", "synthesis", "cnots"),
    [
        (step(2), "auto", 2),
        (step(3), "auto", 8),
        (step(4), "fitted", 33),
        (step(5), "auto", 129),
        (step(6), "auto", 640),
        (step(5), "analytic", 221),
        (square(2), "analytic", 3),
        (square(3), "analytic", 19),
        (square(4), "analytic", 95),
        (square(5), "analytic", 423),
        (Shape(4, (), 1), "auto", 8),
        (Shape(5, (0, 1), 4), "analytic", 160),
    ],
)
def test_generic_isometry_and_its_predicted_depth(shape, synthesis, cnots):
    count, depth = synthesised(
        shape, unitary_group.rvs(1 << shape.width, random_state=1), synthesis
    )
    assert count <= cnots
    assert piece_cost(shape, Style(synthesis)).depth == pytest.approx(depth, rel=0.06)


def _nearly_trivial(width, angle):
    word = qml.matrix(qml.prod(*map(qml.X, range(width))))
    noise = oracle.gaussian(np.random.default_rng(0), 1 << width, 1 << width)
    return expm(1j * angle * word + angle**2 * (noise - noise.conj().T))


@pytest.mark.parametrize("synthesis", ["auto", "analytic"])
@pytest.mark.parametrize("width", [2, 3, 4])
@pytest.mark.parametrize("make", [square, step])
def test_degenerate_matrices(make, width, synthesis):
    size = 1 << width
    special = [
        np.eye(size),
        np.roll(np.eye(size), 1, axis=0),
        np.fft.fft(np.eye(size), norm="ortho"),
    ]
    for unitary in special + [_nearly_trivial(width, angle) for angle in (1e-3, 1e-7)]:
        synthesised(make(width), unitary + 0j, synthesis)


def test_failed_fits_fall_back_to_analytic_gates(monkeypatch):
    monkeypatch.setattr(isometry, "solve_pattern", lambda *_: None)
    assert synthesised(step(3), unitary_group.rvs(8, random_state=2), "auto")[0] == 13


def test_wrong_gates_are_caught(monkeypatch):
    two_qubit = isometry.two_qubit
    monkeypatch.setattr(isometry, "two_qubit", lambda unitary: two_qubit(unitary.T))
    with pytest.raises(ArithmeticError, match="miss their matrix"):
        synthesised(square(2), unitary_group.rvs(4, random_state=3), "auto")
