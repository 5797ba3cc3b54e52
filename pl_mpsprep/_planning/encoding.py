"""Many vectors on one layout: a row of angles for each, and the search for a layout to share."""

import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.refit import refit_stack
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._linalg import Array, dagger, qubits
from pl_mpsprep._planning.fitted import shortlist
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.ordering import Order, better_order
from pl_mpsprep._search.race import search
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._workers import streamed

_CHUNK_ROWS = 16  # that are fitted in one task
_CHUNK_ENTRIES = 2**18  # the same in amplitudes, if that is fewer rows
_BOND = 64  # of the compression that a wide vector is fitted to

_SEARCHED_ROWS = 16  # a layout is searched for on so few
_SEARCH_EFFORT = 3  # times the work that one state gets
_SEARCHES = 5  # at most, until the mean fidelity over all rows is enough
_TIGHTENING = 1.08  # the least factor on the aim's loss from one of those to the next
_STANDARD_ERRORS = 2  # by which the mean of some rows must clear the floor, to speak for all

_JURY = 16  # the rows on which a start is judged
_JURY_EFFORT = 0.15
_OWN_STARTS = 4  # of the searched rows' own angles
_CANDIDATE_ROWS = 32  # that are fitted from the best of those
_CANDIDATE_EFFORT = 0.5
_EASY = 0.8  # times their median infidelity, below which one of them is unlike the others
_CENTRAL_STARTS = 8  # of their angles, which are judged in turn


class Encoded(NamedTuple):
    """A row of angles for each vector, and the fidelity of each."""

    angles: Array
    fidelities: Array


class _Layout(NamedTuple):
    """Gates that prepare one of the rows, and the fidelities of all rows on their CNOTs."""

    row: int
    gates: Gates
    fidelities: Array


def _stacked_sites(rows: Array) -> list[Array]:
    """Return right-canonical sites (row, left, 2, right), whose bonds depend on the width alone."""
    count = len(rows)
    sites = []
    rest = rows[:, :, None]  # (row, the wires that are left, bond)
    while rest.shape[1] > 2:
        matrices = rest.reshape(count, rest.shape[1] // 2, -1)
        if min(matrices.shape[1:]) > _BOND:
            basis = np.linalg.eigh(dagger(matrices) @ matrices).eigenvectors[:, :, -_BOND:]
        else:
            basis = np.linalg.qr(dagger(matrices)).Q
        sites.append(dagger(basis).reshape(count, -1, 2, rest.shape[2]))
        rest = matrices @ basis
    first = rest / np.linalg.norm(rest, axis=(1, 2), keepdims=True)
    return [first[:, None], *reversed(sites)]


def _along(rows: Array, order: Order) -> Array:
    """Return vectors with wire order[k] numbered k."""
    if not order:
        return rows
    tensors = rows.reshape(len(rows), *(2,) * len(order))
    return tensors.transpose(0, *np.add(order, 1)).reshape(rows.shape)


def check_suits(row: Array, ansatz: Ansatz) -> None:
    """Refuse a vector that a layout cannot follow."""
    if ansatz.is_real and np.iscomplexobj(row) and row.imag.any():
        raise ValueError(
            "The vector is complex, but this layout has only RY rotations, which make real "
            "states. Make the layout from complex vectors."
        )


def _encoded_chunk(
    rows: Array, ansatz: Ansatz, start: Array, effort: float, typical_loss: float
) -> Encoded:
    check_suits(rows, ansatz)
    rows = rows.real if ansatz.is_real else rows.astype(complex)
    sites = _stacked_sites(_along(rows, ansatz.order))
    along_order, start = Ansatz.of(ansatz.gates(start).along_order(), ansatz.is_real)
    fitted = refit_stack(sites, along_order, start, effort, typical_loss)
    angles = ansatz.angles_from_its_order(fitted)
    overlaps = (rows.conj() * ansatz.states(angles)).sum(axis=1)
    angles[overlaps.real < 0, 0] += math.tau  # which turns the sign, so that images come back
    return Encoded(angles, np.minimum(1, np.abs(overlaps) ** 2))


def chunk_size(width: int) -> int:
    """Return the vectors of some wires that are held at once."""
    return max(1, min(_CHUNK_ROWS, _CHUNK_ENTRIES // 2**width))


def encoded(
    rows: Iterable[Array],
    like: Gates,
    effort: float,
    executor: Executor | None = None,
    count: int | None = None,
    typical_loss: float = math.inf,
) -> Encoded:
    """Fit normalised rows on the CNOTs of some gates, starting from their angles.

    Args:
        count: the number of rows, if they come lazily.
        typical_loss: that of a typical row on this layout, if it is known.
    """
    ansatz, start = Ansatz.of(like)
    if count is None:
        count = len(rows)  # type: ignore[arg-type]
    size = chunk_size(ansatz.width)
    firsts = range(0, count, size)
    waiting = iter(rows)
    chunks = (np.array(list(islice(waiting, size))) for _ in firsts)
    task = partial(
        _encoded_chunk, ansatz=ansatz, start=start, effort=effort, typical_loss=typical_loss
    )
    result = Encoded(np.empty((count, ansatz.size)), np.empty(count))
    for number, chunk in enumerate(streamed(task, chunks, len(firsts), executor, "Encoding")):
        part = slice(firsts[number], firsts[number] + size)
        result.angles[part] = chunk.angles
        result.fidelities[part] = chunk.fidelities
    return result


def _typical(bricks: Bricks, rows: Array, executor: Executor | None) -> tuple[int, Gates]:
    """Return the row whose angles are the best start for the others, and its gates.

    The searched rows' own angles are poor starts, since the layout was pruned to suit just them.
    So others are fitted from those, and the nearest to their mean are tried on a jury. An easy row
    will not do: its loss is the layout's typical one, beside which most rows would seem stuck.
    """
    ansatz = bricks.ansatz
    jury = rows[-_JURY:]

    def best_of(starts: Array) -> int:
        trials = [encoded(jury, ansatz.gates(start), _JURY_EFFORT, executor) for start in starts]
        return int(np.argmax([trial.fidelities.mean() for trial in trials]))

    own = bricks.angles(ansatz)[:_OWN_STARTS]
    start = ansatz.gates(own[best_of(own)])
    angles, fidelities = encoded(rows[:_CANDIDATE_ROWS], start, _CANDIDATE_EFFORT, executor)
    turns = np.exp(1j * angles)
    nearness = (turns @ turns.mean(axis=0).conj()).real
    is_usual = 1 - fidelities >= _EASY * np.median(1 - fidelities)
    nearest_first = np.argsort(-nearness)
    central = nearest_first[is_usual[nearest_first]][:_CENTRAL_STARTS]
    row = int(central[best_of(angles[central])])
    return row, ansatz.gates(angles[row])


def _targets(rows: Array, options: Options, order: Order) -> Targets:
    """Return the rows that a layout is searched for on, with their wires in some order."""
    chains = list(zip(*_stacked_sites(_along(rows[:_SEARCHED_ROWS], order))))
    return Targets(chains, connectivity=options.connectivity, real_gates=np.isrealobj(rows))


def _layouts(rows: Array, options: Options, executor: Executor | None) -> Iterator[_Layout]:
    """Yield the layout of each search, for ever tighter aims."""
    budget = options.budget
    how = replace(options.search, effort=_SEARCH_EFFORT * options.search.effort)
    along = partial(_targets, rows, options)
    order = better_order(along(()), along, budget, how, executor)
    rows = _along(rows, order)
    targets = _targets(rows, options, ())
    aim = budget
    for _ in range(_SEARCHES):
        found = shortlist(search(targets, aim, how, executor), aim)
        best = next((fit for fit in found if budget.affords(fit.cost)), None)
        if best is None:
            aim = replace(aim, max_loss=math.inf)  # the most that the limits on gates allow
            continue
        row, gates = _typical(best.bricks, rows, executor)
        fidelities = np.ones(1)  # which nothing reads without a floor
        if options.min_fidelity:
            fidelities = encoded(rows, gates, 1, executor).fidelities
        yield _Layout(row, gates.laid_on(order), fidelities)
        if not aim.allows(best.cost) or aim.max_loss == math.inf:
            return
        shortfall = max(1.0, -math.log(fidelities.mean()) / budget.max_loss)
        aim = replace(aim, max_loss=best.loss / shortfall / _TIGHTENING)


def shared_layout(
    rows: Sequence[Array], is_whole: bool, options: Options, executor: Executor | None
) -> tuple[Array, Gates]:
    """Return one of some shuffled rows, and gates that prepare it on a layout that suits them all.

    Unless they are the whole set, their mean fidelity must clear its floor by some standard errors.
    """
    stack = np.array(rows)
    if not stack.imag.any():
        stack = stack.real
    if qubits(stack.shape[1]) == 1:
        ansatz = Ansatz(1, (), np.isrealobj(stack))
        return stack[0], ansatz.gates(refit_stack([stack[:1]], ansatz, np.zeros(0), 1))
    best_mean = 0.0
    for row, gates, fidelities in _layouts(stack, options, executor):
        margin = 0.0
        if not is_whole:
            margin = _STANDARD_ERRORS * fidelities.std() / math.sqrt(len(fidelities))
        if fidelities.mean() - margin >= (options.min_fidelity or 0):
            return stack[row], gates
        best_mean = max(best_mean, fidelities.mean())
    limits = ", ".join(f"{name}={value}" for name, value in options.limits.items())
    raise Refusal(
        f"No layout was found that meets {limits}. The best has a mean fidelity of "
        f"{best_mean:.6g}. Loosen a limit, or raise effort."
    )
