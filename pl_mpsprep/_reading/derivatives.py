"""Operators' matrices under torch, and the Pauli words along which training can move them.

A matrix is *live* if torch knows its first derivative. An operator whose derivative would be wrong
or lost is refused.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from scipy.linalg import schur

from pl_mpsprep._autograd import graph_leaves, speeds
from pl_mpsprep._linalg import Array, dagger, kron_all
from pl_mpsprep._mps.tensors import as_numpy, as_torch
from pl_mpsprep._operators.internals import private_copy

SINGLE_ROUNDING = 1e-5  # what a matrix made in single precision may be off by
_MAX_TRAINED_WIRES = 8  # of one matrix, which on n wires may have an angle for each of 4^n words
_STILL = 1e-13  # the speed of a word, against its gate's fastest, that is only rounding
_SAME_EIGENVALUE = 1e-5  # the distance below which a difference quotient gives way to a derivative
_SAME_BRANCH = 1e-3  # the powers of two such eigenvalues differ by more only across a branch cut


class LiveMatrices(NamedTuple):
    """Matrices (operator, row, column) under torch, and the trained tensors that they come from."""

    matrices: torch.Tensor
    parameters: list[torch.Tensor]


def no_gradient(operator: Operator, reason: str) -> ValueError:
    """Return the error for a gate that cannot be trained."""
    return ValueError(
        f"A trainable {operator.name} on {len(operator.wires)} wires has no exact gradient: "
        f"{reason}. Build it from rotations, or use qml.SpecialUnitary."
    )


def in_numpy(operator: Operator) -> Operator:
    """Return a copy of an operator with numpy arrays in place of its torch tensors."""
    return private_copy(operator, lambda tensor: as_numpy(tensor).copy())


def broadcasts(operator: Operator) -> bool:
    """Tell whether one call of its class's `compute_matrix` serves many such operators.

    That holds for PennyLane's own gates that are given by nothing but scalar angles.
    """
    return (
        operator.name in qml.ops.qubit.attributes.supports_broadcasting
        and type(operator) is getattr(qml, operator.name, None)
        and not operator.hyperparameters
        and not any(operator.ndim_params)
    )


def live_matrices(operators: Sequence[Operator], expected: Array) -> LiveMatrices:
    """Return the matrices of one operator, or of several of one class that `broadcasts`.

    `expected` holds the same matrices from numpy, to check that torch has followed the operator.

    ValueError is raised if it has not, or if the operator is too wide to train.
    """
    operator = operators[0]
    if len(operator.wires) > _MAX_TRAINED_WIRES:
        raise no_gradient(operator, f"a matrix trains on {_MAX_TRAINED_WIRES} wires at most")
    if isinstance(operator, qml.BlockEncode):
        raise no_gradient(operator, "PennyLane detaches its matrix")
    if broadcasts(operator):
        return _broadcast_matrices(operators)

    clones: list[torch.Tensor] = []

    def cloned(tensor: torch.Tensor) -> torch.Tensor:
        clone = as_torch(tensor).clone()
        clones.append(clone)
        return clone

    try:
        # The copy calls `cloned` on each tensor, which fills `clones`.
        matrix = _torch_matrix(private_copy(operator, cloned))
    except (RuntimeError, TypeError, ValueError) as error:
        raise no_gradient(operator, "torch cannot follow its matrix") from error
    agrees = matrix.requires_grad and np.abs(as_numpy(matrix) - expected).max() < SINGLE_ROUNDING
    if not agrees:
        raise no_gradient(operator, "torch cannot follow its matrix")
    trained = [clone for clone in clones if clone.requires_grad]
    reached_otherwise = graph_leaves(matrix, trained)
    return LiveMatrices(matrix[None], trained + reached_otherwise)


def _broadcast_matrices(operators: Sequence[Operator]) -> LiveMatrices:
    """Return the matrices of operators of one class, from a single call where torch allows it."""
    first = operators[0]
    columns = []  # for each parameter of the class, its value in every operator
    for index in range(len(first.data)):
        columns.append(torch.stack([as_torch(operator.data[index]) for operator in operators]))
    try:
        matrices = first.compute_matrix(*columns)
    except RuntimeError:  # IsingXY broadcasts only in numpy
        rows = zip(*columns)
        matrices = torch.stack([first.compute_matrix(*angles) for angles in rows])
    trained = [column for column in columns if column.requires_grad]
    return LiveMatrices(matrices.to(torch.complex128), trained)


def _torch_matrix(operator: Operator) -> torch.Tensor:
    """Return the matrix, with the first derivative that PennyLane's arithmetic loses in places."""
    if isinstance(operator, qml.ops.Prod | qml.ops.Sum):
        operands = (
            qml.math.expand_matrix(_torch_matrix(operand), operand.wires, operator.wires)
            for operand in operator.operands
        )
        if isinstance(operator, qml.ops.Prod):
            return reduce(torch.matmul, operands)
        return reduce(torch.add, operands)
    if isinstance(operator, qml.ops.SProd):
        return as_torch(operator.scalar) * _torch_matrix(operator.base)
    if isinstance(operator, qml.ops.Exp):
        return torch.matrix_exp(as_torch(operator.scalar) * _torch_matrix(operator.base))
    if isinstance(operator, qml.ops.Controlled):
        return _controlled(_torch_matrix(operator.base), operator.control_values)
    if isinstance(operator, qml.ops.Adjoint):
        return _torch_matrix(operator.base).mH
    if isinstance(operator, qml.ops.Pow):
        return _power(operator)
    if operator.has_matrix:
        return as_torch(operator.matrix()).to(torch.complex128)
    return as_torch(operator.sparse_matrix().toarray()).to(torch.complex128)


def _controlled(base: torch.Tensor, control_values: Sequence[int]) -> torch.Tensor:
    """Return 1 + Π ⊗ (base - 1), where Π projects the control wires onto their values."""
    bits = [int(value) for value in control_values]
    projector = torch.tensor(kron_all(np.diag([1 - bit, bit]) for bit in bits))
    difference = (base - torch.eye(len(base))).contiguous()
    return torch.eye(len(projector) * len(base)) + torch.kron(projector, difference)


def _power(operator: Operator) -> torch.Tensor:
    """Return the matrix U^z of a `Pow` of a unitary, with its first derivatives by U and by z.

    In the eigenbasis of U, with eigenvalues u, Daleckii and Krein's formula gives

        d(U^z)_jk = dU_jk (u_j^z - u_k^z) / (u_j - u_k) + δ_jk u_j^z ln(u_j) dz.
    """
    base = _torch_matrix(operator.base)
    if isinstance(operator.z, int):
        return torch.linalg.matrix_power(base, operator.z)
    live_exponent = as_torch(operator.z)
    exponent = float(as_numpy(live_exponent))
    triangle, eigenvectors = schur(as_numpy(base), "complex")
    eigenvalues = triangle.diagonal()
    # The powers are read off the operator's own matrix, so as to stay on its branch.
    matrix = np.asarray(in_numpy(operator).matrix(), complex)
    powers = (dagger(eigenvectors) @ matrix @ eigenvectors).diagonal()

    # Both changes are zero in value, and carry only their derivatives.
    basis = torch.tensor(eigenvectors)
    base_change = basis.mH @ (base - base.detach()) @ basis
    exponent_change = live_exponent - exponent
    by_base = torch.tensor(_divided_differences(eigenvalues, powers, exponent)) * base_change
    by_exponent = torch.diag(torch.tensor(powers * np.log(eigenvalues))) * exponent_change
    return torch.tensor(matrix) + basis @ (by_base + by_exponent) @ basis.mH


def _divided_differences(eigenvalues: Array, powers: Array, exponent: float) -> Array:
    """Return the matrix (u_j^z - u_k^z) / (u_j - u_k), from the eigenvalues u and their powers u^z.

    Where two eigenvalues meet, it has the limit z u^(z - 1).
    """
    eigenvalue_gaps = eigenvalues[:, None] - eigenvalues
    power_gaps = powers[:, None] - powers
    is_close = (np.abs(eigenvalue_gaps) < _SAME_EIGENVALUE) & (np.abs(power_gaps) < _SAME_BRANCH)
    derivatives = exponent * powers / eigenvalues
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_derivatives = np.add.outer(derivatives, derivatives) / 2
        return np.where(is_close, mean_derivatives, power_gaps / eigenvalue_gaps)


def moving_words(
    operator: Operator, weights: torch.Tensor, parameters: Sequence[torch.Tensor]
) -> Array:
    """Tell for each (gate, word) whether a change of the parameters turns the gate about the word.

    ValueError is raised if a derivative is not finite, or if the gate would not stay unitary.

    Args:
        operator: one of the gates, which an error names.
        weights: (gate, word), the Pauli weights of M†M, where only the second factor is live. The
            imaginary part of a change turns the gate, and the real part would stretch it.
        parameters: the tensors that the matrices M are made from.
    """
    rates = speeds(weights, parameters)
    if not np.isfinite(rates).all():
        raise no_gradient(operator, "its matrix has no finite derivative here")
    fastest = np.abs(rates).max(axis=1, keepdims=True)
    # An operator given by its entries stays unitary only by the way in which those were made.
    may_stretch = (np.abs(rates.real) > SINGLE_ROUNDING * fastest).any()
    if may_stretch and _stretches(weights):
        raise no_gradient(operator, "a change of its parameters would not leave it unitary")
    return np.abs(rates.imag) > _STILL * fastest


def _stretches(weights: torch.Tensor) -> bool:
    """Tell whether M†dM has a Hermitian part, for a change of the tensors that the user trains.

    `weights` are the Pauli weights (gate, word) of M†M, where torch follows only the second factor.
    The Hermitian part is the change of their real part.
    """
    random_factors = np.random.default_rng(0).normal(size=weights.shape)
    leaves = graph_leaves(weights, [])

    def steepest_slopes(part: torch.Tensor) -> list[float]:
        """Return for each leaf the largest slope of a random sum of a part's entries."""
        slopes = torch.autograd.grad(part, leaves, torch.tensor(random_factors), retain_graph=True)
        return [float(slope.abs().max()) for slope in slopes]

    stretching = max(steepest_slopes(weights.real))
    scale = max(1, *steepest_slopes(weights.imag))
    return stretching > SINGLE_ROUNDING * scale
