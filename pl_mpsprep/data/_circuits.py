"""A data set as circuits: one layout of CNOTs, and a row of angles for each sample."""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pl_mpsprep._interface.plan import Plan, ansatz_of, checked_angles, plan_of
from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._mps.value import MPS, frozen
from pl_mpsprep._planning.options import Options, checked_effort
from pl_mpsprep._workers import checked_executor
from pl_mpsprep.data._batches import checked_rows

_SAMPLE, _SAMPLE_ENTRIES = 512, 1 << 24


def _repeatable(vectors: Any) -> Any:
    """Return a batch that can be read twice: once to check it, and once for the work."""
    return list(vectors) if isinstance(vectors, Iterator) else vectors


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


def shared_plan(vectors: Any, *, executor: Executor | None = None, **options: Any) -> Plan:
    """Search for one layout of CNOTs that suits a whole set of vectors.

    The result is the plan of one typical sample, so its own `fidelity` is that sample's. Real
    vectors get a layout of RY rotations alone.

    Args:
        vectors: (samples, features), padded with zeros to a power of two and normalised.
        executor: searches in parallel. The layout is the same without it.
        **options: those of `plan`, with a budget. `min_fidelity` bounds the mean that `encode`
            reaches: exactly on up to 512 samples, and by two standard errors on more.
    """
    checked, vectors = Options.parse(options), _repeatable(vectors)
    if not checked.is_budgeted or checked.min_fidelity == 1 or checked.like:
        raise ValueError(
            "A shared layout is searched for under a budget. Give max_cnots, max_depth, noise or "
            "a min_fidelity below 1, and no like=."
        )
    if not checked.allows_fitted:
        raise ValueError(
            "A shared layout is fitted, so it takes no protocol, isometry or block_size."
        )
    facts = [(len(row), bool(row.imag.any())) for row in checked_rows(vectors)]
    if not facts:
        raise ValueError("The batch is empty; a layout needs at least one vector.")
    order = np.random.default_rng(0).permutation(len(facts)).tolist()
    # One complex vector among real ones must be seen, or the layout could not follow it.
    order[:0] = [index for index in order if facts[index][1]][:1]
    size = max(16, min(_SAMPLE, _SAMPLE_ENTRIES // facts[0][0]))
    chosen: dict[int, Any] = dict.fromkeys([*dict.fromkeys(order)][:size])
    chosen.update((k, row) for k, row in enumerate(checked_rows(vectors)) if k in chosen)
    from pl_mpsprep._planning.encoding import shared_layout  # numba is slow to load

    with one_thread():
        is_whole = len(chosen) == len(facts)
        row, gates = shared_layout(
            [*chosen.values()], is_whole, checked, checked_executor(executor)
        )
    return plan_of(gates, frozen(MPS.from_vector(row)), checked)


def encode(
    vectors: Any, layout: Plan, effort: float = 1, executor: Executor | None = None
) -> tuple[Array, Array]:
    """Fit each vector's angles on a layout. Return them, (samples, angles), and the fidelities.

    A sample's result depends on neither the others nor the workers. All samples are checked first,
    and then fitted in chunks of bounded memory.

    Args:
        vectors: (samples, features), padded with zeros to the layout's wires and normalised.
        layout: any plan without heralds; best, one from `shared_plan`.
        effort: a factor on the descents for each sample, which are two by default.
        executor: fits the chunks. Without one, a thread for each core does.

    >>> import numpy as np
    >>> import pl_mpsprep as mp
    >>> waves = np.cos(np.outer([1.0, 1.5, 2.0], np.arange(16)))
    >>> layout = mp.data.shared_plan(waves, max_cnots=6, effort=0.1)
    >>> angles, fidelities = mp.data.encode(waves, layout)
    >>> bool(fidelities.min() > 0.999), mp.data.decode(angles, layout).shape
    (True, (3, 16))
    """
    ansatz, vectors = ansatz_of(_checked_layout(layout)), _repeatable(vectors)
    settings = checked_effort(effort), checked_executor(executor)
    from pl_mpsprep._planning.encoding import check_suits, encoded

    rows = checked_rows(vectors, ansatz.width, lambda row: check_suits(row, ansatz))
    count = sum(1 for _ in rows)
    return encoded(
        checked_rows(vectors, ansatz.width), ansatz.gates(layout.angles), *settings, count
    )


def decode(angles: Any, layout: Plan) -> Array:
    """Return the vectors that a layout prepares at (samples, angles), or at one row of angles."""
    values = checked_angles(angles, _checked_layout(layout), batched=True)
    vectors = ansatz_of(layout).states(np.atleast_2d(values))
    return vectors if values.ndim == 2 else vectors[0]
