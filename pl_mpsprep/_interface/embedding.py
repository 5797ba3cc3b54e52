"""From samples to what prepares them, for a layer and for the MPSEmbedding template.

Each sample is compressed and fitted once, by its content.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Unpack

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import eager
from pl_mpsprep._cache import once
from pl_mpsprep._circuit.branch import site_unitaries
from pl_mpsprep._circuit.budget import Cost, loss_of
from pl_mpsprep._interface.ansatz import MPSAnsatz, gate_counts
from pl_mpsprep._interface.plan import Plan, ansatz_of, planned, state_of
from pl_mpsprep._interface.template import MPSStatePrep, check_trainable, checked_wires
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import canonical
from pl_mpsprep._mps.features import check_norms, feature_rows, gathered, is_traced, loaded
from pl_mpsprep._mps.tensors import NEGLIGIBLE, as_numpy, is_trainable, noise_of
from pl_mpsprep._operators.internals import OwnOperation, Template, add_rule
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.options import Options
from pl_mpsprep._state.mps import MPS, frozen, thawed, truncation
from pl_mpsprep._types import EmbeddingOptions, Wires


@stored_as("Loading")
@dataclass(frozen=True)
class Loading:
    """How rows of features are compressed, and fitted under a budget or on the `layout` of like=.

    Each method also takes what the rows were `given` as, which tells their precision.
    """

    max_bond: int | None
    max_error: float | None
    options: Options
    layout: Plan | None = field(default=None, compare=False, repr=False)

    def chain(self, vector: Any) -> MPS:
        """Return the tensors of a compressed vector. Levels that `max_error` emptied stay out."""
        return MPS.from_vector(vector, self.max_bond, NEGLIGIBLE**2 if self.max_error else None)

    def _each(
        self, rows: torch.Tensor, given: Any, make: Callable[[Array], Sequence[Any]]
    ) -> list[Any]:
        """Return what `make` does of the compressed rows, which it gets only if they are new."""

        def made(places: list[int]) -> Sequence[Any]:
            return make(as_numpy(loaded(rows[places], self.max_bond, self.max_error, given)))

        kind = self, self.options.search, str(rows.dtype), noise_of(given)
        return once([row.tobytes() for row in as_numpy(rows)], kind, made)

    def vectors(self, rows: torch.Tensor, given: Any) -> torch.Tensor:
        """Return each row compressed and normalised, and under a budget as its gates make it."""
        if self.options.is_budgeted:
            return self.prepared(self.fits(rows, given))
        if rows.requires_grad:
            return loaded(rows, self.max_bond, self.max_error, given)
        return torch.from_numpy(
            np.stack(self._each(rows, given, lambda new: [*map(np.array, new)]))
        )

    def fits(self, rows: torch.Tensor, given: Any) -> list[Any]:
        """Return for each row its angles on the layout, or without one its plan."""
        if rows.requires_grad and torch.is_grad_enabled():
            check_trainable(self.options)
        if not self.layout:
            return self._each(rows, given, lambda new: [*map(self._plan, new)])
        if rows.shape[1] != 1 << self.layout.num_wires:
            raise ValueError(
                f"like= is a plan on {self.layout.num_wires} wires, but wires has "
                f"{rows.shape[1].bit_length() - 1}."
            )
        fits = np.stack(self._each(rows, given, partial(self._angles, self.layout)))
        self._check_limits(self.layout, fits[:, -1])
        return list(fits[:, :-1])

    def prepared(self, fits: Sequence[Any]) -> torch.Tensor:
        """Return the vector that each fit prepares."""
        if self.layout:
            return torch.from_numpy(ansatz_of(self.layout).states(np.stack(fits)))
        vectors = [thawed(state_of(plan)).to_vector(padded=True) for plan in fits]
        return torch.from_numpy(np.stack(vectors))

    def _plan(self, vector: Array) -> Plan:
        return planned(frozen(self.chain(vector)), self.options)

    def _angles(self, layout: Plan, vectors: Array) -> list[Array]:
        """Return each vector's angles, followed by their fidelity."""
        from pl_mpsprep._planning.encoding import encoded  # numba is slow to load

        like = ansatz_of(layout).gates(layout.angles)
        return [*map(np.append, *encoded(vectors, like, self.options.search.effort))]

    def _check_limits(self, layout: Plan, fidelities: Array) -> None:
        if not (limits := self.options.limits):
            return
        counted, worst = layout.resources(), int(fidelities.argmin())
        cost = Cost(loss_of(fidelities[worst]), counted.cnot_count, counted.cnot_depth)
        if not self.options.budget.allows(cost):
            raise ValueError(
                f"On the layout of like=, with {cost.cnots} CNOTs at depth {cost.depth}, sample "
                f"{worst} has fidelity {fidelities[worst]:.6g}. That misses {limits}; loosen it."
            )


@stored_as("Embedding")
@dataclass(frozen=True)
class Embedding:
    """How a vector becomes gates. Under a budget, `known` has the fit behind each of them."""

    loading: Loading
    known: dict[bytes, Any] = field(compare=False, repr=False, default_factory=dict)

    def vectors(self, rows: torch.Tensor, given: Any) -> torch.Tensor:
        """Return the complex vectors that some rows become."""
        if not self.loading.options.is_budgeted:
            return self.loading.vectors(rows, given).to(torch.complex128)
        fits = self.loading.fits(rows, given)
        vectors = self.loading.prepared(fits).to(torch.complex128)
        self.known.update(zip((vector.tobytes() for vector in as_numpy(vectors)), fits))
        return vectors

    def fits(self, state: Any) -> list[Any]:
        """Invert `vectors`. A vector that a transform has put in their place is fitted anew."""
        keys = [np.array(row, complex).tobytes() for row in np.atleast_2d(as_numpy(state))]
        if all(key in self.known for key in keys):
            return [self.known[key] for key in keys]
        return self.loading.fits(feature_rows("features", state, None), state)


@stored_as("MPSEmbedding")
class MPSEmbedding(Template, qml.StatePrep):
    r"""Load features as the amplitudes of a state, compressed to a matrix product state.

    It stands where `qml.AmplitudeEmbedding` does. The features are padded with zeros to fill the
    wires, and normalised:

    .. math:: |x\rangle \propto \sum_k \tilde x_k |k\rangle ,

    where :math:`\tilde x` is what `MPS.from_vector` makes of them. Simulators start from that
    vector, and lowering gives the gates of `MPSStatePrep`. Gradients reach torch features.

    Under a budget it is what the fitted circuit prepares, and each sample is fitted only once. With
    `like=`, all share that plan's CNOTs, so a batch lowers to one broadcast `MPSAnsatz`.

    Args:
        features: a vector, or any batch of them that `data.encode` takes.
        wires: the wires, the first the most significant.
        max_bond, max_error: the limits of the compression, as in `MPS.from_vector`.
        **options: the options of `mp.plan`; and `pad_with` and `normalize=True`, as in PennyLane.

    Raises:
        ValueError: if a sample is zero, masked, not finite or too long for the wires.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def circuit(features):
    ...     mp.MPSEmbedding(features, wires=range(3), max_bond=2)
    ...     return qml.expval(qml.Z(0))
    >>> circuit(np.array([[1, 0, 0, 0, 1], [3, 0, 0, 0, 4]])).round(2).tolist()
    [0.0, -0.28]
    """

    resource_keys = frozenset({"counts"})

    @eager
    def __init__(
        self,
        features: Any,
        wires: Wires,
        max_bond: int | None = None,
        max_error: float | None = None,
        **options: Unpack[EmbeddingOptions],
    ) -> None:
        features = gathered("features", features)
        if is_traced(features):
            raise ValueError(
                "MPSEmbedding needs the values of its features, which are traced by autograd or "
                "JAX. To train them, use a torch tensor. Or fit angles to them beforehand by "
                "pl_mpsprep.data.encode, and load those by MPSAnsatz, which works under jax.jit."
            )
        options.pop("normalize", None)  # a state is always normalised
        pad_with, width = options.pop("pad_with", None), len(wires := checked_wires(wires))
        loading = Loading(
            *truncation(max_bond, max_error), Options.parse(options), options.get("like")
        )
        rows = feature_rows("features", features, width, 0 if pad_with is None else pad_with)
        if np.ndim(features) > 2:
            raise ValueError("features takes one axis for the batch at most; flatten the others.")
        check_norms("features", rows)
        vectors = (recipe := Embedding(loading)).vectors(rows, features)
        state = vectors if np.ndim(features) == 2 else vectors[0]
        data = state if isinstance(features, torch.Tensor) else as_numpy(state)
        self._set_up([data], wires, recipe)

    def _set_up(self, data: Sequence[Any], wires: Any, recipe: Embedding) -> None:
        super().__init__(*data, wires=wires)
        self._hyperparameters = {"recipe": recipe}

    @property
    def resource_params(self) -> dict[str, Any]:
        layout = self.hyperparameters["recipe"].loading.layout
        return {"counts": layout and gate_counts(layout)}

    @staticmethod
    @eager
    def compute_decomposition(state: Any, wires: Any, recipe: Embedding) -> list[Operator]:
        """Return the gates, or for a batch with no layout, matrices that simulators apply."""
        loading, is_batch = recipe.loading, np.ndim(state) == 2
        if loading.layout:
            angles = np.stack(recipe.fits(state))
            return [MPSAnsatz(angles if is_batch else angles[0], loading.layout, wires)]
        if is_batch:
            return list(_batch_operators(state, wires, loading))
        if loading.options.is_budgeted:
            return [MPSStatePrep(recipe.fits(state)[0], wires)]
        return [MPSStatePrep(loading.chain(state), wires, **loading.options.keywords())]

    @property
    def _splits(self) -> bool:
        """Whether this is a batch whose samples each have their own gates."""
        return bool(self.batch_size) and not self.hyperparameters["recipe"].loading.layout


@stored_as("BatchStep")
class _ForSimulators(OwnOperation, qml.QubitUnitary):
    """A step of a batch's staircase, which has no gates since each sample's are different."""

    def __init__(self, matrices: Any, wires: Any, **_: Any) -> None:
        super().__init__(matrices, wires=wires)
        self.name = "QubitUnitary"

    def decomposition(self) -> list[Operator]:
        raise ValueError(
            "Each sample of an MPSEmbedding has its own gates. Lower a batch by pl_mpsprep.lower, "
            "apply qml.transforms.broadcast_expand first, or give them one layout by like=."
        )


def _batch_operators(states: Any, wires: Sequence[Any], loading: Loading) -> Iterator[Operator]:
    if is_trainable(states) and torch.is_grad_enabled():
        raise ValueError(
            "A batch of trainable features has a gradient only if MPSEmbedding is the first gate, "
            "on lightning.qubit or with backprop. Use MPSLayer, or apply "
            "qml.transforms.broadcast_expand to the QNode."
        )
    chains = [canonical(frozen(loading.chain(state)).sites).tensors for state in as_numpy(states)]
    yield from (qml.Identity(wire) for wire in wires)  # which fixes their order on a device
    for matrices, on in site_unitaries(chains):
        yield _ForSimulators(matrices, [wires[k] for k in on])


def _resources(counts: tuple[int, ...] | None) -> dict[Any, int]:
    if counts is None:
        return {qml.resource_rep(MPSStatePrep, template=True): 1}
    return {qml.resource_rep(MPSAnsatz, counts=counts): 1}


add_rule(MPSEmbedding, _resources)
qml.ops.functions.bind_new_parameters.register(
    MPSEmbedding, lambda operator, data: MPSEmbedding._unflatten(data, operator._flatten()[1])
)
