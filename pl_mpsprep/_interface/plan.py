"""The public `Plan`, what the rest of the package may read of one, and its ways to be made."""

import hashlib
import io
import math
from collections.abc import Hashable, Iterable
from concurrent.futures import Executor
from dataclasses import fields
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pl_mpsprep._cache import fingerprint, once
from pl_mpsprep._checks import positive
from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._circuit.budget import loss_of
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import heralds
from pl_mpsprep._circuit.resources import Resources
from pl_mpsprep._circuit.verifier import MAX_VERIFIED_WIRES, verify
from pl_mpsprep._connectivity import positions_of
from pl_mpsprep._device.paths import Path as QubitPath
from pl_mpsprep._interface.exports import exported_qubits, qasm_of, qiskit_of
from pl_mpsprep._interface.serialising import Stored
from pl_mpsprep._interface.storage import MAX_BYTES, dumps, read_plan, storable, write_whole
from pl_mpsprep._interface.summary import summary
from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.features import gathered
from pl_mpsprep._mps.tensors import Tensors, as_numpy, numbers
from pl_mpsprep._pickling import revived_by, stored_as
from pl_mpsprep._planning.candidate import Candidate, angled
from pl_mpsprep._planning.choice import Offer, choose
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._types import Labels
from pl_mpsprep._workers import checked_executor

_BYTES_PER_WIRE = 2**10  # an estimate of a plan's memory, for the cache
_BYTES_PER_CNOT = 2**10  # likewise, with the rotations around it
_MAX_REPORTED_BYTES = 2**60  # `sys.getsizeof` takes only what fits in a signed 64-bit integer

_STORED_CHOICES = [field.name for field in fields(Candidate) if field.name != "build"]
"""The fields of a candidate that a file holds. In place of `build` it has the built circuit."""


@stored_as("Plan")
class Plan:
    """The choices that prepare one state. Make it with `plan`.

    Gates are synthesised when first needed, and kept. Two plans are equal when their tensors,
    wires, options and fidelities are, and the gates too of those that are fitted. The options of
    the search, such as `effort`, count only through those gates.

    >>> chosen = mp.plan(mp.states.w(4))
    >>> chosen.protocol, chosen.blocks, chosen.fidelity
    ('sequential', (2, 2), 1.0)
    """

    _wires: Labels | None = None

    def __init__(self, tensors: Tensors, prepared: Offer) -> None:
        self._tensors = tensors
        self._options = prepared.options
        self._prepared = prepared
        self._candidate = prepared.candidate
        # Whether a pickle may hold just the tensors and the options, and plan them again.
        self._is_reproducible = False

    @property
    def protocol(self) -> str:
        """The protocol, never "auto"; or "fitted", for a circuit fitted to the whole state."""
        return self._candidate.protocol

    @property
    def isometry(self) -> str:
        """The construction of the blocks' isometries, never "auto"; "none" if it is fitted."""
        return self._candidate.isometry

    @property
    def blocks(self) -> tuple[int, ...]:
        """The sites in each block. The sequential circuit has one on each side of its centre."""
        return self._candidate.blocks

    @property
    def splits(self) -> tuple[int, ...]:
        """The blocks in each split of the protocol "split"."""
        return self._candidate.splits

    @property
    def success_probability(self) -> float:
        """The probability that every herald of one pass reads 0."""
        return math.exp(self._candidate.odds.log_success)

    @property
    def expected_retries(self) -> float:
        """The mean number of restarts on hardware, of the whole circuit and of single splits."""
        return self._candidate.odds.retries

    @property
    def error(self) -> float:
        """The trace distance from the target, which is 0 for an exact plan."""
        return self._candidate.error

    @property
    def fidelity(self) -> float:
        """The fidelity of the gates with the target, which is 1 for an exact plan."""
        return self._candidate.fidelity

    @property
    def expected_fidelity(self) -> float:
        """An estimate of the fidelity under the plan's `noise`; with none, `fidelity`."""
        rates = self._options.rates
        if not rates:
            return self.fidelity
        return math.exp(-self._prepared.cost.loss_under(rates))

    @property
    def num_wires(self) -> int:
        """The wires of the circuit, which are the state's own."""
        return int(self._tensors.offsets[-1])

    @property
    def wires(self) -> Labels | None:
        """The labels of the state, in the order of the circuit's wires, or None if it has none."""
        return self._wires

    @property
    def qubits(self) -> tuple[Any, ...] | Any:
        """The device's qubit for each wire, or None if the plan was not made for a graph.

        Wires are numbered as in `to_qiskit`, so this is its `initial_layout`. If the labels are the
        integers from 0 in some order, `qubits[k]` is therefore the qubit of the label k.

        >>> mp.plan(mp.states.ghz(3), connectivity=[(4, 9), (9, 7)]).qubits
        (4, 9, 7)
        """
        qubits = qubits_in_order(self)
        if not qubits:
            return None
        numbers, _ = exported_qubits(self._wires, self.num_wires)
        return tuple(qubits[wire] for wire in positions_of(numbers, self.num_wires))

    @property
    def _path(self) -> QubitPath:
        """The qubits in the order of their path, which `like=` keeps. It is empty off a graph."""
        return self._options.connectivity.path

    @stored_as("LabelledPlan")
    def _labelled(self, wires: Iterable[Hashable] | None) -> "Plan":
        """Return the same circuit with a label for each wire, or with none.

        This plan may be shared through the cache, so it is left unchanged. Pickles of 0.4 name
        this method.
        """
        if wires is self._wires:
            return self
        twin = object.__new__(Plan)
        vars(twin).update(vars(self))
        twin._wires = None if wires is None else tuple(wires)
        return twin

    @property
    def _custom_labels(self) -> Labels | None:
        """The labels, or None if they are the numbers 0, 1, … that wires have anyway."""
        if self._wires is None or self._wires == tuple(range(len(self._wires))):
            return None
        return self._wires

    @property
    def angles(self) -> Array:
        """The read-only angles at which `MPSAnsatz` prepares this plan's state.

        There are two for each wire and then four for each CNOT, or half as many if all are RY.
        """
        _, angles = self._ansatz_and_angles
        return angles.view()

    def with_angles(self, angles: Any) -> "Plan":
        """Return a fitted plan of the same CNOTs at other angles, with its fidelity recomputed.

        Args:
            angles: as many as in `Plan.angles`.

        Raises:
            ValueError: if the plan has heralds, or the angles are complex or of another shape.

        >>> bell = mp.plan(mp.states.ghz(2))
        >>> round(bell.with_angles(0 * bell.angles).fidelity, 10)
        0.5
        """
        gates = ansatz_of(self).gates(checked_angles(angles, self))
        return plan_of(gates, self._tensors, self._options)._labelled(self._wires)

    @cached_property
    def _ansatz_and_angles(self) -> tuple[Ansatz, Array]:
        """The layout of the gates, and the angles at which it prepares the same state.

        Reading this makes later pickles of the plan hold its gates. If the plan has heralds,
        ValueError is raised.
        """
        ansatz, angles = Ansatz.of(joined_gates(self, "it has no angles to set"))
        angles.flags.writeable = False
        # Angles suit only these very gates, and synthesis elsewhere may end at others.
        self._is_reproducible = False
        return ansatz, angles

    @cached_property
    def _patterned(self) -> Gates:
        """The gates in the layout's pattern, with one rotation for each of `angles`."""
        ansatz, angles = self._ansatz_and_angles
        return ansatz.gates(angles)

    def estimate(self) -> float:
        """Return the expected CNOT depth by the planner's cost model, without synthesis.

        >>> mp.plan(mp.states.w(4)).estimate()
        3.0
        """
        return float(self._candidate.depth)

    def resources(self) -> Resources:
        """Return CNOT counts and depths, counted from the compiled gates.

        Returns:
            `cnot_count`, `cnot_depth` and `heralds` of one pass, `expected_depth` with retries, and
            the number of `wires`.

        Raises:
            ValueError: if a piece is too wide for gates.

        >>> mp.plan(mp.states.ghz(4)).resources()
        Resources(cnot_count=3, cnot_depth=2, expected_depth=2.0, wires=4, heralds=0)
        """
        return self._prepared.resources

    def verify(self) -> float:
        """Return the fidelity of the compiled gates with the tensors, by tensor contraction.

        Raises:
            ValueError: if a piece is too wide for gates, or above 200,000 wires.

        >>> round(mp.plan(mp.states.w(4)).verify(), 10)
        1.0
        """
        if self.num_wires > MAX_VERIFIED_WIRES:
            raise ValueError(
                f"verify() is limited to {MAX_VERIFIED_WIRES:,} wires. Verify a shorter chain of "
                "the same tensor with the same block_size, which has the same blocks."
            )
        with one_thread():
            return verify(self._prepared.compiler, self._tensors)

    def to_qasm(
        self,
        *,
        reference: Literal["tree", "measured"] = "tree",
        version: int = 3,
        heralds: Literal["loop", "postselect"] = "loop",
    ) -> str:
        """Return an OpenQASM program, in which q[k] is wire k, or `wires[k]` if there are labels.

        If the labels are the integers from 0 in some order, q[k] is the label k.

        Args:
            reference: how a state of several sectors spreads its label: by a CNOT "tree" of log
                depth, or "measured", in constant depth by measurement and feed-forward.
            version: 3; or 2, which more tools read. That has no loop and no global phase.
            heralds: as for `to_qiskit`.

        Returns:
            The text. A comment at its end lists any other labels.

        Raises:
            ValueError: if loops or feed-forward are needed in version 2, or feed-forward is asked
                for together with "postselect".

        >>> mp.plan(mp.states.ghz(4)).to_qasm(version=2).count("cx ")
        3
        """
        compiler = self._prepared.compiler
        return qasm_of(
            compiler, self._wires, reference=reference, version=version, herald_mode=heralds
        )

    def to_qiskit(
        self, parameters: bool = False, *, heralds: Literal["loop", "postselect"] = "loop"
    ) -> Any:
        """Return a Qiskit circuit, in which qubit k is wire k, or `wires[k]` if there are labels.

        If the labels are the integers from 0 in some order, qubit k is the label k.

        Args:
            parameters: leave the angles open, as one ParameterVector in the order of `angles`.
            heralds: "loop", to repeat until they pass; or "postselect", for no control flow. Each
                is then measured once, into the register "heralds". Keep the shots in which that
                reads all zeros, whose share is `success_probability`.

        Returns:
            A `QuantumCircuit`. Any other labels are listed in its `metadata["wires"]`.

        Raises:
            ImportError: if Qiskit is missing.
            ValueError: if a plan with heralds is asked for parameters.

        >>> mp.plan(mp.states.ghz(4)).to_qiskit().count_ops()["cx"]
        3
        """
        open_gates = self._patterned if parameters else None
        compiler = self._prepared.compiler
        return qiskit_of(compiler, self._wires, herald_mode=heralds, open_gates=open_gates)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the plan with its gates for `Plan.load`. If that fails, an old file stays whole.

        Args:
            path: the file to write.

        Raises:
            ValueError: if a piece is too wide for gates.
            OSError: if the file cannot be written, or its folder takes no new file.

        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     mp.plan(mp.states.ghz(4)).save(f"{folder}/ghz.plan")
        ...     mp.Plan.load(f"{folder}/ghz.plan").resources().cnot_count
        3
        """
        write_whole(Path(path), self._file_bytes())

    @classmethod
    def load(cls, path: str | PathLike[str], *, max_bytes: float = MAX_BYTES) -> "Plan":
        """Read a plan that `Plan.save` wrote. Nothing is unpickled, searched for or synthesised.

        Args:
            path: the file to read.
            max_bytes: the most that it may unpack to; by default 2 GiB.

        Returns:
            The plan, with its gates.

        Raises:
            ValueError: if the file is damaged, too large, or needs a later release.

        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     mp.plan(mp.states.w(4)).save(f"{folder}/w.plan")
        ...     mp.Plan.load(f"{folder}/w.plan").blocks
        (2, 2)
        """
        positive("max_bytes", max_bytes)
        with Path(path).open("rb") as file:
            return read_plan(file, str(path), max_bytes, _plan_of_stored)

    def _file_bytes(self) -> bytes:
        """Return what `save` writes. This synthesises the gates."""
        compiler = self._prepared.compiler
        stored = Stored(
            tensors=self._tensors,
            options=self._options,
            choices=tuple((name, getattr(self._candidate, name)) for name in _STORED_CHOICES),
            circuit=compiler.circuit,
            pieces=tuple(compiler.pieces.items()),
            wires=storable(self._wires),
        )
        return dumps(stored)

    @cached_property
    def _key(self) -> tuple[str, Options, str]:
        """What equality compares besides labels: the target, the options and a mark of the circuit.

        The mark tells apart plans that share the other two, as those of a frontier or of
        `with_angles` do.
        """
        mark = str(self.error)
        if self.protocol == "fitted":
            mark = _gates_digest(joined_gates(self))
        return self._tensors.digest, self._options, mark

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Plan):
            return False
        return self._key == other._key and self._custom_labels == other._custom_labels

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the request alone if planning it again gives this plan, or else the whole file."""
        if self._wires is not None:  # a pickle takes labels that a file cannot
            return revived_by("LabelledPlan", self._labelled(None), self._wires)
        if self._is_reproducible:
            return revived_by("PlanOfRequest", self._tensors, self._options)
        return revived_by("PlanOfFile", self._file_bytes())

    def __sizeof__(self) -> int:
        """Return an estimate in bytes for the cache, with the gates that the plan may yet get."""
        cnots: float | None = self._candidate.cnots
        if not cnots:
            cnots = self.estimate() * self.num_wires / 2  # as if every layer were full
        tensor_bytes = sum(tensor.nbytes for tensor in self._tensors.cell)
        total = 2 * tensor_bytes + _BYTES_PER_WIRE * self.num_wires + _BYTES_PER_CNOT * cnots
        return int(min(_MAX_REPORTED_BYTES, total))

    def __deepcopy__(self, memo: object) -> "Plan":
        return self

    def __repr__(self) -> str:
        return (
            f"Plan(protocol={self.protocol!r}, isometry={self.isometry!r}, "
            f"blocks={len(self.blocks)}, success_probability={self.success_probability:.4g}, "
            f"fidelity={self.fidelity:.6g})"
        )

    def __str__(self) -> str:
        """Return a table of the choices and their cost. Nothing is synthesised for it."""
        return summary(
            self._tensors,
            self._prepared,
            labels=self._custom_labels,
            qubits=self.qubits,
            success_probability=self.success_probability,
            expected_fidelity=self.expected_fidelity if self._options.noise else None,
        )


def _gates_digest(gates: Gates) -> str:
    """Return a digest of each gate's kind, wires and angle. It leaves out the global phase."""
    rows = []
    for name, wires, angle in gates.gates:
        kind = ord(name[1])  # the second letter tells CNOT, RX, RY and RZ apart
        rows.append((kind, wires[0], wires[-1], angle))
    return hashlib.blake2b(np.array(rows, float).tobytes(), digest_size=16).hexdigest()


# What the rest of the package reads of a plan. As methods, these would be public.


def request_of(made: Plan) -> tuple[Tensors, Options]:
    """Return the target of a plan, and its options."""
    return made._tensors, made._options


def qubits_in_order(made: Plan) -> tuple[Any, ...]:
    """Return the qubit of each of the circuit's wires, whatever their labels; off a graph, none."""
    if not made._path:
        return ()
    positions = positions_of(made._prepared.order, made.num_wires)
    return tuple(made._path[position] for position in positions)


def is_layout_by_label(wires: Labels, made: Plan) -> bool:
    """Tell whether some wires are a plan's `qubits`, and those do not go by its sites."""
    return wires == made.qubits and wires != qubits_in_order(made)


def state_of(made: Plan) -> Tensors:
    """Return what a plan under a budget prepares, which is its target if it is exact."""
    prepared_state = made._prepared.state
    if prepared_state is None:
        return made._tensors
    return prepared_state


def compiler_of(made: Plan) -> Compiler:
    """Return the circuit of a plan, with its gates."""
    return made._prepared.compiler


def identity_of(made: Plan) -> str:
    """Return a text that only plans of the same gates share."""
    return fingerprint(made._key)


def joined_gates(made: Plan, consequence: str = "it is no list of gates") -> Gates:
    """Return all the gates of a plan. If it has heralds, raise an error with the `consequence`."""
    compiler = compiler_of(made)
    if heralds(compiler.circuit.steps):
        raise ValueError(
            f"This plan has heralds, which are measurements, so {consequence}. Plan with "
            "min_success=1 for a circuit without them."
        )
    return compiler.all_gates()


def ansatz_of(made: Plan) -> Ansatz:
    """Return the layout of a plan. If the plan has heralds, ValueError is raised."""
    ansatz, _ = made._ansatz_and_angles
    return ansatz


def typical_loss_on(layout: Plan) -> float:
    """Return about the loss of a sample that suits a layout, or infinity if nothing tells that.

    A fitted layout's own state stands for its like. An exact plan's says nothing of others.
    """
    if layout.protocol != "fitted":
        return math.inf
    return loss_of(layout.fidelity)


def checked_angles(angles: Any, made: Plan, *, batched: bool = False) -> Array:
    """Return a numpy copy of one row of angles for a plan, or if `batched` also of several rows."""
    size = ansatz_of(made).size
    given = numbers("angles", gathered("angles", angles))
    values = np.array(as_numpy(given))
    allowed_ndims = (1, 2) if batched else (1,)
    if values.ndim not in allowed_ndims or values.shape[-1] != size or values.size == 0:
        shapes = f"({size},)"
        if batched:
            shapes += f" or (batch, {size})"
        raise ValueError(
            f"angles has shape {values.shape}, but this plan takes {shapes}, like its own "
            "plan.angles."
        )
    if np.iscomplexobj(values):
        raise ValueError("angles must be real numbers; got complex ones.")
    return values


# The ways to make a plan.


def plan_of(gates: Gates, tensors: Tensors, options: Options) -> Plan:
    """Return a fitted plan that runs the given gates, with their fidelity to the tensors.

    On a graph, the options must have a path that carries those gates.
    """
    with one_thread():
        candidate = angled(gates, tensors)
    offer = Offer(candidate, options, None)
    _ = offer.compiler  # making it checks the CNOTs against the connectivity
    return Plan(tensors, offer)


@stored_as("PlanOfFile")
def restored(data: bytes) -> Plan:
    """Return the plan in the bytes of a file, which a pickle holds."""
    return read_plan(io.BytesIO(data), "This pickled plan", math.inf, _plan_of_stored)


def _plan_of_stored(stored: Stored) -> Plan:
    """Return the plan of a file's contents. It takes over their circuit and its gates."""
    candidate = Candidate(build=lambda: stored.circuit, **dict(stored.choices))
    prepared = Offer(candidate, stored.options, None)
    prepared.compiler.pieces = dict(stored.pieces)  # so that none is synthesised again
    return Plan(stored.tensors, prepared)._labelled(stored.wires)


def planned(tensors: Tensors, options: Options, executor: Executor | None = None) -> Plan:
    """Return a new plan for a target, without a look at the cache."""
    prepared = choose(tensors, options, checked_executor(executor))
    made = Plan(tensors, prepared)
    # A search is too long to run again for a pickle, and a later release's may end elsewhere.
    was_searched_for = options.is_budgeted and prepared.is_compiled
    made._is_reproducible = not was_searched_for
    return made


@stored_as("PlanOfRequest")
def remembered(
    tensors: Tensors, options: Options, executor: Executor | None = None, *, anew: bool = False
) -> Plan:
    """Return the cached plan for a target. If there is none, or `anew`, make and cache one."""
    # An exact plan synthesises later, on its executor, so another executor needs another plan. It
    # holds on to the executor, so no other can get the same id.
    executor_id = None if options.is_budgeted else id(executor)
    settings = (options, options.search, executor_id)

    def make(_: list[int]) -> list[Plan]:
        return [planned(tensors, options, executor)]

    (made,) = once([tensors.digest.encode()], settings, make, anew=anew)
    return made
