"""The checked gates of a piece: an isometry, by a method chosen for its work, or a damping."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pl_mpsprep._linalg import Array, apply_on, dagger, haar_isometry, qubits
from pl_mpsprep._synthesis.analytic import analytic
from pl_mpsprep._synthesis.cartan import two_qubit, two_qubit_up_to_phases
from pl_mpsprep._synthesis.gates import Draft, Gates, rotation
from pl_mpsprep._synthesis.numerical import patterns, solve_pattern
from pl_mpsprep._synthesis.target import Shape, Solution, Target, identity_frames, is_weak

MAX_WIDTH = 10
"""The most wires of a piece that is synthesised."""

_MAX_NUMERICAL_WIDTH = 6  # the most wires of an isometry that is solved numerically as a whole
_NUMERICAL_LEAF_WIDTH = 4  # the wires of the recursion's leaf unitaries, if they are numerical
_CLOSED_FORM_WIDTH = 2  # the most wires that `closed_form` takes
_ISOMETRY_TOLERANCE = 1e-8  # on the Frobenius norm of what the gates miss
_DAMPING_TOLERANCE = 1e-10  # on each amplitude
_PROBES = 4  # an isometry of higher rank is checked on this many random inputs


class _Limits(NamedTuple):
    """How much numerical work a value of the option `synthesis` allows."""

    parameters: int  # of an isometry solved as a whole, whose work grows as their cube
    recursion_width: int  # of an isometry with numerical leaf unitaries: their work is 4^width


_LIMITS = {
    "auto": _Limits(parameters=800, recursion_width=7),
    "fitted": _Limits(parameters=2100, recursion_width=MAX_WIDTH),
    "analytic": _Limits(parameters=-1, recursion_width=0),
}


def _limits(synthesis: str) -> _Limits:
    if synthesis not in _LIMITS:
        raise NotImplementedError(f"There is no synthesis {synthesis!r}.")
    return _LIMITS[synthesis]


def is_numerical(shape: Shape, synthesis: str) -> bool:
    """Tell whether solving an isometry numerically saves CNOTs, and `synthesis` allows the work."""
    if shape.width < 2 or shape.width > _MAX_NUMERICAL_WIDTH:
        return False
    if shape.width == 2:
        # The closed form is already the best, except in cases that may need fewer than two CNOTs.
        has_low_rank = shape.rank < max(2, 2 ** len(shape.inputs))
        if not (shape.copies or has_low_rank):
            return False
    return shape.parameters <= _limits(synthesis).parameters


def leaf_unitary_width(shape: Shape, synthesis: str) -> int:
    """Return the wires of the unitaries at which the analytic recursion stops."""
    if shape.width <= _limits(synthesis).recursion_width:
        return _NUMERICAL_LEAF_WIDTH
    return _CLOSED_FORM_WIDTH


def synthesise(target: Target, synthesis: str, seed: int) -> tuple[Gates, list[Array]]:
    """Return gates U and frames with U @ source = frames @ image, global phase included.

    Raises:
        ArithmeticError: if the gates, once multiplied out, do not do that.
    """
    rng = np.random.default_rng(seed)
    draft, frames = _solve(target, synthesis, rng)
    gates = draft.finish()

    source = target.source
    image = target.image
    if target.shape.rank > _PROBES:
        random_inputs = haar_isometry(target.shape.rank, _PROBES, rng)
        source = source @ random_inputs
        image = image @ random_inputs
    for wires, frame in zip(target.shape.registers, frames):
        image = apply_on(frame, wires, image)
    result = gates.apply(source)
    missing_phase = np.angle(np.vdot(result, image))
    error = np.linalg.norm(result * np.exp(1j * missing_phase) - image)
    if not error < _ISOMETRY_TOLERANCE:  # a NaN fails too
        raise ArithmeticError(f"Gates on {gates.width} wires miss their matrix by {error:.1e}.")
    return replace(gates, phase=float(gates.phase + missing_phase)), frames


def _solve(target: Target, synthesis: str, rng: np.random.Generator) -> Solution:
    """Solve a target numerically if that pays, and analytically if not, or if all patterns fail."""
    shape = target.shape
    if is_numerical(shape, synthesis):
        for pattern in patterns(shape, weak=is_weak(shape, target.image)):
            solution = solve_pattern(target, pattern, rng)
            if solution is not None:
                return solution
        synthesis = "analytic"
    if shape.width <= _CLOSED_FORM_WIDTH:
        return closed_form(target)
    solve_leaf = partial(_solve_leaf, line=shape.line, rng=rng)
    return analytic(target, solve_leaf, leaf_unitary_width(shape, synthesis))


def _solve_leaf(
    unitary: Array, exact: bool, line: bool, rng: np.random.Generator
) -> tuple[Draft, Array]:
    """Return gates for diag(phases) @ unitary, and the phases, which are all 1 if `exact`."""
    size = len(unitary)
    width = qubits(size)
    shape = Shape(width, tuple(range(width)), size, free_phases=not exact, line=line)
    draft, frames = _solve(Target(shape, np.eye(size), unitary), "auto", rng)
    if exact:
        return draft, np.ones(size)
    return draft, frames[0].diagonal()


def closed_form(target: Target) -> Solution:
    """Solve a target on one or two wires. Only a diagonal frame is put to use."""
    shape = target.shape
    unitary = target.unitary()
    if shape.width == 1:
        draft = Draft(1)
        draft.single(0, unitary)
        return Solution(draft, identity_frames(shape))
    if shape.free_phases:
        draft, phases = two_qubit_up_to_phases(unitary)
        return Solution(draft, [np.diag(phases)])
    if len(shape.inputs) == 2:
        return Solution(two_qubit(unitary), identity_frames(shape))
    # Beside a wire in |0>, a diagonal ahead of the gates is a one-qubit gate on the other. So two
    # CNOTs are enough: those of the inverse, run backwards.
    undoing, phases = two_qubit_up_to_phases(dagger(unitary))
    input_wire = shape.inputs[0] if shape.inputs else 0
    draft = Draft(shape.width)
    draft.single(input_wire, np.diag(phases[:2]))
    draft.extend(undoing.inverse())
    return Solution(draft, identity_frames(shape))


def dilation(amplitudes: Array) -> Array:
    """Return the unitary of `damping`: |k>|0> → a_k |k>|0> ± sqrt(1 - a_k²) |k>|1>."""
    rotations = [rotation("RY", angle) for angle in 2 * np.arccos(amplitudes)]
    unitary = block_diag(*rotations)
    if len(amplitudes) > 1:
        # The closing CZ that the gates leave out: a sign where the first wire and the last are 1.
        second_half = unitary[len(amplitudes) :]
        second_half[1::2] *= -1
    return unitary


def damping(amplitudes: Array, *, line: bool = False) -> Gates:
    """Return gates that scale |k> by amplitudes[k] when the last wire starts and ends in |0>.

    `line` allows CNOTs between neighbours only. ArithmeticError is raised if the gates, once
    multiplied out, do not match the amplitudes.
    """
    ancilla = qubits(len(amplitudes))
    draft = Draft(ancilla + 1, line=line)
    # The closing CZ would only change the branch that fails.
    draft.multiplexed("RY", 2 * np.arccos(amplitudes), range(ancilla), ancilla, closed=False)
    gates = draft.finish()

    # The success branch is diagonal, so one input with every amplitude tests all of it.
    test_input = np.exp(1j * np.arange(len(amplitudes)))
    with_ancilla = np.kron(test_input, [1, 0])
    result = gates.apply(with_ancilla[:, None])
    success_branch = result[::2, 0]
    if not np.allclose(success_branch, test_input * amplitudes, rtol=0, atol=_DAMPING_TOLERANCE):
        raise ArithmeticError("A damping's gates do not match its amplitudes.")
    return gates
