"""The checked gates of a piece: an isometry, by a method chosen for its work, or a damping."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pl_mpsprep._linalg import Array, apply_on, dagger, haar_isometry, qubits
from pl_mpsprep._synthesis.analytic import analytic, two_qubit, two_qubit_up_to_phases
from pl_mpsprep._synthesis.gates import Draft, Gates, rotation
from pl_mpsprep._synthesis.numerical import fit, patterns
from pl_mpsprep._synthesis.target import Shape, Target, is_weak

MAX_WIDTH = 10

# The work of a fit grows as the cube of its parameters, and that of fitted leaves as 4^width.
_FIT_PARAMETERS = {"auto": 800, "fitted": 2100, "analytic": -1}
_FIT_WIDTH = 6
_FITTED_LEAVES_WIDTH = {"auto": 7, "fitted": MAX_WIDTH, "analytic": 0}
_TOLERANCE = 1e-8
_PROBES = 4

_Solution = tuple[Draft, list[Array]]


def is_numerical(shape: Shape, synthesis: str) -> bool:
    """Tell whether a fit of the whole isometry saves CNOTs, and `synthesis` allows its work."""
    partial_rank = shape.rank < max(2, 1 << len(shape.inputs))
    saves = shape.width > 2 or (shape.width == 2 and (shape.copies or partial_rank))
    return saves and shape.width <= _FIT_WIDTH and shape.parameters <= _FIT_PARAMETERS[synthesis]


def leaf_width(shape: Shape, synthesis: str) -> int:
    """Return the wires of the unitaries at which the recursion stops: fitted ones, or closed."""
    return 4 if shape.width <= _FITTED_LEAVES_WIDTH[synthesis] else 2


def synthesise(target: Target, synthesis: str, seed: int) -> tuple[Gates, list[Array]]:
    """Return gates U and frames with U @ source = frames @ image, global phase included."""
    rng = np.random.default_rng(seed)
    draft, frames = _solve(target, synthesis, rng)
    gates = draft.finish()
    source, image = target.source, target.image
    if target.shape.rank > _PROBES:
        probes = haar_isometry(target.shape.rank, _PROBES, rng)
        source, image = source @ probes, image @ probes
    for wires, frame in zip(target.shape.registers, frames):
        image = apply_on(frame, wires, image)
    result = gates.apply(source)
    phase = np.angle(np.vdot(result, image))
    error = np.linalg.norm(result * np.exp(1j * phase) - image)
    if not error < _TOLERANCE:
        raise ArithmeticError(f"Gates on {gates.width} wires miss their matrix by {error:.1e}.")
    return replace(gates, phase=float(gates.phase + phase)), frames


def _solve(target: Target, synthesis: str, rng: np.random.Generator) -> _Solution:
    shape = target.shape
    if is_numerical(shape, synthesis):
        for pattern in patterns(shape, weak=is_weak(shape, target.image)):
            if solution := fit(target, pattern, rng):
                return solution
        synthesis = "analytic"
    if shape.width <= 2:
        return _closed_form(target)
    return analytic(target, partial(_leaf, line=shape.line, rng=rng), leaf_width(shape, synthesis))


def _leaf(unitary: Array, exact: bool, line: bool, rng: np.random.Generator) -> tuple[Draft, Array]:
    size = len(unitary)
    width = size.bit_length() - 1
    shape = Shape(width, tuple(range(width)), size, free_phases=not exact, line=line)
    draft, frames = _solve(Target(shape, np.eye(size), unitary), "auto", rng)
    return draft, frames[0].diagonal() if frames else np.ones(size)


def _closed_form(target: Target) -> _Solution:
    shape = target.shape
    unitary = target.unitary()
    frames = [np.eye(1 << len(wires), dtype=complex) for wires in shape.registers]
    draft = Draft(shape.width)
    if shape.width == 1:
        draft.single(0, unitary)
    elif shape.free_phases:
        draft, phases = two_qubit_up_to_phases(unitary)
        frames = [np.diag(phases)]
    elif len(shape.inputs) == 2:
        draft = two_qubit(unitary)
    else:
        # Beside a wire in |0>, a diagonal ahead of the gates is a one-qubit gate on the other.
        undoing, phases = two_qubit_up_to_phases(dagger(unitary))
        draft.single(shape.inputs[0] if shape.inputs else 0, np.diag(phases[:2]))
        draft.extend(undoing.inverse())
    return draft, frames


def dilation(amplitudes: Array) -> Array:
    """Return the unitary of `damping`: |k>|0> → a_k |k>|0> ± sqrt(1 - a_k²) |k>|1>."""
    unitary = block_diag(*(rotation("RY", angle) for angle in 2 * np.arccos(amplitudes)))
    if len(amplitudes) > 1:
        unitary[len(amplitudes) + 1 :: 2] *= -1  # the closing CZ that the gates leave out
    return unitary


def damping(amplitudes: Array, *, line: bool = False) -> Gates:
    """Return gates that scale |k> by amplitudes[k] when the last wire starts and ends in |0>."""
    width = qubits(len(amplitudes))
    draft = Draft(width + 1, line=line)
    # The closing CZ would only change the branch that fails.
    draft.multiplexed("RY", 2 * np.arccos(amplitudes), range(width), width, closed=False)
    gates = draft.finish()
    # The success branch is diagonal, so one input with every amplitude tests all of it.
    probe = np.exp(1j * np.arange(len(amplitudes)))
    result = gates.apply(np.kron(probe, [1, 0])[:, None])[::2, 0]
    if not np.allclose(result, probe * amplitudes, rtol=0, atol=1e-10):
        raise ArithmeticError("A damping's gates do not match its amplitudes.")
    return gates
