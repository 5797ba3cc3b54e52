"""Synthesise a unit: pieces that hand one another a bond, in whatever basis is cheapest.

The unitary between two such bases is a frame. Either piece may choose it, and so saves its
parameters, and the other has to allow for it. Usually the earlier piece chooses.

That fails where a piece leaves its bond in nearly a subspace, as the steps of a weakly entangled
state do. A frame then hardly acts on the other levels, so it saves fewer parameters than were
counted on, and the fit stalls. A frame on a piece's input acts fully whatever the piece is, so from
such a piece on, each later piece chooses, from the last one back.
"""

from collections.abc import Iterator, Sequence

from pl_mpsprep._circuit.description import Damping, Isometry, Step
from pl_mpsprep._linalg import Array, apply_on, dagger, spread, support
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._synthesis.isometry import Method, method, synthesise
from pl_mpsprep._synthesis.multiplexer import damping
from pl_mpsprep._synthesis.target import Register, Shape, Style, Target, is_weak

_LEAST_WIDTH = 4  # narrower pieces refit in no time, and have patterns of their own


def target_of(piece: Isometry, matrix: Array, *, line: bool = False) -> Target:
    """Return what gates have to do for a piece whose matrix is now `matrix`."""
    inputs = support(matrix)
    shape = piece.shape._replace(rank=inputs.shape[1], line=line)
    return Target(shape, spread(inputs, shape.inputs, shape.width), matrix @ inputs)


def _turning_point(unit: Sequence[Step], style: Style) -> int:
    """Return the first piece that leaves its frame to the next, or else the last piece."""
    turn = len(unit) - 1
    for number in reversed(range(turn)):
        (piece, wires, _), (later, places, _) = unit[number : number + 2]
        if not (isinstance(piece, Isometry) and isinstance(later, Isometry)):
            break
        shape, handed = (
            later.shape,
            [{wires[k] for k in register} for register in piece.shape.registers],
        )
        is_fitted = shape.width >= _LEAST_WIDTH and method(shape, style.effort) is Method.FIT
        is_linked = not piece.shape.free_phases and handed == [{places[k] for k in shape.inputs}]
        if not (is_linked and (is_fitted or len(shape.inputs) == shape.width)):
            break
        alone = piece.shape._replace(free=())
        if (
            alone.width >= _LEAST_WIDTH
            and method(alone, style.effort) is Method.FIT
            and is_weak(piece.shape, piece.matrix)
        ):
            turn = number
    return turn


def _backwards(steps: Sequence[Step], style: Style) -> tuple[list[Gates], Array]:
    """Return the gates of all pieces but the first, and the matrix that this one is left with."""
    pieces = [step.operation for step in steps if isinstance(step.operation, Isometry)]
    matrix, result = pieces[-1].matrix, list[Gates]()
    for number in reversed(range(1, len(steps))):
        target = target_of(pieces[number], matrix, line=style.line)
        width, inputs, rank, *_ = target.shape
        if len(inputs) == width:
            gates, frame, inputs = Gates(width, ()), target.unitary(), tuple(range(width))
        else:
            shape = Shape(
                width, tuple(range(width)), rank, (Register(inputs, rank),), line=style.line
            )
            undoing, (frame,) = synthesise(
                Target(shape, target.image, target.source), style.effort, number
            )
            gates = undoing.inverse()
        places = [list(steps[number - 1].wires).index(steps[number].wires[k]) for k in inputs]
        matrix, result = apply_on(frame, places, pieces[number - 1].matrix), [gates, *result]
    return result, matrix


def compile_unit(unit: Sequence[Step], style: Style) -> Iterator[Gates]:
    """Yield the gates of each step. Each piece first undoes the frames left on its inputs."""
    frames: dict[tuple[int, ...], Array] = {}
    turn, later = _turning_point(unit, style), list[Gates]()
    for seed, (piece, wires, _) in enumerate(unit[: turn + 1]):
        if isinstance(piece, Damping):
            # The frame before a damping is diagonal, so it passes through.
            yield damping(piece.amplitudes, line=style.line)
        elif isinstance(piece, Isometry):
            if seed == turn < len(unit) - 1:
                later, matrix = _backwards(unit[turn:], style)
                piece = Isometry(matrix, piece.shape._replace(free=()))
            inputs = [wires[k] for k in piece.shape.inputs]
            undoing = dagger(piece.matrix)
            for register in [frame for frame in frames if set(frame) & set(inputs)]:
                positions = [inputs.index(wire) for wire in register]
                undoing = apply_on(frames.pop(register), positions, undoing)
            target = target_of(piece, dagger(undoing), line=style.line)
            gates, left = synthesise(target, style.effort, seed)
            for register, frame in zip(piece.shape.registers, left):
                frames[tuple(wires[k] for k in register)] = frame
            yield gates
    yield from later
    if frames:
        raise ArithmeticError(f"No later piece undoes the frames on wires {list(frames)}.")
