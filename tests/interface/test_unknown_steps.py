"""A kind of step or of gate that is not handled raises an error that names it."""

from dataclasses import dataclass

import numpy as np
import pytest

import pl_mpsprep as mp
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import CNOT, Circuit, Damping, Herald, Odds, Step, routine
from pl_mpsprep._interface.plan import request_of
from pl_mpsprep._interface.qasm import to_qasm2
from pl_mpsprep._interface.qasm_loops import to_qasm3
from pl_mpsprep._interface.qiskit_export import qiskit_circuit
from pl_mpsprep._interface.serialising import Serialised, Stored, deserialised
from pl_mpsprep._interface.storage import dumps
from pl_mpsprep._operators.stages import gate_operators, operators, stages
from pl_mpsprep._operators.tangents import tangent_operators
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.gates import Gate, Gates


@dataclass(frozen=True)
class Teleport:
    pass


TELEPORT = Step(Teleport(), (0, 1))
HADAMARD = Gates(1, (Gate("H", (0,)),))


def compiler_with(step):
    return Compiler(Circuit(2, (), (), (step,), (), Odds()), Options().style)


def saved(step):
    tensors, options = request_of(mp.plan(mp.states.ghz(2)))
    return dumps(Stored(tensors, options, (), compiler_with(step).circuit, ()))


def decomposed(step):
    return [stage.decomposition() for stage in stages(compiler_with(step), "", [0, 1])]


def exported(step):
    return to_qasm3(compiler_with(step), (0, 1), measured_reference=False)


@pytest.mark.parametrize("use", [saved, decomposed, exported])
@pytest.mark.parametrize("step", [TELEPORT, routine([TELEPORT], "Stage")], ids=["bare", "staged"])
def test_an_unknown_step(use, step):
    with pytest.raises(NotImplementedError, match="Teleport"):
        use(step)


def test_a_known_step_in_the_wrong_place():
    herald = Step(Herald(), (0,))
    with pytest.raises(NotImplementedError, match="Herald"):
        operators(compiler_with(herald), [herald], [0, 1])
    with pytest.raises(NotImplementedError, match="Fixed"):
        tangent_operators(Step(CNOT, (0, 1)), [], [0, 1], line=False)


def test_an_unknown_gate():
    with pytest.raises(NotImplementedError, match="gate H"):
        gate_operators(HADAMARD, [0])
    with pytest.raises(NotImplementedError, match="gate H"):
        to_qasm2(HADAMARD)
    with pytest.raises(NotImplementedError, match="gate H"):
        qiskit_circuit(HADAMARD, parameters=False)


def test_an_unknown_value_in_a_file():
    with pytest.raises(NotImplementedError, match="array of object"):
        saved(Step(Damping(np.array([None])), (0, 1)))
    with pytest.raises(NotImplementedError, match="'set'"):
        deserialised(Serialised([], {"set": [1]}, {}))
