"""From samples to what prepares them, for a layer and for the MPSEmbedding template.

A *sample* is one row of features. Under a budget it gets a *fit*: its own plan, or with `like=` its
angles on that plan's layout. Each sample is compressed and fitted once, and cached by its content.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Unpack

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import eager
from pl_mpsprep._cache import fingerprint, once
from pl_mpsprep._checks import warn_of_tensor_wires
from pl_mpsprep._circuit.branch import site_unitaries
from pl_mpsprep._circuit.budget import Cost, loss_of
from pl_mpsprep._gradients import InexactGradient, state_staircase, vector_staircase
from pl_mpsprep._interface.ansatz import MPSAnsatz, gate_counts
from pl_mpsprep._interface.plan import Plan, ansatz_of, planned, state_of, typical_loss_on
from pl_mpsprep._interface.template import (
    MPSStatePrep,
    check_trainable,
    checked_wires,
    staircase_stages,
)
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import canonical
from pl_mpsprep._mps.features import check_norms, feature_rows, gathered, is_traced, loaded
from pl_mpsprep._mps.tensors import NEGLIGIBLE, as_numpy, as_torch, is_trainable, noise_of
from pl_mpsprep._operators.internals import OwnOperation, Template, add_rule
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.options import Options
from pl_mpsprep._state.mps import MPS, cell_of, frozen, thawed, trains, truncation
from pl_mpsprep._types import EmbeddingOptions, Wires

_MAX_VECTOR_WIRES = 10  # for `vector_staircase`, whose 2,047 rotations take seconds to decompose


@stored_as("Loading")
@dataclass(frozen=True)
class Loading:
    """How rows of features are compressed, and fitted under a budget or on the `layout` of like=.

    Methods take `rows`, of shape (sample, amplitude) and padded already. They also take `given`,
    the features as the user gave them, of which only the precision counts.

    Attributes:
        max_bond, max_error: the limits of the compression.
        layout: the plan of `like=`, or None.
    """

    max_bond: int | None
    max_error: float | None
    options: Options
    layout: Plan | None = field(default=None, compare=False, repr=False)

    def mps_of(self, vector: Any) -> MPS:
        """Return the MPS of a vector that is compressed already.

        It must not be cut by `max_error` again. Only the levels that this has emptied are dropped.
        """
        negligible_error = NEGLIGIBLE**2 if self.max_error else None
        return MPS.from_vector(vector, self.max_bond, negligible_error)

    def vectors(self, rows: torch.Tensor, given: Any) -> torch.Tensor:
        """Return each row compressed and normalised, and under a budget as its gates make it."""
        if self.options.is_budgeted:
            return self.prepared(self.fits(rows, given))
        if rows.requires_grad:  # a cached vector would have no gradient
            return loaded(rows, self.max_bond, self.max_error, given)
        vectors = self._once_per_row(rows, given, _separate_copies)
        return torch.from_numpy(np.stack(vectors))

    def fits(self, rows: torch.Tensor, given: Any) -> list[Any]:
        """Return for each row its angles on the layout, or without one its plan.

        ValueError is raised if the rows need a gradient, are not as wide as the layout, or miss the
        budget on it.
        """
        if rows.requires_grad and torch.is_grad_enabled():
            check_trainable(self.options)
        if not self.layout:
            return self._once_per_row(rows, given, self._plans)
        amplitudes = rows.shape[1]
        if amplitudes != 2**self.layout.num_wires:
            raise ValueError(
                f"like= is a plan on {self.layout.num_wires} wires, but wires has "
                f"{int(math.log2(amplitudes))}."
            )
        refit = partial(self._angles_then_fidelity, self.layout)
        table = np.stack(self._once_per_row(rows, given, refit))
        angles = table[:, :-1]
        fidelities = table[:, -1]
        self._check_limits(self.layout, fidelities)
        return list(angles)

    def prepared(self, fits: Sequence[Any]) -> torch.Tensor:
        """Return the vector that each of the results of `fits` prepares, as (sample, amplitude)."""
        if self.layout:
            return torch.from_numpy(ansatz_of(self.layout).states(np.stack(fits)))
        vectors = [thawed(state_of(plan)).to_vector(padded=True) for plan in fits]
        return torch.from_numpy(np.stack(vectors))

    def _once_per_row(
        self, rows: torch.Tensor, given: Any, make: Callable[[Array], Sequence[Any]]
    ) -> list[Any]:
        """Return a result for each row, from the cache if it is there.

        The other rows are compressed, and handed together to `make`, which returns their results.
        """

        def make_new(places: list[int]) -> Sequence[Any]:
            compressed = loaded(rows[places], self.max_bond, self.max_error, given)
            return make(as_numpy(compressed))

        contents = [row.tobytes() for row in as_numpy(rows)]
        settings = (self, self.options.search, str(rows.dtype), noise_of(given))
        return once(contents, settings, make_new)

    def _plans(self, vectors: Array) -> list[Plan]:
        """Return a new plan for each compressed vector."""
        return [planned(frozen(self.mps_of(vector)), self.options) for vector in vectors]

    def _angles_then_fidelity(self, layout: Plan, vectors: Array) -> list[Array]:
        """Return one array for each vector: its angles on the layout, and last their fidelity."""
        from pl_mpsprep._planning.encoding import encoded  # numba is slow to load

        start = ansatz_of(layout).gates(layout.angles)
        effort = self.options.search.effort
        angles, fidelities = encoded(vectors, start, effort, typical_loss=typical_loss_on(layout))
        return [np.append(row, fidelity) for row, fidelity in zip(angles, fidelities)]

    def _check_limits(self, layout: Plan, fidelities: Array) -> None:
        """Raise if the layout's cost, or the fidelity of the worst sample, misses the budget."""
        limits = self.options.limits
        if not limits:
            return
        counted = layout.resources()
        worst = int(fidelities.argmin())
        cost = Cost(loss_of(fidelities[worst]), counted.cnot_count, counted.cnot_depth)
        if not self.options.budget.allows(cost):
            raise ValueError(
                f"On the layout of like=, with {cost.cnots} CNOTs at depth {cost.depth}, sample "
                f"{worst} has fidelity {fidelities[worst]:.6g}. That misses {limits}; loosen it."
            )


def _separate_copies(vectors: Array) -> list[Array]:
    """Return a copy of each row, so that one in the cache does not keep its whole batch alive."""
    return [np.array(vector) for vector in vectors]


@stored_as("Embedding")
@dataclass(frozen=True)
class Embedding:
    """How features become the vectors that an `MPSEmbedding` holds, and those become gates.

    Attributes:
        known: under a budget, the fit that prepares each vector, by that vector's bytes.
    """

    loading: Loading
    known: dict[bytes, Any] = field(compare=False, repr=False, default_factory=dict)

    def vectors(self, rows: torch.Tensor, given: Any) -> torch.Tensor:
        """Return each row as the complex, normalised vector that its gates prepare.

        Under a budget, this also enters the fit behind each vector in `known`.
        """
        if not self.loading.options.is_budgeted:
            return self.loading.vectors(rows, given).to(torch.complex128)
        fits = self.loading.fits(rows, given)
        vectors = self.loading.prepared(fits).to(torch.complex128)
        for vector, fit in zip(as_numpy(vectors), fits):
            self.known[vector.tobytes()] = fit
        return vectors

    def fits(self, state: Any) -> list[Any]:
        """Return the fit behind each vector of a state, which is one vector or a batch of them.

        If a transform has put other vectors in place of those of `vectors`, they are fitted anew.
        """
        vectors = np.atleast_2d(as_numpy(state))
        keys = [np.array(vector, complex).tobytes() for vector in vectors]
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
    Under backprop they are exact at every point. Other methods, such as lightning's, differentiate
    gates, and above 10 wires refuse features of low rank, as padded ones are.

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
        pad_with = options.pop("pad_with", None)
        if pad_with is None:
            pad_with = 0
        labels = checked_wires(wires)
        warn_of_tensor_wires(labels)
        max_bond, max_error = truncation(max_bond, max_error)
        loading = Loading(max_bond, max_error, Options.parse(options), layout=options.get("like"))

        rows = feature_rows("features", features, len(labels), pad_with)
        if np.ndim(features) > 2:
            raise ValueError("features takes one axis for the batch at most; flatten the others.")
        check_norms("features", rows)

        recipe = Embedding(loading)
        state: torch.Tensor | Array = recipe.vectors(rows, features)
        is_batch = np.ndim(features) == 2
        if not is_batch:
            state = state[0]
        if not isinstance(features, torch.Tensor):
            state = as_numpy(state)
        self._set_up([state], labels, recipe)

    def _set_up(self, data: Sequence[Any], wires: Any, recipe: Embedding) -> None:
        """Finish the construction. The one entry of `data` is the vector, or a batch of them."""
        super().__init__(*data, wires=wires)
        self._hyperparameters = {"recipe": recipe}

    @property
    def resource_params(self) -> dict[str, Any]:
        layout = self.hyperparameters["recipe"].loading.layout
        if not layout:
            return {"counts": None}
        return {"counts": gate_counts(layout)}

    @staticmethod
    @eager
    def compute_decomposition(state: Any, wires: Any, recipe: Embedding) -> list[Operator]:
        """Return the gates, or for a batch with no layout, matrices that simulators apply."""
        loading = recipe.loading
        is_batch = np.ndim(state) == 2
        if loading.layout:
            angles = np.stack(recipe.fits(state))
            if not is_batch:
                angles = angles[0]
            return [MPSAnsatz(angles, loading.layout, wires)]
        if is_batch:
            return _batch_staircase(state, wires, loading)
        if loading.options.is_budgeted:
            (plan,) = recipe.fits(state)
            return [MPSStatePrep(plan, wires)]
        mps = loading.mps_of(state)
        if trains(mps) and loading.options.allows_sequential and not _has_staircase(mps):
            return _vector_stages(state, mps, wires, loading.options)
        return [MPSStatePrep(mps, wires, **loading.options.keywords())]

    @property
    def _has_gates_per_sample(self) -> bool:
        """Whether this is a batch whose samples each have their own gates, and share no layout."""
        return bool(self.batch_size) and not self.hyperparameters["recipe"].loading.layout


def _has_staircase(mps: MPS) -> bool:
    """Tell whether `MPSStatePrep` has an exact gradient for the tensors of a trainable vector."""
    try:
        state_staircase([as_torch(tensor) for tensor in cell_of(mps)], len(mps))
    except InexactGradient:
        return False
    return True


def _vector_stages(vector: torch.Tensor, mps: MPS, wires: Any, options: Options) -> list[Operator]:
    """Return the stages of `vector_staircase`, for a trainable vector and its MPS.

    Its gates have an exact gradient at any rank. Above `_MAX_VECTOR_WIRES`, ValueError is raised.
    """
    if len(wires) > _MAX_VECTOR_WIRES:
        raise ValueError(
            "This device and method differentiate the gates of an MPSEmbedding. Above "
            f"{_MAX_VECTOR_WIRES} wires that needs features that fill every bond, as padded ones "
            "may not, and a max_bond of at most 32. MPSLayer on lightning.qubit or default.qubit "
            "is exact at every point, and so is a QNode on default.qubit with backprop."
        )
    tensors = frozen(mps)
    steps = vector_staircase(vector, tensors.sites)
    identity = fingerprint(("vector", tensors.digest, options))
    return staircase_stages(steps, options, identity, wires)


@stored_as("BatchStep")
class _BatchStep(OwnOperation, qml.QubitUnitary):
    """One step of a staircase, with a matrix for each sample. Only simulators can run it.

    It cannot be lowered, since each sample's gates are different.
    """

    def __init__(self, matrices: Any, wires: Any, **_: Any) -> None:
        super().__init__(matrices, wires=wires)
        self.name = "QubitUnitary"

    def decomposition(self) -> list[Operator]:
        """Raise ValueError, since the samples share no gates."""
        raise ValueError(
            "Each sample of an MPSEmbedding has its own gates. Lower a batch by pl_mpsprep.lower, "
            "apply qml.transforms.broadcast_expand first, or give them one layout by like=."
        )


def _batch_staircase(states: Any, wires: Sequence[Any], loading: Loading) -> list[Operator]:
    """Return broadcast matrices that prepare compressed states, given as (sample, amplitude).

    ValueError is raised if the states need a gradient.
    """
    if is_trainable(states) and torch.is_grad_enabled():
        raise ValueError(
            "A batch of trainable features has a gradient only if MPSEmbedding is the first gate, "
            "on lightning.qubit or with backprop. Use MPSLayer, or apply "
            "qml.transforms.broadcast_expand to the QNode."
        )
    chains = []
    for state in as_numpy(states):
        sites = frozen(loading.mps_of(state)).sites
        chains.append(canonical(sites).tensors)
    # A device without wires of its own orders them by first use.
    result = [qml.Identity(wire) for wire in wires]
    for matrices, places in site_unitaries(chains):
        result.append(_BatchStep(matrices, [wires[k] for k in places]))
    return result


def _resources(counts: tuple[int, ...] | None) -> dict[Any, int]:
    """Name the operator that this decomposes into, given its layout's `gate_counts` or None."""
    if counts is None:
        return {qml.resource_rep(MPSStatePrep, template=True): 1}
    return {qml.resource_rep(MPSAnsatz, counts=counts): 1}


def _with_state(operator: MPSEmbedding, data: Sequence[Any]) -> Operator:
    """Return an embedding with the same wires and settings that holds other vectors."""
    _, metadata = operator._flatten()
    return MPSEmbedding._unflatten(data, metadata)


add_rule(MPSEmbedding, _resources)
qml.ops.functions.bind_new_parameters.register(MPSEmbedding, _with_state)
