"""Many vectors on one layout: a row of angles for each, and the search for a layout to share."""

import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.refit import refit_stack
from pl_mpsprep._fitting.search import search
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._linalg import Array, dagger, qubits
from pl_mpsprep._planning.fitted import shortlist
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._workers import streamed

_CHUNK_ROWS, _CHUNK_ENTRIES = 16, 1 << 18
_BOND = 64  # of the compression that a wide vector is fitted to
# A layout is searched for on a few rows, with more work than one state gets.
_SEARCHED, _SEARCH_EFFORT = 16, 3
_STARTS, _JURY = 8, 16
# The searches, and the factor by which the aim tightens, until the mean over all rows is enough.
_SEARCHES, _MARGIN = 5, 1.08


def _stacked_sites(rows: Array) -> list[Array]:
    """Return right-canonical sites (row, left, 2, right), whose bonds depend on the width alone."""
    sites, rest = [], rows[:, :, None]
    while rest.shape[1] > 2:
        matrices = rest.reshape(len(rows), rest.shape[1] // 2, -1)
        if min(matrices.shape[1:]) > _BOND:
            basis = np.linalg.eigh(dagger(matrices) @ matrices)[1][:, :, -_BOND:]
        else:
            basis = np.linalg.qr(dagger(matrices))[0]
        sites.append(dagger(basis).reshape(len(rows), -1, 2, rest.shape[2]))
        rest = matrices @ basis
    return [(rest / np.linalg.norm(rest, axis=(1, 2), keepdims=True))[:, None], *sites[::-1]]


def check_suits(row: Array, ansatz: Ansatz) -> None:
    """Refuse a vector that a layout cannot follow."""
    if ansatz.is_real and np.iscomplexobj(row) and row.imag.any():
        raise ValueError(
            "The vector is complex, but this layout has only RY rotations, which make real "
            "states. Make the layout from complex vectors."
        )


def _encoded_chunk(rows: Array, ansatz: Ansatz, start: Array, effort: float) -> tuple[Array, Array]:
    check_suits(rows, ansatz)
    rows = rows.real if ansatz.is_real else rows.astype(complex)
    angles = refit_stack(_stacked_sites(rows), ansatz, start, effort)
    overlaps = (rows.conj() * ansatz.states(angles)).sum(axis=1)
    angles[overlaps.real < 0, 0] += math.tau  # which turns the sign, so that images come back
    return angles, np.minimum(1, np.abs(overlaps) ** 2)


def chunk_size(width: int) -> int:
    """Return the vectors of some wires that are held at once."""
    return max(1, min(_CHUNK_ROWS, _CHUNK_ENTRIES >> width))


def encoded(
    rows: Iterable[Array],
    like: Gates,
    effort: float,
    executor: Executor | None = None,
    count: int | None = None,
) -> tuple[Array, Array]:
    """Return the angles and fidelities of normalised rows, of which there are `count` if lazy."""
    ansatz, start = Ansatz.of(like)
    count, waiting = len(rows) if count is None else count, iter(rows)  # type: ignore[arg-type]
    size = chunk_size(ansatz.width)
    chunks = (np.array([*islice(waiting, size)]) for _ in range(0, count, size))
    task = partial(_encoded_chunk, ansatz=ansatz, start=start, effort=effort)
    angles, fidelities = np.empty((count, ansatz.size)), np.empty(count)
    for k, chunk in enumerate(streamed(task, chunks, -(-count // size), executor, "Encoding")):
        angles[k * size : (k + 1) * size], fidelities[k * size : (k + 1) * size] = chunk
    return angles, fidelities


def _typical(bricks: Bricks, rows: Array, executor: Executor | None) -> tuple[int, Gates]:
    """Return the row whose angles are the best start for the others, and its gates.

    The searched rows' own angles are poor starts, since the layout was pruned to suit just them.
    So others are fitted from those, and the nearest to their mean are tried on a jury.
    """
    ansatz, jury = bricks.ansatz, rows[-_JURY:]

    def best_of(starts: Array) -> int:
        fits = (encoded(jury, ansatz.gates(start), 0.15, executor)[1] for start in starts)
        return int(np.argmax([fidelities.mean() for fidelities in fits]))

    own = bricks.angles(ansatz)[: _STARTS // 2]
    angles = encoded(rows[: 2 * _JURY], ansatz.gates(own[best_of(own)]), 0.5, executor)[0]
    turns = np.exp(1j * angles)
    central = np.argsort(-(turns @ turns.mean(axis=0).conj()).real)[:_STARTS]
    row = int(central[best_of(angles[central])])
    return row, ansatz.gates(angles[row])


def _layouts(
    rows: Array, options: Options, executor: Executor | None
) -> Iterator[tuple[int, Gates, Array]]:
    """Yield layouts, each with the row whose angles it has and the fidelities of all rows."""
    budget, chains = options.budget, [*zip(*_stacked_sites(rows[:_SEARCHED]))]
    targets = Targets(chains, connectivity=options.connectivity, real_gates=np.isrealobj(rows))
    aim, effort = budget, _SEARCH_EFFORT * options.search.effort
    for _ in range(_SEARCHES):
        found = search(targets, aim, effort, executor)
        if not (listed := [fit for fit in shortlist(found, aim) if budget.affords(fit.cost)]):
            aim = replace(aim, max_loss=math.inf)  # the most that the limits on gates allow
            continue
        row, gates = _typical(listed[0].bricks, rows, executor)
        fidelities = encoded(rows, gates, 1, executor)[1] if options.min_fidelity else np.ones(1)
        yield row, gates, fidelities
        if not aim.allows(listed[0].cost) or aim.max_loss == math.inf:
            return
        shortfall = max(1.0, -math.log(fidelities.mean()) / budget.max_loss)
        aim = replace(aim, max_loss=listed[0].loss / shortfall / _MARGIN)


def shared_layout(
    rows: Sequence[Array], is_whole: bool, options: Options, executor: Executor | None
) -> tuple[Array, Gates]:
    """Return one of some shuffled rows, and gates that prepare it on a layout that suits them all.

    Unless they are the whole set, their mean fidelity must clear its floor by two standard errors.
    """
    stack, means = np.array(rows), [0.0]
    stack = stack if stack.imag.any() else stack.real
    if qubits(stack.shape[1]) == 1:
        ansatz = Ansatz(1, (), np.isrealobj(stack))
        return stack[0], ansatz.gates(refit_stack([stack[:1]], ansatz, np.zeros(0), 1))
    for row, gates, fidelities in _layouts(stack, options, executor):
        margin = 0 if is_whole else 2 * fidelities.std() / math.sqrt(len(fidelities))
        if fidelities.mean() - margin >= (options.min_fidelity or 0):
            return stack[row], gates
        means.append(fidelities.mean())
    limits = ", ".join(f"{name}={value}" for name, value in options.limits.items())
    raise ValueError(
        f"No layout was found that meets {limits}. The best has a mean fidelity of "
        f"{max(means):.6g}. Loosen a limit, or raise effort."
    )
