"""A case that has no rule raises, and is never taken for another."""

import numpy as np
import pytest

from pl_mpsprep._circuit.branch import outline
from pl_mpsprep._circuit.compiler import Compiler, unitary_of
from pl_mpsprep._circuit.description import Circuit, Herald, Odds, Step, routine
from pl_mpsprep._circuit.resources import count, idle_layers
from pl_mpsprep._circuit.verifier import verify
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._synthesis.gates import Draft, euler_angles, rotation
from pl_mpsprep._synthesis.isometry import is_numerical, leaf_unitary_width
from pl_mpsprep._synthesis.target import Shape, Style


class Teleport:
    """A kind of step that the library does not know."""


UNKNOWN = Step(Teleport(), (0, 1))
ZEROS = Tensors.freeze([np.array([1.0, 0.0]).reshape(1, 2, 1)] * 2, 2)


def compiler_of(attempt=(), finish=(), units=()):
    return Compiler(Circuit(2, (), attempt, finish, units, Odds()), Style())


@pytest.mark.parametrize("phase", ["attempt", "finish"])
@pytest.mark.parametrize(
    "read",
    [Compiler.all_gates, count, idle_layers, outline, lambda compiler: verify(compiler, ZEROS)],
    ids=["gates", "count", "idle_layers", "outline", "verify"],
)
def test_every_reader_of_a_circuit_names_an_unknown_step(read, phase):
    for step in (UNKNOWN, routine([UNKNOWN])):
        with pytest.raises(NotImplementedError, match="Teleport"):
            read(compiler_of(**{phase: (step,)}))


def test_an_unknown_step_is_not_undone_as_a_correction():
    attempt = (routine([UNKNOWN], "Correction"), Step(Herald(), (1,)))
    with pytest.raises(NotImplementedError, match="Undoing a correction.*Teleport"):
        outline(compiler_of(attempt))


def test_an_unknown_step_is_no_piece():
    with pytest.raises(NotImplementedError, match="Teleport"):
        _ = compiler_of(units=((UNKNOWN,),)).pieces
    with pytest.raises(NotImplementedError, match="Teleport"):
        unitary_of(UNKNOWN.operation)


def test_a_herald_has_no_gates():
    with pytest.raises(NotImplementedError, match="Herald"):
        compiler_of().gates(Step(Herald(), (0,)))


def test_unknown_axes():
    with pytest.raises(NotImplementedError, match="PhaseShift"):
        rotation("PhaseShift", 0.1)
    with pytest.raises(NotImplementedError, match="RY"):
        euler_angles([1, 0, 0, 1], "RY")
    with pytest.raises(NotImplementedError, match="RX"):
        Draft(2).multiplexed("RX", np.ones(2), [0], 1)


@pytest.mark.parametrize("ask", [is_numerical, leaf_unitary_width])
def test_unknown_synthesis(ask):
    with pytest.raises(NotImplementedError, match="annealed"):
        ask(Shape(3, (0, 1), 4), "annealed")
