"""A data set as circuits: one layout of CNOTs, and a row of angles for each sample."""

from typing import Any, Unpack

import numpy as np

from pl_mpsprep._interface.plan import Plan, ansatz_of, checked_angles, plan_of, typical_loss_on
from pl_mpsprep._linalg import Array, one_thread, padded, qubits
from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.placing import moved, placed
from pl_mpsprep._search.options import checked_effort
from pl_mpsprep._state.mps import MPS, frozen
from pl_mpsprep._types import PlanOptions, Workers
from pl_mpsprep._workers import checked_executor
from pl_mpsprep.data._states import checked_samples

# The search for a layout sees only some of the samples:
_MOST_SAMPLES = 512
_MOST_ENTRIES = 2**24  # in all of them together, which bounds the memory
_LEAST_SAMPLES = 16  # however long they are


def _row(sample: Any, width: int | None = None) -> Array:
    """Return a vector in double precision, normalised, and padded to `width` or its own wires."""
    vector = as_numpy(numbers("The vector", sample)).ravel()
    if width is None:
        width = max(1, qubits(len(vector)))
    scaled = vector / np.abs(vector).max()  # so that no square overflows
    row = padded(scaled, [2**width])
    return row / np.linalg.norm(row)


def _representative_rows(samples: list[Any], is_complex: list[bool]) -> list[Array]:
    """Return a seeded random choice of the samples, as rows. It has a complex one, if any is."""
    order = np.random.default_rng(0).permutation(len(samples)).tolist()
    # One complex vector among real ones must be seen, or the layout could not follow it.
    complex_indices = [index for index in order if is_complex[index]]
    if complex_indices:
        order.remove(complex_indices[0])
        order.insert(0, complex_indices[0])
    affordable = _MOST_ENTRIES // len(_row(samples[0]))
    count = max(_LEAST_SAMPLES, min(_MOST_SAMPLES, affordable))
    return [_row(samples[index]) for index in order[:count]]


def _checked_layout(layout: Any) -> Plan:
    """Return `layout`. Raise ValueError unless it is a plan whose vector fits in memory."""
    if not isinstance(layout, Plan):
        raise ValueError(
            f"layout must be a Plan, as from shared_plan; got {type(layout).__name__}."
        )
    if layout.num_wires > MAX_DENSE_WIRES:
        raise ValueError(
            f"This layout has {layout.num_wires} wires, and vectors may have {MAX_DENSE_WIRES}. "
            "Refit one state at a time by plan(state, like=layout)."
        )
    return layout


def shared_plan(
    vectors: Any, *, executor: Workers | None = None, **options: Unpack[PlanOptions]
) -> Plan:
    """Search for one layout of CNOTs that suits a whole set of vectors.

    Args:
        vectors: (samples, features), padded with zeros to a power of two and normalised.
        executor: searches in parallel. The layout is the same without it.
        **options: those of `mp.plan`, with a budget. `min_fidelity` bounds the mean that `encode`
            reaches: exactly on up to 512 samples, and by two standard errors on more.

    Returns:
        The plan of one typical sample, so its own `fidelity` is that sample's. Real vectors get a
        layout of RY rotations alone.

    Raises:
        ValueError: for a bad sample or none; if the budget is missing or cannot be met; or if a
            protocol, an isometry or a block size is given.

    >>> mp.data.shared_plan([[3, 0, 0, 4], [1, 0, 0, 2]], max_cnots=1).resources().cnot_count
    1
    """
    return searched_plan(vectors, Options.parse(options), executor)


def searched_plan(vectors: Any, checked: Options, executor: Workers | None) -> Plan:
    """Return what `shared_plan` does, for options that are parsed."""
    if not checked.is_budgeted or checked.min_fidelity == 1 or checked.like:
        raise ValueError(
            "A shared layout is searched for under a budget. Give max_cnots, max_depth, noise or "
            "a min_fidelity below 1, and no like=."
        )
    if not checked.allows_fitted:
        raise ValueError(
            "A shared layout is fitted, so it takes no protocol, isometry or block_size."
        )
    is_complex: list[bool] = []

    def note_if_complex(vector: Array) -> None:
        is_complex.append(bool(vector.imag.any()))

    # Through `note_if_complex`, this also fills `is_complex`, with an entry for each sample.
    samples = checked_samples(vectors, inspect=note_if_complex)
    if not samples:
        raise ValueError("The batch is empty; a layout needs at least one vector.")
    rows = _representative_rows(samples, is_complex)
    from pl_mpsprep._planning.encoding import shared_layout  # numba is slow to load

    checked = placed(checked, qubits(len(rows[0])))
    with one_thread():
        has_every_sample = len(rows) == len(samples)
        typical, gates = shared_layout(rows, has_every_sample, checked, checked_executor(executor))
    checked = moved(checked, gates.cnots, gates.order)
    return plan_of(gates, frozen(MPS.from_vector(typical)), checked)


def encode(
    vectors: Any, layout: Plan, effort: float = 1, executor: Workers | None = None
) -> tuple[Array, Array]:
    """Fit each vector's angles on a layout.

    A sample's result depends on neither the others nor the workers. All samples are checked first,
    and then fitted in chunks of bounded memory.

    Args:
        vectors: (samples, features), padded with zeros to the layout's wires and normalised.
        layout: any plan without heralds; best, one from `shared_plan`.
        effort: a factor on the descents for each sample, which are two by default.
        executor: fits the chunks. Without one, a thread for each core does.

    Returns:
        The angles, (samples, angles), and each sample's fidelity.

    Raises:
        ValueError: with the index of a sample that is zero, not finite or too long; if the layout
            has heralds; or for complex vectors on a real layout.

    >>> waves = np.cos(np.outer([1.0, 1.5, 2.0], np.arange(16)))
    >>> layout = mp.data.shared_plan(waves, max_cnots=6, effort=0.1)
    >>> angles, fidelities = mp.data.encode(waves, layout)
    >>> fidelities.round(2).tolist()
    [1.0, 1.0, 1.0]
    """
    ansatz = ansatz_of(_checked_layout(layout))
    effort = checked_effort(effort)
    workers = checked_executor(executor)
    from pl_mpsprep._planning.encoding import check_suits, encoded  # numba is slow to load

    samples = checked_samples(vectors, ansatz.width, lambda row: check_suits(row, ansatz))
    rows = (_row(sample, ansatz.width) for sample in samples)
    start = ansatz.gates(layout.angles)
    return encoded(rows, start, effort, workers, len(samples), typical_loss_on(layout))


def decode(angles: Any, layout: Plan) -> Array:
    """Return the vectors that a layout prepares.

    Args:
        angles: (samples, angles), as from `encode`, or one row.
        layout: the plan that they were fitted on.

    Raises:
        ValueError: if the layout has heralds, or takes another number of angles.

    >>> layout = mp.plan(mp.states.ghz(2))
    >>> abs(mp.data.decode(layout.angles, layout)).round(3).tolist()
    [0.707, 0.0, 0.0, 0.707]
    """
    values = checked_angles(angles, _checked_layout(layout), batched=True)
    vectors = ansatz_of(layout).states(np.atleast_2d(values))
    is_batch = values.ndim == 2
    return vectors if is_batch else vectors[0]
