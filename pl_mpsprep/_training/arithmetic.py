"""An operator's matrix under torch. PennyLane's own arithmetic loses its derivative in places."""

from functools import reduce

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from scipy.linalg import schur

from pl_mpsprep._interface.internals import private_copy
from pl_mpsprep._linalg import dagger, kron_all
from pl_mpsprep._mps.tensors import as_numpy, as_torch


def torch_matrix(operator: Operator) -> torch.Tensor:
    """Return the matrix, with its first derivative for the operator's tensors."""
    if isinstance(operator, qml.ops.Prod | qml.ops.Sum):
        parts = (
            qml.math.expand_matrix(torch_matrix(part), part.wires, operator.wires)
            for part in operator.operands
        )
        return reduce(torch.matmul if isinstance(operator, qml.ops.Prod) else torch.add, parts)
    if isinstance(operator, qml.ops.SProd | qml.ops.Exp):
        scaled = as_torch(operator.scalar) * torch_matrix(operator.base)
        return torch.matrix_exp(scaled) if isinstance(operator, qml.ops.Exp) else scaled
    if isinstance(operator, qml.ops.Controlled):
        base, values = torch_matrix(operator.base), operator.control_values
        chosen = torch.tensor(kron_all(np.diag([1 - value, int(value)]) for value in values))
        identity = torch.eye(len(chosen) * len(base))
        return identity + torch.kron(chosen, (base - torch.eye(len(base))).contiguous())
    if isinstance(operator, qml.ops.Adjoint):
        return torch_matrix(operator.base).mH
    if isinstance(operator, qml.ops.Pow):
        return _power(operator)
    dense = operator.matrix() if operator.has_matrix else operator.sparse_matrix().toarray()
    return as_torch(dense).to(torch.complex128)


def _power(operator: Operator) -> torch.Tensor:
    """Return a power of a unitary, right to first order."""
    base, power = torch_matrix(operator.base), as_torch(operator.z)
    if isinstance(operator.z, int):
        return torch.linalg.matrix_power(base, operator.z)
    triangle, vectors = schur(as_numpy(base), "complex")
    values, basis, z = triangle.diagonal(), torch.tensor(vectors), float(as_numpy(power))
    # The powers are read off the operator's own matrix, so as to stay on its branch.
    matrix = np.asarray(private_copy(operator, lambda t: as_numpy(t).copy()).matrix(), complex)
    powers = (dagger(vectors) @ matrix @ vectors).diagonal()
    gaps = values[:, None] - values
    is_close = (np.abs(gaps) < 1e-5) & (np.abs(powers[:, None] - powers) < 1e-3)
    tangents = z * powers / values
    with np.errstate(divide="ignore", invalid="ignore"):  # Daleckii and Krein's formula
        ratios = np.where(
            is_close, np.add.outer(tangents, tangents) / 2, (powers[:, None] - powers) / gaps
        )
    moved = torch.tensor(ratios) * (basis.mH @ (base - base.detach()) @ basis)
    moved = moved + torch.diag(torch.tensor(powers * np.log(values))) * (power - z)
    return torch.tensor(matrix) + basis @ moved @ basis.mH
