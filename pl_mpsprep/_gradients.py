"""A staircase whose derivatives are those of trainable tensors.

PennyLane differentiates a matrix gate only by backprop. So each fixed unitary follows Pauli
rotations whose angles are zero and depend, to first order, on the tensors.

Write the chain as J = R · B…B with B right-canonical. A change of the tensors moves J by
δR · B…B + R Σ_k B…δB_k…B, with δB_k orthogonal to B_k. Each δB_k is a contraction of the live
tensors with fixed ones, so no factorisation is ever differentiated and degenerate Schmidt values
do no harm. Vanishing ones do: the change may then need a level that the bond does not have.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag

from pl_mpsprep._autograd import change
from pl_mpsprep._circuit.description import Isometry, Step, Tangent
from pl_mpsprep._linalg import (
    TO_PAULIS,
    Array,
    completed,
    dagger,
    padded,
    pauli_coefficients,
    pauli_word,
    polar,
    qubits,
    spread,
)
from pl_mpsprep._mps.canonical import canonical, right_sweep
from pl_mpsprep._mps.live import unit_scale, wire_sites
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._synthesis.target import Shape

MAX_TANGENT_WIDTH = 6
_LEAST_SCHMIDT_VALUE = 1e-8
_MISSED = 1e-9

Chainer = Callable[[Sequence[torch.Tensor]], list[torch.Tensor]]
"""Makes a chain's tensors from a cell, each affine in it. The first bond is the chain's input."""


def inexact(reason: str) -> ValueError:
    """Return the error for a gradient that a circuit cannot give exactly."""
    return ValueError(
        f"The gradient with respect to the tensors would be inexact in a circuit: {reason}. "
        "MPSLayer on lightning.qubit or default.qubit is exact at every point; or else detach the "
        "tensors, or start them from a generic point of full rank."
    )


def carrying(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Return the chain with its last bond carried back to the first, which becomes (α, β)."""
    identity = torch.eye(tensors[-1].shape[2], dtype=torch.complex128)
    result = [torch.einsum("asb,xy->axsby", t, identity).flatten(3).flatten(0, 1) for t in tensors]
    return [*result[:-1], result[-1] @ identity.reshape(-1, 1)]


class LiveStaircase(NamedTuple):
    """J ∝ V · remainder, with inputs as columns. At the present tensors V is J's polar factor."""

    steps: list[Step]
    remainder: torch.Tensor


class _BasePoint:
    """The fixed tensors against which the live ones are contracted."""

    def __init__(self, chain: Sequence[Array]) -> None:
        entry = np.eye(len(chain[0]), dtype=complex)[None]
        swept = list(right_sweep([entry, *chain]))
        self.scales = [math.exp(scale) for _, scale in reversed(swept)]
        backwards = canonical(mirrored([entry, *chain]))
        if min(values.min() for values in backwards.schmidt_values) < _LEAST_SCHMIDT_VALUE:
            raise inexact(f"a Schmidt value is below {_LEAST_SCHMIDT_VALUE}")
        self.rights = mirrored(backwards.tensors)
        self.lefts, self.inverses = [], []
        carry = np.ones((1, 1))
        for tensor in self.rights:
            self.inverses.append(np.linalg.inv(carry))
            basis, carry = np.linalg.qr(np.tensordot(carry, tensor, 1).reshape(-1, tensor.shape[2]))
            self.lefts.append(basis)

    def project(self, chain: Sequence[torch.Tensor]) -> tuple[torch.Tensor, list[torch.Tensor]]:
        """Return a chain's part along B…B, and each site's part off B_k, both linear in it."""
        chain = [tensor / scale for tensor, scale in zip(chain, self.scales[1:])]
        rights = [torch.tensor(tensor).flatten(1) for tensor in self.rights]
        halves, environment = [], torch.ones((1, 1), dtype=torch.complex128)
        for tensor, right in zip(chain[::-1], rights[::-1]):
            halves.append((tensor @ environment).flatten(1))
            environment = halves[-1] @ right.mH
        overlap = torch.tensor(self.lefts[0]).mH
        parts = []
        for k, (tensor, half) in enumerate(zip(chain, halves[::-1]), start=1):
            part = torch.tensor(self.inverses[k] / self.scales[0]) @ overlap @ half
            parts.append((part - part @ rights[k].mH @ rights[k]).reshape(self.rights[k].shape))
            grown = (overlap @ tensor.flatten(1)).reshape(-1, tensor.shape[2])
            overlap = torch.tensor(self.lefts[k]).mH @ grown
        return environment / self.scales[0], parts

    def spans_every_change(self, chain: Sequence[Array]) -> bool:
        """Tell whether each bond is of full rank, or complete on one side."""
        left, right = len(chain[0]), math.prod(tensor.shape[1] for tensor in chain)
        for raw, fixed in zip(chain, self.rights[1:]):
            if len(fixed) not in (len(raw), left, right):
                return False
            left, right = left * raw.shape[1], right // raw.shape[1]
        return True


def _doubled(chain: Sequence[Array], changes: Sequence[Array], first: Array) -> list[Array]:
    """Return first · (the chain's derivative along the changes, the chain) as one chain."""
    result = []
    for tensor, delta in zip(chain, changes):
        rows = np.concatenate([tensor, delta], axis=2), np.concatenate([0 * tensor, tensor], axis=2)
        result.append(np.concatenate(rows))
    result[0] = np.tensordot(first, result[0], 1)
    result[-1] = result[-1][..., 1:]
    return result


def _log_norm(chain: Sequence[Array]) -> float:
    try:
        return sum(scale for _, scale in right_sweep([np.eye(len(chain[0]))[None], *chain]))
    except ValueError:
        return -math.inf


def _check_span(base: _BasePoint, cell: Sequence[torch.Tensor], chainer: Chainer) -> None:
    """Refuse tensors at which a random change of them falls outside what the rotations reach."""
    rng = np.random.default_rng(0)
    cell = [tensor.detach() for tensor in cell]
    moved = [t + float(t.abs().max()) * torch.tensor(rng.normal(size=t.shape)) for t in cell]
    chain, shifted = ([as_numpy(tensor) for tensor in chainer(sites)] for sites in (cell, moved))
    inputs = len(chain[0])
    wanted = _doubled(chain, [b - a for a, b in zip(chain, shifted)], np.eye(inputs, 2 * inputs))
    along, parts = base.project([torch.tensor(tensor) for tensor in wanted])
    first = np.hstack([base.rights[0][0], as_numpy(along)]) * base.scales[0]
    reached = _doubled(base.rights[1:], [as_numpy(part) for part in parts], -first)
    wanted = [tensor / scale for tensor, scale in zip(wanted, base.scales[1:])]
    both = [
        np.stack([block_diag(a[:, s], b[:, s]) for s in range(a.shape[1])], axis=1)
        for a, b in zip(wanted, reached)
    ]
    both[0] = both[0][:inputs] + both[0][inputs:]
    both[-1] = both[-1].sum(axis=2, keepdims=True)
    if _log_norm(both) > math.log(_MISSED) + _log_norm(wanted):
        raise inexact("a bond's rank is below its dimension, and a small change would raise it")


def _with_tangent(image: torch.Tensor, source: Array, wires: tuple[int, ...]) -> list[Step]:
    """Return rotations and a unitary that take the columns `source` to the live `image`."""
    width, rank = len(wires), source.shape[1]
    before, after = completed(source), completed(as_numpy(image))
    unitary = Isometry(after @ dagger(before), Shape(width, tuple(range(width)), 1 << width))
    if rank == len(source):
        return [Step(unitary, wires)]
    if width > MAX_TANGENT_WIDTH:
        raise inexact(f"its rotations are limited to pieces on {MAX_TANGENT_WIDTH} wires")
    # The generator is G - G†, with G = U† δV source†, and each Pauli's angle is 4 Re tr(iGP) / 2^n.
    outside = before[:, rank:]
    generator = (
        torch.tensor(4j * outside @ dagger(after[:, rank:])) @ image @ torch.tensor(dagger(source))
    )
    probe = np.random.default_rng(0).normal(size=(outside.shape[1], rank, 2)) @ [1, 1j]
    needed = np.abs(pauli_coefficients(outside @ probe @ dagger(source)).real) > 1e-12
    angles = pauli_coefficients(generator, torch.tensor(TO_PAULIS)).real[needed]
    words = tuple(pauli_word(index, width) for index in np.flatnonzero(needed).tolist())
    return [Step(Tangent(words, change(angles)), wires), Step(unitary, wires)]


def live_staircase(
    cell: Sequence[torch.Tensor], chainer: Chainer, inputs: tuple[int, ...]
) -> LiveStaircase:
    """Return the staircase of the chain that `chainer` makes of `cell`, on the wires 0, 1, …."""
    chain = chainer(cell)
    numbers = [as_numpy(tensor) for tensor in chain]
    base = _BasePoint(numbers)
    if not base.spans_every_change(numbers):
        _check_span(base, cell, chainer)
    along, parts = base.project(chain)
    first = padded(polar(as_numpy(along).T), (along.shape[1], 1 << len(inputs)))
    steps: list[Step] = []
    held, stop = inputs, 0
    for fixed, part in zip(base.rights[1:], parts):
        rank, physical, following = fixed.shape
        emitted = range(stop, stop := stop + qubits(physical))
        kept = [wire for wire in held if wire >= stop]
        ahead = dict.fromkeys([*kept, *range(stop, stop + qubits(following))])
        register = tuple(sorted([*ahead][: qubits(following)]))
        wires = tuple(sorted({*held, *emitted, *register}))
        outputs = [*map(wires.index, (*emitted, *register))]
        rows = spread(np.eye(physical << len(register)), outputs, len(wires))
        rows = rows.reshape(len(rows), physical, -1)[:, :, :following].reshape(len(rows), -1)
        image = torch.tensor(rows) @ (torch.tensor(fixed) + part - part.detach()).flatten(1).T
        source = np.eye(rank) if steps else dagger(first)
        steps += _with_tangent(image, spread(source, [*map(wires.index, held)], len(wires)), wires)
        held = register
    return LiveStaircase(steps, torch.tensor(dagger(first)[: len(along)]) @ along.T)


def state_staircase(cell: Sequence[torch.Tensor], length: int) -> list[Step]:
    """Return steps that prepare the normalised state of trainable tensors, phase included."""

    def chainer(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        chain = wire_sites(list(tensors) * (length // len(tensors)))
        if (ring := len(chain[0])) == 1:
            return chain
        first, *others = carrying(chain)
        return [first[:: ring + 1].sum(dim=0, keepdim=True), *others]

    steps, remainder = live_staircase([unit_scale(tensor) for tensor in cell], chainer, ())
    return [Step(Tangent(("Z",), change(-2 * remainder[0].imag)), (0,)), *steps]
