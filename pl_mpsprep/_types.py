"""The types of public arguments, for editors. The checks at run time do not depend on them."""

from collections.abc import Hashable, Iterable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypedDict

import numpy as np
from typing_extensions import TypeAliasType

if TYPE_CHECKING:
    from distributed import Client
    from pennylane import devices, measurements, operation
    from rustworkx import PyDiGraph, PyGraph

    from pl_mpsprep import MPS, Noise, Plan


class _Foreign(Protocol):
    """What the states of quimb, TeNPy, pyblock3 and Qiskit have in common."""

    def copy(self) -> Any: ...


# These keep their names in help() and in the reference. docs/api.md says what each may be.
State = TypeAliasType("State", "MPS | Iterable[Any] | _Foreign")
Wires = TypeAliasType("Wires", Iterable[Hashable] | Hashable)
Observables = TypeAliasType(
    "Observables", "operation.Operator | measurements.ProbabilityMP | list[Any] | tuple[Any, ...]"
)
Device = TypeAliasType("Device", "str | devices.Device | devices.LegacyDevice")
Graph = TypeAliasType("Graph", "Iterable[Any] | PyGraph | PyDiGraph")
Workers = TypeAliasType("Workers", "Executor | Client")

Labels = tuple[Hashable, ...]
"""The label of each wire, in order."""

Isometry = Literal["seq", "tree", "seq_aa", "ren_aa"]
QPDIsometry = Literal["auto", "seq", "tree", "bell"]
Method = Literal["auto", "circuits", "contraction"]
Order = Literal["interleaved", "row_major"]
Encoding = Literal["amplitude", "frqi"]


class LayerOptions(TypedDict, total=False):
    """The options of `pl_mpsprep.plan` but for the seed, since a layer's own fixes its shots."""

    min_fidelity: float | None
    objective: Literal["depth", "cnots"]
    max_cnots: int | np.integer | None
    max_depth: int | np.integer | None
    connectivity: Literal["all", "line", "ring"] | Graph
    noise: "Noise | None"
    effort: float
    like: "Plan | None"
    guess: Any
    protocol: Literal["auto", "sequential", "all_at_once", "split", "amplified", "approximate"]
    isometry: Literal["auto", Isometry]
    block_size: int | np.integer | Iterable[int] | None
    min_success: float | None
    synthesis: Literal["auto", "fitted", "analytic"]
    error: float | None
    split_size: int | np.integer | None
    amplify_splits: bool


class PlanOptions(LayerOptions, total=False):
    """See `pl_mpsprep.plan`."""

    seed: int | np.integer


class EmbeddingOptions(PlanOptions, total=False):
    """See `pl_mpsprep.MPSEmbedding`."""

    pad_with: Any
    normalize: bool


class QPDSettings(TypedDict, total=False):
    """See `pl_mpsprep.qpd.expval`."""

    samples: int | None
    precision: float | None
    block_size: int | Sequence[int] | None
    isometry: QPDIsometry
    max_overhead: float | None
    heavy: float
    wires: Wires | None
    device: Device
    shots: int | None
    executor: Workers | None
    method: Method
