"""Rotations of one wire by an angle that depends on the basis state of other wires."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from pl_mpsprep._linalg import HADAMARD, Array, per_axis, qubits
from pl_mpsprep._synthesis.gates import Draft, Gates, rotation, routed


def controlled_z(draft: Draft, control: int, target: int) -> None:
    """Append a CZ, at the price of one CNOT."""
    draft.single(target, HADAMARD)
    draft.cnot(control, target)
    draft.single(target, HADAMARD)


def multiplexed(
    draft: Draft,
    axis: str,
    angles: Array,
    controls: Sequence[int],
    target: int,
    *,
    closed: bool = True,
    nearest: int = -1,
) -> None:
    """Append RY or RZ by angles[k] when the controls read k, walking a Gray code.

    Unless `closed`, the last gate is left out: a CNOT for RZ and a CZ for RY, from controls[0].
    The control that acts most often is the `nearest`: the last, or else with 1 the second.
    """
    if nearest == 1 and len(controls) > 2:
        axes = [0, *range(len(controls) - 1, 0, -1)]
        angles = angles.reshape((2,) * len(controls)).transpose(axes).ravel()
        controls = [controls[axis] for axis in axes]
    link = controlled_z if axis == "RY" else Draft.cnot
    walsh = per_axis(np.array([[0.5, 0.5], [0.5, -0.5]]), angles)
    for step in range(len(angles)):
        draft.single(target, rotation(axis, walsh[step ^ (step >> 1)]))
        changed = ((step + 1) & ~step).bit_length()
        if step + 1 < len(angles):
            link(draft, controls[-changed], target)
        elif closed and controls:
            link(draft, controls[0], target)


def dilation(amplitudes: Array) -> Array:
    """Return the unitary of `damping`: |k>|0> → a_k |k>|0> ± sqrt(1 - a_k²) |k>|1>."""
    unitary = block_diag(*(rotation("RY", angle) for angle in 2 * np.arccos(amplitudes)))
    if len(amplitudes) > 1:
        unitary[len(amplitudes) + 1 :: 2] *= -1  # the closing CZ that the gates leave out
    return unitary


def damping(amplitudes: Array, *, line: bool = False) -> Gates:
    """Return gates that scale |k> by amplitudes[k] when the last wire starts and ends in |0>."""
    width = qubits(len(amplitudes))
    draft = Draft(width + 1)
    # The closing CZ would only change the branch that fails.
    multiplexed(draft, "RY", 2 * np.arccos(amplitudes), range(width), width, closed=False)
    gates = (routed(draft) if line else draft).finish()
    # The success branch is diagonal, so one input with every amplitude tests all of it.
    probe = np.exp(1j * np.arange(len(amplitudes)))
    result = gates.apply(np.kron(probe, [1, 0])[:, None])[::2, 0]
    if not np.allclose(result, probe * amplitudes, rtol=0, atol=1e-10):
        raise ArithmeticError("A damping's gates do not match its amplitudes.")
    return gates
