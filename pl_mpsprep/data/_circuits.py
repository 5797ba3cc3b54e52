"""A data set as circuits: one layout of CNOTs, and a row of angles for each sample."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from pl_mpsprep._interface.plan import Plan, ansatz_of, checked_angles, plan_of
from pl_mpsprep._linalg import Array, one_thread, padded, qubits
from pl_mpsprep._mps.features import each
from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._planning.options import Options, checked_effort
from pl_mpsprep._state.mps import MPS, frozen
from pl_mpsprep._types import PlanOptions, Workers
from pl_mpsprep._workers import checked_executor
from pl_mpsprep.data._states import as_vector

_SAMPLE, _SAMPLE_ENTRIES = 512, 1 << 24


def _checked_samples(
    batch: Any, width: int | None = None, check: Callable[[Array], object] = len
) -> list[Any]:
    """Return the vectors of a batch as they were given, which takes the least memory.

    All must be equally long, and fit `width` wires if given. `check` may refuse one too.
    """
    length = None

    def checked(sample: Any) -> Any:
        nonlocal length
        vector = as_numpy(numbers("The vector", as_vector(sample))).ravel()
        length = length or len(vector)
        if len(vector) != length:
            raise ValueError(f"It has {len(vector)} features, but the first has {length}.")
        if width and length > 1 << width:
            raise ValueError(f"It has {length} features, but {width} wires hold {1 << width}.")
        if not vector.any():
            raise ValueError("The vector has norm zero; give it a non-zero entry.")
        check(vector)
        return sample

    return list(each(batch, checked))


def _row(sample: Any, width: int | None = None) -> Array:
    """Return a vector in double precision, normalised, and padded to `width` or its own wires."""
    vector = as_numpy(numbers("The vector", sample)).ravel()
    size = 1 << (width or max(1, qubits(len(vector))))
    row = padded(vector / np.abs(vector).max(), [size])  # so that no square overflows
    return row / np.linalg.norm(row)


def _checked_layout(layout: Any) -> Plan:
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
    checked = Options.parse(options)
    if not checked.is_budgeted or checked.min_fidelity == 1 or checked.like:
        raise ValueError(
            "A shared layout is searched for under a budget. Give max_cnots, max_depth, noise or "
            "a min_fidelity below 1, and no like=."
        )
    if not checked.allows_fitted:
        raise ValueError(
            "A shared layout is fitted, so it takes no protocol, isometry or block_size."
        )
    is_complex: list[np.bool_] = []
    samples = _checked_samples(vectors, check=lambda row: is_complex.append(row.imag.any()))
    if not samples:
        raise ValueError("The batch is empty; a layout needs at least one vector.")
    order = np.random.default_rng(0).permutation(len(samples)).tolist()
    # One complex vector among real ones must be seen, or the layout could not follow it.
    order[:0] = [index for index in order if is_complex[index]][:1]
    size = max(16, min(_SAMPLE, _SAMPLE_ENTRIES // len(_row(samples[0]))))
    chosen = [_row(samples[index]) for index in [*dict.fromkeys(order)][:size]]
    from pl_mpsprep._planning.encoding import shared_layout  # numba is slow to load

    with one_thread():
        is_whole = len(chosen) == len(samples)
        row, gates = shared_layout(chosen, is_whole, checked, checked_executor(executor))
    return plan_of(gates, frozen(MPS.from_vector(row)), checked)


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
    settings = checked_effort(effort), checked_executor(executor)
    from pl_mpsprep._planning.encoding import check_suits, encoded

    samples = _checked_samples(vectors, ansatz.width, lambda row: check_suits(row, ansatz))
    rows = (_row(sample, ansatz.width) for sample in samples)
    return encoded(rows, ansatz.gates(layout.angles), *settings, len(samples))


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
    return vectors if values.ndim == 2 else vectors[0]
