"""A kind of thing that a function does not handle raises there, by name."""

import pennylane as qml
import pytest
import torch

from pl_mpsprep._reading.circuits import matrix_circuit
from pl_mpsprep._reading.observables import Marginal, measured
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.execution import Head, matrix_values
from pl_mpsprep._training.preparation import source_state, source_template
from pl_mpsprep._training.scores import _rotations_into_z


@pytest.mark.parametrize("function", [source_state, source_template])
def test_an_unknown_source_is_not_taken_for_a_plan(function):
    with pytest.raises(NotImplementedError, match="Tensor"):
        function(torch.ones(4))


def test_a_variance_is_not_taken_for_an_expectation_value():
    with pytest.raises(NotImplementedError, match="VarianceMP"):
        measured(qml.var(qml.Z(0)))


def test_a_sweep_does_not_take_a_marginal_for_an_observable():
    circuit = matrix_circuit([qml.RY(torch.tensor(0.3, requires_grad=True), 0)])
    backend = Backend("default.qubit")
    with pytest.raises(NotImplementedError, match="Marginal"):
        matrix_values([Head((), None)], circuit, [Marginal((0,))], 1, backend, discards=False)


def test_an_unknown_basis_is_not_taken_for_z():
    with pytest.raises(NotImplementedError, match="'H'"):
        _rotations_into_z({0: "H"})
