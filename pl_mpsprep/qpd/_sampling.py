"""Step 1: choose the circuits and their weights. Nothing runs here."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import between, one_of, whole
from pl_mpsprep._circuit.resources import count
from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._interface.template import MPSStatePrep, checked_wires
from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.value import MPS, as_mps, cell_of, frozen, trains
from pl_mpsprep._planning.blocks.layout import requested_sizes
from pl_mpsprep._planning.options import checked_block_size
from pl_mpsprep._training.execution import Job
from pl_mpsprep._training.gates import elementary, recorded
from pl_mpsprep._training.observables import expectation, sentences
from pl_mpsprep.qpd._circuits import Circuits, Key
from pl_mpsprep.qpd._scheme import DEFAULT_MAX_OVERHEAD, Request, Scheme, scheme_for
from pl_mpsprep.qpd._weights import Weights

DEFAULT_SAMPLES = 1000
MAX_SAMPLES = 10**7
_HOPELESS = 1e6
_MAX_FOLDED_FLAGS = 10
_IDENTITY = PauliWord({})


class Ledger(NamedTuple):
    """For each term: its circuit (-1 if it needs none), weight, share and number of draws."""

    circuits: Array
    weights: torch.Tensor
    shares: Array
    draws: Array


class _Draft(NamedTuple):
    """Circuits that differ only in their heads, on wires numbered as in `labels`."""

    heads: list[list[Operator]]
    tail: list[Operator]
    labels: list[Hashable]
    flags: list[int]
    ledger: Ledger
    differentiated: list[bool]
    norms: list[float]
    depth: Callable[[], int]


@dataclass(frozen=True, eq=False)
class Samples:
    """The distinct circuits of an estimate, and what `combine` needs to weight them.

    Attributes:
        blocks: the sites in each block.
        overhead: (Π‖γ‖₁ / ‖ψ‖²)², the factor by which plain sampling raises the variance.
        wires: the label of each wire of the circuits, which number their wires from 0. Wires
            that cannot affect the result are left out.
    """

    blocks: tuple[int, ...] = field(repr=False)
    overhead: float
    wires: tuple[Hashable, ...] = field(repr=False)
    _jobs: list[Job] = field(repr=False)
    _draft: _Draft = field(repr=False)
    _angles: torch.Tensor = field(repr=False)
    _constants: list[float] = field(repr=False)
    _single: bool = field(repr=False)
    _samples: int = field(repr=False)

    @property
    def circuits(self) -> list[qml.tape.QuantumScript]:
        """The circuits. A projection keeps its loss of norm, and lowers to a measurement."""
        measurements = [expectation(one, 0) for job in self._jobs[:1] for one in job.observables]
        return [qml.tape.QuantumScript(job.operators, measurements) for job in self._jobs]

    def cnot_depth(self) -> int:
        """Return the CNOT depth of the preparation in these circuits, from compiled gates."""
        return self._draft.depth()

    def __len__(self) -> int:
        return len(self._jobs)


@eager
def sample(
    mps: Any,
    observable: Any,
    *,
    circuit: Callable[[], Any] | None = None,
    samples: int = DEFAULT_SAMPLES,
    block_size: int | Sequence[int] | None = None,
    isometry: str = "seq",
    max_overhead: float | None = None,
    heavy: float = 0.005,
    wires: Sequence[Hashable] | None = None,
    seed: Any = None,
) -> Samples:
    """Choose the circuits of an estimate. See `expval` for the arguments."""
    state, (observables, single) = as_mps(mps), sentences(observable)
    samples, heavy = whole("samples", samples, 2), between("heavy", heavy, 0, 1)
    one_of("isometry", isometry, ("seq", "tree", "bell"))
    if isometry == "tree" and trains(state):
        raise ValueError("isometry='tree' has no gradient for the tensors; use 'seq' or 'bell'.")
    gates = recorded(circuit)
    # Only the touched wires are looked up, since a chain may have a million.
    own = range(state.num_wires) if wires is None else checked_wires(wires, state.num_wires).labels
    touched = dict.fromkeys(wire for one in (*observables, *gates) for wire in one.wires)
    index = {label: own.index(label) for label in touched if _among(label, own)}
    observed = tuple(sorted(index.values())) or (0,)

    tensors = frozen(state)
    if trains(state) and len(cell_of(state)) > len(tensors.cell):
        # Tensors that happen to be equal still have separate gradients.
        tensors = replace(tensors, cell=tensors.sites)
    limit = (
        DEFAULT_MAX_OVERHEAD if max_overhead is None else between("max_overhead", max_overhead, 1)
    )
    request = Request(
        tensors.digest, observed, isometry, checked_block_size(block_size), limit, tensors
    )
    size, scheme = scheme_for(request)
    with unrecorded(), one_thread():
        if scheme is None:
            draft = _coherent(state)
        else:
            weights = Weights(scheme, cell_of(state) if trains(state) else None)
            complete = weights.product.takes_all(min(samples, MAX_SAMPLES), heavy)
            if not complete and scheme.overhead > (max_overhead or _HOPELESS):
                raise _hopeless(request, scheme)
            if not complete and samples > MAX_SAMPLES:
                raise ValueError(
                    f"This takes {samples:.3g} samples, above the limit of {MAX_SAMPLES:,}. Use a "
                    "larger block_size, fewer samples or a looser precision."
                )
            draft = _sampled(scheme, weights, observed, samples, heavy, seed, trains(state))

        labels = [own[one] if isinstance(one, int) else one for one in draft.labels]
        labels += [label for label in touched if label not in index]
        position = {label: k for k, label in enumerate(labels)}
        tail = elementary([*draft.tail, *(gate.map_wires(position) for gate in gates)])
    constants = [one.pop(_IDENTITY, 0.0) for one in observables]
    measured = [_flagged(one.map_wires(position), draft.flags) for one in observables]
    jobs = []
    for head, differentiated in zip(draft.heads, draft.differentiated):
        trainable = [len(head) + k for k in tail.positions if differentiated]
        jobs.append(Job([*head, *tail.operators], measured, len(labels), trainable))
    blocks = tuple((scheme.layout.sizes if scheme else requested_sizes(size, len(state))).tolist())
    overhead = scheme.overhead if scheme else 1.0
    return Samples(
        blocks, overhead, tuple(labels), jobs, draft, tail.angles, constants, single, samples
    )


def _among(label: Hashable, own: Sequence[Hashable]) -> bool:
    return (not isinstance(own, range) or isinstance(label, int | np.integer)) and label in own


def _hopeless(request: Request, scheme: Scheme) -> ValueError:
    size, _ = scheme_for(replace(request, block_size=None))
    return ValueError(
        f"These blocks have a sampling overhead of {scheme.overhead:.3g}, too large to sample. "
        f"Use block_size={size}, which brings it under {request.limit:g}, or raise max_overhead."
    )


def _flagged(observable: PauliSentence, flags: list[int]) -> PauliSentence:
    """Return the observable times |0><0| on each flag."""
    if len(flags) > _MAX_FOLDED_FLAGS:
        raise ValueError(
            f"With trainable tensors, isometry='bell' is limited to {_MAX_FOLDED_FLAGS} work wires "
            "in the blocks that are touched. Use isometry='seq'."
        )
    for flag in flags:
        observable = observable @ PauliSentence({_IDENTITY: 0.5, PauliWord({flag: "Z"}): 0.5})
    return PauliSentence({word: complex(value).real for word, value in observable.items()})


def _coherent(state: MPS) -> _Draft:
    """Return the one circuit of a state whose blocks need no correction."""
    template = MPSStatePrep(state, range(state.num_wires), protocol="sequential")
    ledger = Ledger(
        np.zeros(1, int), torch.ones(1, dtype=torch.float64), np.ones(1), np.zeros(1, int)
    )
    labels: list[Hashable] = list(range(state.num_wires))
    return _Draft(
        [[]],
        [template],
        labels,
        [],
        ledger,
        [True],
        [1.0],
        lambda: template.plan.resources().cnot_depth,
    )


def _sampled(
    scheme: Scheme,
    weights: Weights,
    observed: Sequence[int],
    samples: int,
    heavy: float,
    seed: Any,
    live: bool,
) -> _Draft:
    if live and heavy < 1:
        # A gradient is spread over many light terms, so all that a draw would meet are summed.
        heavy = min(heavy, 1 / samples)
    chosen = weights.product.choose(samples, heavy, np.random.default_rng(seed))
    circuits = Circuits(scheme, weights, observed)
    numbers: dict[Key, int] = {}
    differentiated: list[bool] = []
    norms: list[float] = []
    which, outsides = np.full(len(chosen.terms), -1), np.zeros(len(chosen.terms))
    for k, term in enumerate(chosen.terms):
        if (zeros := weights.zeros(term)) > 1:
            continue
        key, inside, outsides[k] = circuits.split(term)
        if inside and outsides[k]:
            which[k] = numbers.setdefault(key, len(numbers))
            if len(norms) < len(numbers):
                norms.append(inside)
                differentiated.append(False)
            differentiated[which[k]] |= not zeros
    ledger = Ledger(
        which, weights.of(chosen.terms) * torch.tensor(outsides), chosen.shares, chosen.draws
    )

    def depth() -> int:
        if live:
            raise ValueError(
                "cnot_depth() needs fixed tensors; detach them, or use torch.no_grad()."
            )
        return count(circuits.compiler).cnot_depth

    # A projection after trainable gates would spoil the adjoint method, so it joins the observable.
    tail, flags = circuits.isometries(heralded=not live), circuits.flags if live else []
    heads = [circuits.pairs + circuits.sampled(key) for key in numbers]
    return _Draft(heads, tail, circuits.labels, flags, ledger, differentiated, norms, depth)
