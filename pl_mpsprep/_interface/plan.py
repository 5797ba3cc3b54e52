"""The public plan."""

import math
import threading
from collections import Counter, OrderedDict
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

from pl_mpsprep._checks import one_of
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.resources import Resources, count
from pl_mpsprep._circuit.verifier import MAX_WIRES, verify
from pl_mpsprep._constructions.protocols import build
from pl_mpsprep._interface.qasm import to_qasm
from pl_mpsprep._linalg import one_thread
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._mps.value import as_mps, frozen
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.planner import design
from pl_mpsprep._workers import checked_executor

_REMEMBERED = 16


class Plan:
    """The choices that prepare one state. Make it with `plan`.

    Gates are synthesised when first needed, and kept. Two plans are equal when their tensors and
    options are.
    """

    def __init__(self, tensors: Tensors, options: Options, executor: Executor | None) -> None:
        self._tensors, self._options, self._executor = tensors, options, executor
        self._design = design(tensors, options)

    @property
    def protocol(self) -> str:
        """The protocol, never "auto"."""
        return self._design.protocol

    @property
    def isometry(self) -> str:
        """The construction of the blocks' isometries, never "auto"."""
        return self._design.isometry

    @property
    def blocks(self) -> tuple[int, ...]:
        """The sites in each block. The sequential circuit has one on each side of its centre."""
        return self._design.blocks

    @property
    def splits(self) -> tuple[int, ...]:
        """The blocks in each split of the protocol "split"."""
        return self._design.splits

    @property
    def success_probability(self) -> float:
        """The probability that every herald of one pass reads 0."""
        return math.exp(self._design.odds.log_success)

    @property
    def expected_retries(self) -> float:
        """The mean number of restarts on hardware, of the whole circuit and of single splits."""
        return self._design.odds.retries

    @property
    def error(self) -> float:
        """The trace distance from the target, which is 0 unless the protocol is "approximate"."""
        return self._design.error

    @property
    def num_wires(self) -> int:
        """The wires of the circuit, which are the state's own."""
        return int(self._tensors.offsets[-1])

    def estimate(self) -> float:
        """Return the expected CNOT depth by the planner's cost model, without synthesis."""
        return float(self._design.depth)

    def resources(self) -> Resources:
        """Return CNOT counts and depths, counted from the compiled gates."""
        return self._resources

    def verify(self) -> float:
        """Return the fidelity of the compiled gates with the tensors, by tensor contraction."""
        if self.num_wires > MAX_WIRES:
            raise ValueError(
                f"verify() is limited to {MAX_WIRES:,} wires. Verify a shorter chain of the same "
                "tensor with the same block_size, which has the same blocks."
            )
        with one_thread():
            return verify(self._compiler, self._tensors).fidelity

    def to_qasm(self, *, reference: str = "tree") -> str:
        """Return an OpenQASM 3 program in which heralds drive repeat-until-success loops.

        Args:
            reference: how a state of several sectors spreads its label: by a CNOT "tree" of log
                depth, or "measured", in constant depth by measurement and feed-forward.
        """
        measured = one_of("reference", reference, ("tree", "measured")) == "measured"
        return to_qasm(self._compiler, measured_reference=measured)

    @cached_property
    def _compiler(self) -> Compiler:
        with one_thread():
            circuit = build(self._design.blueprint())
        return Compiler(circuit, self._options.synthesis, self._executor)

    @cached_property
    def _resources(self) -> Resources:
        return count(self._compiler)

    @property
    def _key(self) -> tuple[str, Options]:
        return self._tensors.digest, self._options

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return remembered, (self._tensors, self._options)

    def __deepcopy__(self, memo: object) -> "Plan":
        return self

    def __repr__(self) -> str:
        return (
            f"Plan(protocol={self.protocol!r}, isometry={self.isometry!r}, "
            f"blocks={len(self.blocks)}, success_probability={self.success_probability:.4g})"
        )

    def __str__(self) -> str:
        rows = {
            "protocol": self.protocol + " (amplified splits)" * self._design.amplify_splits,
            "isometry": self.isometry,
            "blocks": _summary(self.blocks, "sites"),
            "splits": _summary(self.splits, "blocks"),
            "success probability": f"{self.success_probability:.4g}",
            "trace distance": f"{self.error:.3g}" if self.error else "",
            "expected CNOT depth": f"{self.estimate():,.0f} (estimate)",
        }
        head = f"Plan for {self._tensors.length:,} sites on {self.num_wires:,} wires"
        return "\n".join([head, *(f"  {name:<21}{text}" for name, text in rows.items() if text)])


def _summary(sizes: tuple[int, ...], unit: str) -> str:
    if len(sizes) <= 8:
        return f"{' + '.join(map(str, sizes))} {unit}" if sizes else ""
    counts = Counter(sizes)
    if len(counts) > 4:
        return f"{len(sizes):,} of {min(sizes)} to {max(sizes)} {unit}"
    return ", ".join(f"{number:,} of {size}" for size, number in counts.items()) + f" {unit}"


# A QNode builds its template anew on every call, so recent plans are kept by content.
_recent: OrderedDict[tuple[str, Options], Plan] = OrderedDict()
_lock = threading.Lock()


def _remember(made: Plan) -> Plan:
    with _lock:
        _recent.pop(made._key, None)
        _recent[made._key] = made
        if len(_recent) > _REMEMBERED:
            _recent.popitem(last=False)
    return made


def remembered(tensors: Tensors, options: Options, executor: Executor | None = None) -> Plan:
    """Return a recent plan for the same request, or else a new one."""
    known = _recent.get((tensors.digest, options))
    if known and known._executor is executor:
        return _remember(known)
    return _remember(Plan(tensors, options, checked_executor(executor)))


def plan(mps: Any, *, executor: Executor | None = None, **options: Any) -> Plan:
    """Choose how to prepare a state, without synthesising a gate.

    An explicit choice is honoured or refused with a ValueError, and never swapped.

    Args:
        mps: an `MPS`, a list of tensors, a quimb or TeNPy state, or Aer's pair (Γ, λ).
        executor: synthesises distinct blocks in parallel. The gates are the same without it.
        **options: any of the following; the first value is the default.

            - protocol: "auto" (the least expected depth), "sequential", "all_at_once", "split",
              "amplified" or "approximate".
            - isometry: "auto", "seq", "tree", "seq_aa" or "ren_aa".
            - block_size: None (optimised), the sites in a block, or a list of sizes.
            - min_success: 0.1, the floor on the success probability; 1 rules out measurements.
              The default does not bind a protocol and blocks that are both given.
            - synthesis: "auto", "fitted" or "analytic".
            - error: the trace distance that "approximate" may leave.
            - split_size, amplify_splits: for "split", the pairs in a split (None: optimised),
              and whether splits are amplified instead of retried (False).

    >>> import pl_mpsprep as mp
    >>> chosen = mp.plan(mp.states.ghz(1024))
    >>> chosen.success_probability, chosen.resources().cnot_depth < 15
    (1.0, True)
    """
    checked = Options.parse(options)
    return _remember(Plan(frozen(as_mps(mps)), checked, checked_executor(executor)))
