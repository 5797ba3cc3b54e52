"""A unit's gates as a person would write them, with every CNOT where synthesis has put it.

Synthesis ends at arbitrary angles, even for a piece that could be Clifford. Here the pieces are
taken from the last to the first. One whose image is a stabiliser code gets Clifford gates that make
this code in any basis, and hands the change of basis back as a frame. So the unit as a whole does
what it did, global phase included.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pl_mpsprep._circuit.description import Isometry, Step
from pl_mpsprep._linalg import Array, apply_on, spread, support
from pl_mpsprep._synthesis.clifford import MAX_CLIFFORD_WIDTH, clifford
from pl_mpsprep._synthesis.gates import Gate, Gates, euler_angles
from pl_mpsprep._synthesis.tidying import UNNOTICED, tidied

_Frames = dict[tuple[int, ...], Array]
"""Unitaries that have to follow a piece's gates, by their wires."""


def rewritten(unit: Sequence[Step], synthesised: Sequence[Gates]) -> list[Gates]:
    """Return the gates of each step of a unit, given those that synthesis has made."""
    found = _with_cliffords(unit, synthesised)
    if found is None:
        found = list(synthesised)
    return [tidied(gates, _fresh_wires(step)) for step, gates in zip(unit, found, strict=True)]


def _fresh_wires(step: Step) -> set[int]:
    """Return the wires of a piece that start in |0>. For a damping, that is its ancilla."""
    width = len(step.wires)
    if isinstance(step.operation, Isometry):
        return set(range(width)) - set(step.operation.shape.inputs)
    return {width - 1}


def _with_cliffords(unit: Sequence[Step], synthesised: Sequence[Gates]) -> list[Gates] | None:
    """Return a unit's gates, which are Clifford in each piece that allows it.

    Return None if a piece that is not Clifford would have to make a frame on several wires, which
    takes more CNOTs; and for a unit with diagonal frames, which pass through other pieces.
    """
    pieces = [step.operation for step in unit if isinstance(step.operation, Isometry)]
    if len(pieces) < len(unit) or any(piece.shape.free_phases for piece in pieces):
        return None
    registers = set()
    for step, piece in zip(unit, pieces):
        registers |= {frozenset(step.wires[k] for k in wires) for wires in piece.shape.registers}

    handed_back: _Frames = {}
    backwards = []
    for place in reversed(range(len(unit))):
        piece = pieces[place]
        wires = list(unit[place].wires)
        frames = _taken_frames(handed_back, wires)
        inputs = tuple(wires[k] for k in piece.shape.inputs)
        hands_back = place > 0 and frozenset(inputs) in registers
        found = _clifford_piece(piece, synthesised[place], frames, place == 0, hands_back)
        if found is not None:
            gates, frame = found
            if hands_back:
                handed_back[inputs] = frame
        elif all(len(frame_wires) == 1 for frame_wires in frames):
            after = [_rotations(frame, wire) for (wire,), frame in frames.items()]
            gates = _in_turn(synthesised[place], *after)
        else:
            return None
        backwards.append(gates)
    if handed_back:
        return None
    return backwards[::-1]


def _taken_frames(handed_back: _Frames, wires: list[int]) -> _Frames:
    """Remove the frames on a piece's wires from `handed_back`. Return them by its own numbers."""
    frames = {}
    for frame_wires in list(handed_back):
        if set(frame_wires).issubset(wires):
            positions = tuple(wires.index(wire) for wire in frame_wires)
            frames[positions] = handed_back.pop(frame_wires)
    return frames


def _clifford_piece(
    piece: Isometry, gates: Gates, frames: _Frames, is_first: bool, hands_back: bool
) -> tuple[Gates, Array] | None:
    """Return Clifford gates for a piece's `gates` and then some frames, or None if there are none.

    If it `hands_back`, they need the unitary that is returned with them on their inputs first.
    Otherwise they include it, so they are Clifford only from some gate on a single input on.
    """
    shape = piece.shape
    if shape.width > MAX_CLIFFORD_WIDTH:
        return None
    # Later pieces get their inputs in the basis of a frame, so any of those may come.
    all_inputs = np.eye(2 ** len(shape.inputs))
    kept_inputs = support(piece.matrix) if is_first else all_inputs
    source = spread(kept_inputs, shape.inputs, shape.width)
    image = gates.apply(source)
    for wires, frame in frames.items():
        image = apply_on(frame, wires, image)

    is_one_whole_wire = kept_inputs.shape == (2, 2)
    found = clifford(gates.cnots, source, image, any_frame=hands_back or is_one_whole_wire)
    if found is None or hands_back:
        return found
    if is_one_whole_wire:
        opening = _rotations(found.frame, shape.inputs[0])
    else:
        opening = Gates(1, (), float(np.angle(found.frame[0, 0])))
    return _in_turn(opening, found.gates), all_inputs


def _rotations(unitary: Array, wire: int) -> Gates:
    """Return a one-qubit unitary on some wire, by whichever Euler angles need fewer rotations."""
    trials = []
    for axis in ("RZ", "RX"):
        euler = euler_angles(unitary.ravel().tolist(), axis, negligible=UNNOTICED)
        # Half turns about the outer axis on both sides reverse the middle rotation.
        for sign, shift in ((1, 0), (-1, np.pi)):
            gates = (
                Gate(axis, (wire,), euler.first + shift),
                Gate("RY", (wire,), sign * euler.middle),
                Gate(axis, (wire,), euler.last - shift),
            )
            trials.append(tidied(Gates(wire + 1, gates, euler.phase)))
    return min(trials, key=lambda trial: len(trial.gates))


def _in_turn(*parts: Gates) -> Gates:
    """Return some lists of gates as one."""
    widest = max(parts, key=lambda part: part.width)
    gates = tuple(gate for part in parts for gate in part.gates)
    return replace(widest, gates=gates, phase=sum(part.phase for part in parts))
