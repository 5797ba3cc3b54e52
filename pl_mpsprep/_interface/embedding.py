"""The MPSEmbedding template."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import eager
from pl_mpsprep._circuit.branch import staircase
from pl_mpsprep._interface.plan import Plan, remembered, state_of
from pl_mpsprep._interface.template import MPSStatePrep, check_trainable, checked_wires
from pl_mpsprep._mps.canonical import canonical
from pl_mpsprep._mps.features import check_norms, feature_rows, loaded
from pl_mpsprep._mps.tensors import NEGLIGIBLE, as_numpy, is_trainable
from pl_mpsprep._mps.value import MPS, frozen, thawed, truncation
from pl_mpsprep._planning.options import Options


@dataclass(frozen=True)
class Loading:
    """How a compressed vector becomes gates. Under a budget, `plans` has each vector's own."""

    max_bond: int | None
    max_error: float | None
    options: Options
    plans: dict[bytes, Plan] = field(compare=False, repr=False, default_factory=dict)


class MPSEmbedding(qml.StatePrep):
    r"""Load features as the amplitudes of a state, compressed to a matrix product state.

    It stands where `qml.AmplitudeEmbedding` does. The features are padded with zeros to fill the
    wires, and normalised:

    .. math:: |x\rangle \propto \sum_k \tilde x_k |k\rangle ,

    where :math:`\tilde x` is what `MPS.from_vector` makes of them. Simulators start from that
    vector, and lowering gives the gates of `MPSStatePrep`. Gradients reach torch features.

    Args:
        features: a vector, or a batch of them along the first axis.
        wires: the wires, the first the most significant.
        max_bond, max_error: the limits of the compression, as in `MPS.from_vector`.
        **options: the options of `plan`; and `pad_with` and `normalize=True`, as in PennyLane.

    >>> import numpy as np
    >>> import pennylane as qml
    >>> import pl_mpsprep as mp
    >>> @qml.qnode(qml.device("default.qubit"))
    ... def circuit(features):
    ...     mp.MPSEmbedding(features, wires=range(3), max_bond=2)
    ...     return qml.expval(qml.Z(0))
    >>> circuit(np.array([[1, 0, 0, 0, 1], [3, 0, 0, 0, 4]])).round(2).tolist()
    [0.0, -0.28]
    """

    resource_keys = frozenset({"embedding"})
    grad_method = None

    @eager
    def __init__(
        self,
        features: Any,
        wires: Any,
        max_bond: int | None = None,
        max_error: float | None = None,
        **options: Any,
    ) -> None:
        if _is_traced(features):
            raise ValueError(
                "MPSEmbedding needs the values of its features, which JAX hides as it traces. "
                "Fit angles to them beforehand by pl_mpsprep.data.encode, and load those by "
                "MPSAnsatz, which works under jax.jit."
            )
        options.pop("normalize", None)  # a state is always normalised
        pad_with, wires = options.pop("pad_with", None), checked_wires(wires)
        recipe = Loading(*truncation(max_bond, max_error), Options.parse(options))
        rows = feature_rows("features", features, len(wires), 0 if pad_with is None else pad_with)
        if np.ndim(features) > 2:
            raise ValueError("features takes one axis for the batch at most; flatten the others.")
        check_norms("features", rows)
        vectors = loaded(rows, max_bond, max_error, features).to(torch.complex128)
        if recipe.options.is_budgeted:
            vectors = torch.stack([_within_budget(vector, recipe) for vector in vectors])
        state = vectors if np.ndim(features) == 2 else vectors[0]
        self._set_up(
            state if isinstance(features, torch.Tensor) else as_numpy(state), wires, recipe
        )

    def _set_up(self, state: Any, wires: Any, recipe: Loading) -> None:
        super().__init__(state, wires=wires)
        self._hyperparameters = {"recipe": recipe}

    @property
    def resource_params(self) -> dict[str, bool]:
        return {"embedding": True}

    @staticmethod
    @eager
    def compute_decomposition(state: Any, wires: Any, recipe: Loading) -> list[Operator]:
        """Return the preparation of one sample, or matrices that simulators apply to a batch."""
        if np.ndim(state) == 2:
            return list(_batch_staircase(state, wires, recipe))
        if plan := recipe.plans.get(as_numpy(state).tobytes()):
            return [MPSStatePrep(plan, wires)]
        return [MPSStatePrep(_chain(state, recipe), wires, **vars(recipe.options))]

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or "MPSEmbedding"

    def _flatten(self) -> tuple[Any, Any]:
        return self.data, (self.wires, self.hyperparameters["recipe"])

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> "MPSEmbedding":
        operator = cls.__new__(cls)
        operator._set_up(*data, *metadata)
        return operator


def _is_traced(features: Any) -> bool:
    if isinstance(features, list | tuple):
        return any(map(_is_traced, features))
    return "Tracer" in type(features).__name__


def _chain(state: Any, recipe: Loading) -> MPS:
    """Return the tensors of a compressed vector. Levels that `max_error` emptied stay out."""
    return MPS.from_vector(state, recipe.max_bond, NEGLIGIBLE**2 if recipe.max_error else None)


def _within_budget(vector: torch.Tensor, recipe: Loading) -> torch.Tensor:
    if vector.requires_grad:
        check_trainable(recipe.options)
    plan = remembered(frozen(_chain(vector, recipe)), recipe.options)
    prepared = np.array(thawed(state_of(plan)).to_vector(padded=True), complex)
    recipe.plans[prepared.tobytes()] = plan
    return torch.from_numpy(prepared)


class _ForSimulators(qml.QubitUnitary):
    """A step of a batch's staircase, which has no gates since each sample's are different."""

    def __init__(self, matrices: Any, wires: Any, **_: Any) -> None:
        super().__init__(matrices, wires=wires)
        self.name = "QubitUnitary"

    def decomposition(self) -> list[Operator]:
        raise ValueError(
            "Each sample of an MPSEmbedding has its own gates. Lower a batch by pl_mpsprep.lower, "
            "or apply qml.transforms.broadcast_expand first."
        )


def _batch_staircase(states: Any, wires: Sequence[Any], recipe: Loading) -> Iterator[Operator]:
    if is_trainable(states) and torch.is_grad_enabled():
        raise ValueError(
            "A batch of trainable features has a gradient only if MPSEmbedding is the first gate, "
            "on lightning.qubit or with backprop. Use MPSLayer, or apply "
            "qml.transforms.broadcast_expand to the QNode."
        )
    chains = [canonical(frozen(_chain(state, recipe)).sites).tensors for state in as_numpy(states)]
    yield from (qml.Identity(wire) for wire in wires)  # which fixes their order on a device
    for matrices, on in staircase(chains):
        yield _ForSimulators(matrices, [wires[k] for k in on])


@qml.register_resources({qml.resource_rep(MPSStatePrep, template=True): 1}, exact=False)
def _embedding_rule(state: Any, wires: Any, recipe: Loading) -> None:
    MPSEmbedding.compute_decomposition(state, wires, recipe)


qml.add_decomps(MPSEmbedding, _embedding_rule)
qml.ops.functions.bind_new_parameters.register(
    MPSEmbedding, lambda operator, data: MPSEmbedding._unflatten(data, operator._flatten()[1])
)
