"""RenAA: prepare a block as a short chain of its own, with every sub-block in parallel.

The body applies C⁻¹, makes fresh pairs between the sub-blocks, and corrects each sub-block. It is
proportional to an isometry, so it can be amplified; the sub-blocks' isometries then run once.
"""

from itertools import pairwise

from pl_mpsprep._circuit.description import Isometry, Step, Unit, placed
from pl_mpsprep._constructions.amplification import amplify, damped
from pl_mpsprep._constructions.block import Block, Built
from pl_mpsprep._constructions.encoding import Encoding, encode
from pl_mpsprep._constructions.reference import pair, reference
from pl_mpsprep._linalg import Array
from pl_mpsprep._synthesis.target import Shape


def ren_aa(block: Block, inverse: Array, cuts: tuple[int, ...]) -> Built:
    """Return the steps of J · inverse, with sub-blocks that meet at the `cuts`."""
    chain = block.chain
    parts = [block.part(first, stop) for first, stop in pairwise((0, *cuts, block.size))]
    pairs = [pair(part.left.pair, len(chain.weights)) for part in parts[1:]]
    units: list[Unit] = [made.unit for made in pairs]
    known: dict[tuple[int, int], tuple[Encoding, list[Step], list[Step]]] = {}
    corrections: list[Step] = []
    rest: list[Step] = []
    undo = encode(inverse)
    norm = undo.norm
    for part in parts:
        key = part.start % len(chain.cell), part.size
        if key not in known:
            alone = Block(chain, part.start, part.size, part.left, part.right)
            inner = alone.factored()
            encoding = encode(inner.remainder)
            steps = encoding.steps(alone.register, alone.spare[0]), inner.steps(encoding.rest)
            known[key] = (encoding, *steps)
            units.append((*steps[0], *steps[1]))
        norm *= known[key][0].norm
        corrections += placed(known[key][1], part.wires)
        rest += placed(known[key][2], part.wires)

    amplitude, scale = damped(1 / norm)
    ancilla = max(parts, key=lambda part: len(part.spare)).spare[1]
    width = len(block.register)
    shape = Shape(width, tuple(range(width)), 1 << width)
    undoing = [
        *undo.steps(block.register, ancilla, scale),
        Step(Isometry(undo.rest, shape), block.register),
    ]
    fresh = reference((0, *cuts), [None, *pairs], chain.label_width, block.size)
    ancillas = sorted([ancilla, *(part.spare[0] for part in parts)])
    body = [*undoing, *fresh, *corrections]
    amplified = amplify(body, amplitude, block.register, ancillas, block.wires)
    return Built([*amplified, *rest], [tuple(undoing), *units])
