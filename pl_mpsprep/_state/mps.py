"""The public value type."""

import copy
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property
from itertools import permutations
from typing import Any, NoReturn

import numpy as np
import torch
from scipy.sparse import issparse

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import between, one_of, whole
from pl_mpsprep._linalg import Array, one_thread, qubits
from pl_mpsprep._mps import importers, live
from pl_mpsprep._mps.bits import amplitudes_of, bit_rows, log_probs_of, samples_of
from pl_mpsprep._mps.canonical import is_large
from pl_mpsprep._mps.compression import compressed
from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._mps.shapes import in_standard_order, site_shapes
from pl_mpsprep._mps.sparse import BasisSum, sparse_amplitudes
from pl_mpsprep._mps.superposition import RepeatedCell, superposed
from pl_mpsprep._mps.tensors import (
    NEGLIGIBLE,
    Tensor,
    Tensors,
    as_numpy,
    as_torch,
    is_trainable,
    noise_of,
    numbers,
    standard,
)
from pl_mpsprep._mps.transfer import Strand, aligned_sites, precise_answer
from pl_mpsprep._mps.unreadable import comes_from
from pl_mpsprep._mps.vectors import compressed_vector
from pl_mpsprep._mps.words import expectations
from pl_mpsprep._pickling import revived_by, stored_as
from pl_mpsprep._reading.tapes import unqueue
from pl_mpsprep._reading.words import site_sentences
from pl_mpsprep._state.labels import possible_strings, shared_labels
from pl_mpsprep._state.solving import Found, Given, bits_as_tensors, final_state, lowest_state
from pl_mpsprep._types import Labels, State, Wires

_LONGEST_MADE_DENSE = 2**20  # amplitudes; a longer sparse vector is read entry by entry
_AXIS_ORDERS = ["".join(order) for order in permutations("lpr")]


@stored_as("MPS")
class MPS:
    """A matrix product state in any gauge and of any norm.

    It stands for the normalised contraction of its tensors, global phase included. Torch tensors
    that require gradients are kept by reference, so an optimiser's steps show in the state;
    everything else is copied.

    Args:
        tensors: one array for each site, with the axes (left, physical, right). The ends of an
            open chain may leave out their outer axis.
        periodic: whether the last site's right bond joins the first site's left bond.
        axes: the order of the given axes, if it is not "lpr". quimb's `.arrays` are "lrp".

    Raises:
        ValueError: if the bonds do not match, an entry is not finite, or the state is zero. For an
            object that is no list of tensors, the message names the way in.

    >>> bell = mp.MPS([np.eye(2), np.eye(2)])
    >>> bell
    MPS(sites=2, wires=2, max_bond=2, periodic=False)
    >>> bell.to_vector().round(3).tolist()
    [0.707, 0.0, 0.0, 0.707]
    """

    # Pickles of earlier releases lack these.
    _axes = "lpr"
    _noise = NEGLIGIBLE
    _wires: Labels | None = None
    _strings: tuple[Labels, ...] = ()  # see `string_orders`

    @eager
    def __init__(
        self, tensors: Iterable[Any], periodic: bool = False, *, axes: str = "lpr"
    ) -> None:
        self._axes = one_of("axes", axes, _AXIS_ORDERS)
        importers.check_tensor_list(tensors)
        cell = []
        noises = []
        for site, tensor in enumerate(tensors):
            cell.append(numbers(f"The tensor of site {site}", tensor))
            noises.append(noise_of(tensor))
        if not cell:
            raise ValueError("tensors is empty; give one array for each site.")
        self._cell = tuple(cell)  # with the axes as they were given
        self._periodic = bool(periodic)
        self._shapes = site_shapes(self._ordered(), self._periodic)
        self._noise = max(noises)
        self._repeats = 1  # of the cell, which is more only in a uniform ring
        self._truncation_error = 0.0
        self._frozen = Tensors.freeze(self._sites(), len(self), self._noise)

    @classmethod
    def uniform(cls, tensor: Any, length: int, *, axes: str = "lpr") -> "MPS":
        """Return the ring tr[A…A] of one tensor, which is stored once.

        Args:
            tensor: the tensor A.
            length: the sites.
            axes: the order of A's axes, as for `MPS`.

        Raises:
            ValueError: if A's two bonds differ, or `length` is no positive integer.

        >>> mp.MPS.uniform(np.ones((2, 3, 2)), 1000)
        MPS(sites=1000, wires=2000, max_bond=2, periodic=True)
        """
        mps = cls([tensor], periodic=True, axes=axes)
        mps._repeats = whole("length", length)
        mps._frozen = Tensors(mps._frozen.cell, len(mps), mps._noise)
        return mps

    @classmethod
    @eager
    def from_vector(
        cls, x: Any, max_bond: int | None = None, max_error: float | None = None
    ) -> "MPS":
        """Compress a vector, padded with zeros to a power of two and normalised, into qubit sites.

        Gradients reach a torch vector through the truncation.

        Args:
            x: the amplitudes, dense or sparse, on one axis or as a column or row. Of Qiskit's
                Statevector, qubit k becomes site k, and a qudit takes wires of its own.
            max_bond: a cap on the bond dimension. It wins over `max_error`.
            max_error: a bound on 1 - fidelity, under which the bonds are cut back.

        Returns:
            The state, with the loss in `truncation_error`.

        Raises:
            ValueError: if the vector is zero, masked or not finite, or has more axes.

        >>> mps = mp.MPS.from_vector([3, 0, 0, 4], max_bond=1)
        >>> round(mps.truncation_error, 2)
        0.36
        """
        if _is_long_sparse_vector(x):
            return cls.from_amplitudes(sparse_amplitudes(x)).compress(max_bond, max_error)
        importers.check_vector(x)
        vector = numbers("The vector x", x)
        if vector.ndim == 2 and 1 in vector.shape:  # a column or a row
            vector = vector.reshape(-1)
        if vector.ndim != 1:
            raise ValueError(
                f"The vector x must have one axis; got shape {tuple(vector.shape)}. For batches "
                "and images use pl_mpsprep.data, or MPSEmbedding in a circuit. For a CI matrix use "
                "pl_mpsprep.qchem.from_ci."
            )
        if not as_numpy(vector).any():
            raise ValueError("The vector x has norm zero; give it a non-zero entry.")
        max_bond, max_error = truncation(max_bond, max_error)
        tensors, error = compressed_vector(vector, max_bond, max_error, noise_of(x))
        return cls(tensors)._with_truncation_error(error)

    @classmethod
    def from_quimb(cls, state: Any) -> "MPS":
        """Read a quimb MatrixProductState, open or cyclic.

        Args:
            state: the state, with its indices in any order.

        Returns:
            The same state.

        Raises:
            ValueError: for any other object.

        >>> from quimb.tensor import MPS_ghz_state
        >>> mp.MPS.from_quimb(MPS_ghz_state(4))
        MPS(sites=4, wires=4, max_bond=2, periodic=False)
        """
        tensors = importers.quimb_tensors(state)
        closing_bond = tensors[0].shape[0]
        return cls(tensors, periodic=closing_bond > 1)

    @classmethod
    def from_tenpy(cls, state: Any, length: int | None = None, *, up_first: bool = False) -> "MPS":
        """Read a TeNPy MPS, with each site's levels as they are without charge sorting.

        Args:
            state: a finite or an infinite state.
            length: the sites of the ring that an infinite state's unit cell is repeated to.
            up_first: put the wires of a site of spinful fermions in PennyLane's order, (up, down).
                TeNPy's levels have them as (down, up).

        Returns:
            A chain, or a ring for an infinite state.

        Raises:
            ValueError: for any other object, or a `length` that does not suit the state.

        >>> import tenpy
        >>> sites = [tenpy.SpinHalfSite()] * 2
        >>> state = tenpy.MPS.from_product_state(sites, ["up", "down"], unit_cell_width=2)
        >>> mp.MPS.from_tenpy(state).to_vector().tolist()
        [0.0, 1.0, 0.0, 0.0]
        """
        if length is not None:
            length = whole("length", length)
        tensors = importers.tenpy_tensors(state, length, up_first)
        if state.bc == "finite" or length is None:
            return cls(tensors)
        if len(tensors) > 1:  # only a cell of one site is stored once
            tensors = tensors * (length // len(tensors))
        return ring_of(tensors, length)

    @classmethod
    def from_pyblock3(cls, state: Any) -> "MPS":
        """Read a pyblock3 MPS of spatial orbitals. Each takes two wires, (up, down).

        Args:
            state: the state, flat or not. pyblock3's `MPSTools.from_block2` makes one of block2's.

        Returns:
            The same state, with a site for each orbital.

        Raises:
            ValueError: for any other object.

        The example needs pyblock3.

        >>> from pyblock3.fcidump import FCIDUMP
        >>> from pyblock3.hamiltonian import Hamiltonian
        >>> orbitals = FCIDUMP(pg="c1", n_sites=3, n_elec=2, orb_sym=[0] * 3)
        >>> mp.MPS.from_pyblock3(Hamiltonian(orbitals, flat=False).build_mps(8)).num_wires
        6
        """
        return cls(importers.pyblock3_tensors(state))

    @classmethod
    def from_amplitudes(
        cls,
        amplitudes: Mapping[Any, complex],
        max_bond: int | None = None,
        max_error: float | None = None,
    ) -> "MPS":
        """Return the normalised sum of some basis states, without forming the dense vector.

        Args:
            amplitudes: for each basis state, as a string of one bit a wire, its amplitude. For
                determinants keyed by (alpha, beta) strings use `qchem.from_ci`.
            max_bond, max_error: the limits of `compress`, if the state is to be compressed.

        Raises:
            ValueError: if the keys are not bit strings of one length, or all amplitudes are zero.

        >>> mp.MPS.from_amplitudes({"0110": 0.9, "1001": -0.1})
        MPS(sites=4, wires=4, max_bond=2, periodic=False)
        """
        exact = _FromAmplitudes(BasisSum.of(amplitudes))
        if max_bond is None and max_error is None:
            return exact
        return exact.compress(max_bond, max_error)

    @classmethod
    @eager
    def ground_state(
        cls,
        hamiltonian: Any,
        max_bond: int | None = None,
        wires: Wires | None = None,
        start: State | None = None,
        *,
        conserve: Any = None,
        reorder: bool = False,
    ) -> "MPS":
        """Return the ground state of a Hamiltonian, which is real if that is.

        About a million basis states are diagonalised exactly. More need DMRG, from the extra
        "dmrg", which runs from several starts. Any reason to doubt the result is a warning.

        Args:
            hamiltonian: any Hermitian operator of PennyLane's on qubits, or a fermionic sentence.
                Or Qiskit's SparsePauliOp or OpenFermion's QubitOperator, whose qubit k is wire k.
            max_bond: a cap on the bond dimension, within which sweeps make the energy least.
                Without one DMRG takes up to 64.
            wires: the wire of each site. By default they are the Hamiltonian's own, sorted if
                they are integers.
            start: a bit for each wire, as "1100", or a state.
            conserve: the operators whose eigenvalues on the start are kept; [] keeps none. By
                default they are the number of ones and the spin of fermions, where conserved.
            reorder: put the sites in an order that keeps coupled wires near each other, so that
                a smaller bond will do. `wires` and `start` are still read in the given order.

        Returns:
            The state, with the labels of its sites in `wires`.

        Raises:
            ValueError: if an operator is not Hermitian, or one to conserve does not commute with
                the Hamiltonian or has no definite value on the start.
            RuntimeError: if no state with the start's eigenvalues is found.
            ImportError: if DMRG is needed and TeNPy is missing.

        >>> hop = qml.X(0) @ qml.X(1) + qml.Y(0) @ qml.Y(1) + 3 * qml.Z(0) + 3 * qml.Z(1)
        >>> one = mp.MPS.ground_state(hop, start="10", conserve=[qml.Z(0) + qml.Z(1)])
        >>> (one.to_vector().round(3) + 0).tolist()
        [0.0, 0.707, -0.707, 0.0]
        """
        max_bond, _ = truncation(max_bond, None)
        found = lowest_state(hamiltonian, wires, _given(start), conserve, max_bond, reorder=reorder)
        for doubt in found.doubts:
            warnings.warn(doubt, stacklevel=3)  # the caller, past the wrapper of `eager`
        return cls._of(found)

    @classmethod
    @eager
    def from_circuit(
        cls,
        circuit: Any,
        *,
        start: State | None = None,
        wires: Wires | None = None,
        max_bond: int | None = None,
        max_error: float | None = None,
    ) -> "MPS":
        """Return the state that a circuit prepares, global phase included.

        Args:
            circuit: a quantum function or a QNode that needs no arguments, a tape, a list of
                operators, or Qiskit's QuantumCircuit, whose qubit k is wire k. Measurements at
                its end are ignored.
            start: the state that it acts on, or a bit for each wire. By default that is |0…0>.
            wires: the wire of each site. By default they are the start's, or else the circuit's
                own, sorted if they are integers.
            max_bond: a cap on the bond dimension after each gate. It wins over `max_error`.
            max_error: a bound on 1 - fidelity, under which the bonds are cut back. Without one,
                each cut after the cap's first may also drop a weight of about 10⁻¹⁰.

        Returns:
            The state, with its labels in `wires`. Its `truncation_error` is an upper bound on
            1 - fidelity with the true state. Without either limit nothing is cut.

        Raises:
            ValueError: for a measurement within the circuit, noise, parameters that are unbound
                or require gradients, or a bond above 256 on more than 23 wires with no `max_bond`.

        >>> bell = mp.MPS.from_circuit([qml.H("a"), qml.CNOT(["a", "b"])])
        >>> bell.wires, bell.to_vector().round(3).tolist()
        (('a', 'b'), [0.707, 0.0, 0.0, 0.707])
        """
        max_bond, max_error = truncation(max_bond, max_error)
        if start is not None:
            start = as_mps(bits_as_tensors(start))
            if trains(start):
                raise ValueError(
                    "from_circuit has no gradient for a start with trainable tensors. Call it "
                    "under torch.no_grad(), or train through the circuit by MPSLayer."
                )
        return cls._of(final_state(circuit, wires, _given(start), max_bond, max_error))

    @classmethod
    @eager
    def superpose(cls, states: Iterable[State], coefficients: Any) -> "MPS":
        """Return Σ coefficients[k] · states[k], each state normalised. The bonds add up.

        Gradients reach trainable tensors and coefficients.

        Args:
            states: states on as many wires, which are added site by site.
            coefficients: a number for each state.

        Returns:
            The sum. It keeps the labels of the states that have some, if those agree.

        Raises:
            ValueError: if the sum is zero, or two states have the same labels in another order.

        >>> zeros, ones = mp.MPS.from_amplitudes({"00": 1}), mp.MPS.from_amplitudes({"11": 5})
        >>> mp.MPS.superpose([zeros, ones], [3, -4]).to_vector().round(3).tolist()
        [0.6, 0.0, 0.0, -0.8]
        """
        listed = [as_mps(state) for state in states]
        weights = as_torch(numbers("coefficients", coefficients))
        if weights.shape != (len(listed),) or not weights.any():
            raise ValueError("Give one coefficient for each state, and not all of them zero.")
        _check_widths(listed)
        labels = shared_labels(state.wires for state in listed)
        is_open = not any(state.periodic for state in listed)
        terms = [RepeatedCell(cell_of(state), state._repeats) for state in listed]
        cell, length = superposed(terms, weights, is_open=is_open)
        tensors = [site if site.requires_grad else as_numpy(site) for site in cell]
        mps = cls(tensors) if is_open else ring_of(tensors, length)
        if labels is None:
            return mps
        orders = [order for state in listed for order in string_orders(state) or [labels]]
        return mps._labelled(labels, dict.fromkeys(orders))

    @classmethod
    def from_aer(cls, state: Any) -> "MPS":
        """Read Qiskit Aer's pair (Γ, λ). Qubit k becomes site k.

        Args:
            state: what `save_matrix_product_state` saved, or a QiskitAerMPS that holds it.

        Returns:
            The same state.

        Raises:
            ValueError: for any other object.

        >>> zero = [[1.0]], [[0.0]]
        >>> mp.MPS.from_aer(([zero, zero], [[1.0]]))
        MPS(sites=2, wires=2, max_bond=1, periodic=False)
        """
        return cls(importers.aer_tensors(state))

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """The tensor of every site, each with three axes."""
        return self._sites() * self._repeats

    @property
    def periodic(self) -> bool:
        """Whether the state is a ring."""
        return self._periodic

    @property
    def wires(self) -> Labels | None:
        """The labels of a ground state or a circuit's state, in the order of its sites, or None."""
        return self._wires

    @property
    def num_wires(self) -> int:
        """The wires that the state takes: ceil(log2 d) for each site of dimension d."""
        return sum(qubits(physical) for _, physical, _ in self._shapes) * self._repeats

    @property
    def max_bond(self) -> int:
        """The largest bond dimension of the tensors as given."""
        return max(left for left, _, _ in self._shapes)

    @property
    def truncation_error(self) -> float:
        """1 - fidelity with the vector or state that this one was compressed from, or else 0.

        For a circuit's state it is an upper bound on that.
        """
        return self._truncation_error

    @eager
    def to_vector(self, *, padded: bool = False) -> Array | Any:
        """Return the normalised amplitudes, as a torch tensor if any site is one.

        Args:
            padded: pad each site to a power of two, which gives the state of the wires.

        Raises:
            ValueError: above 2²⁸ amplitudes.

        >>> mp.states.ghz(2).to_vector().round(3).tolist()
        [0.707, 0.0, 0.0, 0.707]
        """
        levels = [physical for _, physical, _ in self._shapes]
        if padded:
            levels = [2 ** qubits(physical) for physical in levels]
        log2_amplitudes = sum(math.log2(physical) for physical in levels) * self._repeats
        if log2_amplitudes > MAX_DENSE_WIRES:
            raise ValueError(
                f"A dense vector is limited to 2^{MAX_DENSE_WIRES} amplitudes, and this state has "
                f"{self.num_wires} wires. Use plan(mps).verify() or the default.tensor device."
            )
        frozen(self)  # checks trainable tensors, which may have changed
        vector = live.dense_vector(self._sites(), self._repeats, padded=padded)
        return vector if self._holds_torch() else vector.numpy()

    @eager
    def compress(self, max_bond: int | None = None, max_error: float | None = None) -> "MPS":
        """Return a state of smaller bonds, cut back and then fitted to this one.

        Its `truncation_error` is the true 1 - fidelity. A ring stays a ring, and a uniform one
        stays uniform. The time is linear in the length.

        Args:
            max_bond: a cap on the bond dimension. It wins over `max_error`.
            max_error: a bound on 1 - fidelity, under which the bonds are cut back.

        Raises:
            ValueError: if the tensors require gradients.

        >>> small = mp.MPS.from_vector([3, 0, 0, 4]).compress(max_bond=1)
        >>> small.max_bond, round(small.truncation_error, 2)
        (1, 0.36)
        """
        if trains(self):
            raise ValueError(
                "compress has no gradient for trainable tensors. Call it under torch.no_grad(), or "
                "use MPS.from_vector(mps.to_vector(), max_bond), which has one."
            )
        tensors = frozen(self)
        max_bond, max_error = truncation(max_bond, max_error)
        with one_thread(unless=is_large(tensors.cell)):
            arrays, error = compressed(tensors, max_bond, max_error)
        cell: list[Tensor] = list(arrays)
        if self._holds_torch():
            cell = [torch.tensor(array) for array in arrays]
        if self._repeats > 1:
            mps = MPS.uniform(cell[0], len(self))
        else:
            repeats = len(self) // len(cell)  # freezing keeps only one of equal tensors
            mps = MPS(cell * repeats, self._periodic)
        return mps._with_truncation_error(error)._labelled(self._wires, self._strings)

    @eager
    def fidelity(self, other: State) -> float | Any:
        """Return |<self|other>|² of the normalised states of the wires, by contraction.

        Args:
            other: a state on as many wires, which is compared site by site.

        Returns:
            A float, or a torch scalar with its gradient if either state has trainable tensors.

        Raises:
            ValueError: if the widths differ, or the two have the same labels in another order.

        >>> round(mp.MPS.from_vector([1, 0, 0, 1]).fidelity(mp.MPS.from_vector([1, 0, 0, 0])), 2)
        0.5
        """
        bra, ket = wire_cells([self, as_mps(other)])
        return live.fidelity(bra, ket, self.num_wires)

    @eager
    def expval(self, observables: Any) -> Any:
        """Return the expectation value of an observable in the normalised state, or of several.

        Args:
            observables: any operator that `ground_state` takes, or a list of them. They name the
                state's `wires`, or 0, 1, … if it has no labels.

        Returns:
            A float, or an array for a list. If any site is a torch tensor, so is the result.

        Raises:
            ValueError: if an operator is not Hermitian, names a wire that the state lacks, or has
                coefficients that train; or if it is fermionic, and the order of its strings is in
                doubt.

        >>> mp.states.ghz(100).expval([qml.Z(0) @ qml.Z(99), qml.Z(5)]).round(3).tolist()
        [1.0, 0.0]
        """
        unqueue(observables)
        is_list = isinstance(observables, list | tuple)
        listed = observables if is_list else [observables]
        sentences = site_sentences(listed, self._wires, self.num_wires, string_orders(self))
        shape = (len(listed),) if is_list else ()
        return self._answer(lambda strand: expectations(strand, sentences).reshape(shape))

    @eager
    def amplitudes(self, bits: Any) -> Any:
        """Return the amplitudes of some basis states in the normalised state.

        Args:
            bits: a row of 0 and 1, or rows with any batch axes. There is a column for each wire, in
                the order of the sites and so of `wires`. A row may be a text, as "0110".

        Returns:
            A number for each row, real if the tensors are. If any site is a torch tensor, so is
            the result.

        Raises:
            ValueError: if a row has another width than the state, or another value than 0 or 1.

        >>> mp.MPS.from_vector([3, 0, 0, -4]).amplitudes([[0, 0], [1, 1]]).round(3).tolist()
        [0.6, -0.8]
        """
        rows = bit_rows(bits, self.num_wires)
        return self._answer(lambda strand: amplitudes_of(strand, rows))

    @eager
    def log_probs(self, bits: Any) -> Any:
        """Return the log of each basis state's probability, without underflow at any length.

        Args:
            bits: rows of 0 and 1, as for `amplitudes`.

        Returns:
            A number for each row, and -inf where the amplitude is zero. If any site is a torch
            tensor, so is the result.

        Raises:
            ValueError: if a row has another width than the state, or another value than 0 or 1.

        >>> plus = mp.MPS.uniform(np.ones((1, 2, 1)), 2000)
        >>> round(plus.log_probs([0] * 2000), 1)  # -2000 ln 2
        -1386.3
        """
        rows = bit_rows(bits, self.num_wires)
        return self._answer(lambda strand: log_probs_of(strand, rows))

    @eager
    def sample(self, shots: int, seed: int | np.random.Generator | None = None) -> Array:
        """Return independent outcomes of measuring every wire, drawn from the exact probabilities.

        Args:
            shots: how many outcomes to draw.
            seed: fixes them. By default each call draws afresh.

        Returns:
            Integers (shot, wire), as `amplitudes` takes them.

        Raises:
            ValueError: if `shots` is no positive integer, or a ring has a bond above 45.

        >>> mp.MPS.from_amplitudes({"011": 1}).sample(2).tolist()
        [[0, 1, 1], [0, 1, 1]]
        """
        shots = whole("shots", shots)
        if seed is not None and not isinstance(seed, np.random.Generator):
            seed = whole("seed", seed, least=0)
        return samples_of(frozen(self), shots, np.random.default_rng(seed))

    def _answer(self, ask: Callable[[Strand], torch.Tensor]) -> Any:
        """Return what `ask` finds: in torch if any site is, and else as an array or a number."""
        frozen(self)  # checks trainable tensors, which may have changed
        values = precise_answer(ask, self._sites(), self.num_wires)
        if self._holds_torch():
            return values
        if values.ndim == 0:
            return values.item()
        return as_numpy(values)

    @classmethod
    def _of(cls, found: Found) -> "MPS":
        """Return a state that was computed, with all that is known of it."""
        mps = cls(found.tensors)._with_truncation_error(found.error)
        return mps._labelled(found.labels, found.strings)

    def _with_truncation_error(self, error: Any) -> "MPS":
        """Record the `truncation_error` of a state that was just made, and return the state."""
        self._truncation_error = float(error)
        return self

    def _labelled(self, wires: Iterable[Hashable] | None, strings: Iterable[Labels] = ()) -> "MPS":
        """Return the same state with a label for each wire, or with none. This one is unchanged.

        New labels come with their `string_orders`, if more is known of those than they tell.
        """
        labels = None if wires is None else tuple(wires)
        if labels == self._wires:
            return self
        if labels is not None and not len(labels) == len(set(labels)) == self.num_wires:
            raise ValueError(f"The state needs {self.num_wires} distinct labels; got {labels}.")
        mps = copy.copy(self)
        mps._wires = labels
        mps._strings = tuple(strings)
        return mps

    def _holds_torch(self) -> bool:
        """Tell whether any site is a torch tensor, trainable or not."""
        return any(isinstance(tensor, torch.Tensor) for tensor in self._cell)

    def _ordered(self) -> list[Tensor]:
        """Return the cell with its axes in the standard order. An end may still lack one."""
        ordered = []
        for site, tensor in enumerate(self._cell):
            outer_axis = "l" if site == 0 else "r"
            ordered.append(in_standard_order(tensor, self._axes, missing=outer_axis))
        return ordered

    def _sites(self) -> tuple[Tensor, ...]:
        """Return the cell with the three axes (left, physical, right) on every tensor."""
        return tuple(
            tensor if tensor.ndim == 3 else tensor.reshape(shape)
            for tensor, shape in zip(self._ordered(), self._shapes)
        )

    def __add__(self, other: object) -> NoReturn:
        raise TypeError(
            "An MPS stands for a normalised state; add two by MPS.superpose([a, b], [1, 1])."
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for tensor in self._cell:
            if not isinstance(tensor, torch.Tensor):
                tensor.flags.writeable = False  # which a copy or a pickle forgets

    def __len__(self) -> int:
        return len(self._shapes) * self._repeats

    def __repr__(self) -> str:
        return (
            f"MPS(sites={len(self)}, wires={self.num_wires}, max_bond={self.max_bond}, "
            f"periodic={self.periodic})"
        )


class _FromAmplitudes(MPS):
    """A sum of basis states. Its tensors are mostly zeros, and are made dense only on demand."""

    def __init__(self, basis_sum: BasisSum) -> None:
        self._basis_sum = basis_sum
        self._shapes = [(site.shape[0], 2, site.shape[2]) for site in basis_sum.sites()]
        self._periodic = False
        self._repeats = 1
        self._truncation_error = 0.0

    @cached_property
    def _cell(self) -> tuple[Tensor, ...]:  # type: ignore[override]
        return tuple(numbers("amplitudes", site.dense()) for site in self._basis_sum.sites())

    @cached_property
    def _frozen(self) -> Tensors:  # type: ignore[override]
        return Tensors.freeze(self._cell, len(self))

    def compress(self, max_bond: int | None = None, max_error: float | None = None) -> MPS:
        max_bond, max_error = truncation(max_bond, max_error)
        with one_thread():
            cell, error = self._basis_sum.compressed(max_bond, max_error)
        return MPS(cell)._with_truncation_error(error)._labelled(self._wires)

    def __reduce__(self) -> tuple[Any, ...]:
        return revived_by("MPSOfAmplitudes", self._basis_sum.as_mapping(), self._wires)


@stored_as("MPSOfAmplitudes")
def _of_amplitudes(amplitudes: Mapping[Any, complex], wires: Labels | None) -> MPS:
    """Return the state that a pickle of `_FromAmplitudes` stands for."""
    return MPS.from_amplitudes(amplitudes)._labelled(wires)


def _is_long_sparse_vector(x: Any) -> bool:
    """Tell whether `x` is a sparse vector, column or row of SciPy's, too long to be made dense."""
    if not issparse(x):
        return False
    size = math.prod(x.shape)
    return max(x.shape) == size and size > _LONGEST_MADE_DENSE


def _wire_cell(mps: MPS) -> list[torch.Tensor]:
    """Return a state's cell with a site for each wire, and with its gradient if it trains."""
    if trains(mps):
        return aligned_sites(cell_of(mps))
    return live.fixed_wire_cell(frozen(mps))


def wire_cells(states: list[MPS]) -> list[list[torch.Tensor]]:
    """Return the cells of states that are to meet wire by wire, and refuse those that cannot."""
    _check_widths(states)
    shared_labels(state.wires for state in states)  # refuses the same labels in another order
    return [_wire_cell(state) for state in states]


def _check_widths(states: Iterable[MPS]) -> None:
    """Refuse states that do not all take as many wires."""
    widths = dict.fromkeys(state.num_wires for state in states)
    if len(widths) > 1:
        raise ValueError(
            f"The states take {' and '.join(map(str, widths))} wires; they must take as many."
        )


def _given(start: Any) -> Given:
    """Return the numbers and the labels of a start, which may be None or a bit for each wire."""
    if start is None:
        return Given()
    state = as_mps(bits_as_tensors(start))
    return Given(frozen(state), state.wires, string_orders(state))


def truncation(max_bond: object, max_error: object) -> tuple[int | None, float | None]:
    """Return the two limits of a compression, checked. None is no limit."""
    checked_bond = None if max_bond is None else whole("max_bond", max_bond)
    checked_error = None if max_error is None else between("max_error", max_error, 0, 1)
    return checked_bond, checked_error


def as_mps(state: Any) -> MPS:
    """Return an MPS for anything that the library accepts as one."""
    if isinstance(state, MPS):
        return state
    if importers.is_quimb_state(state):
        return MPS.from_quimb(state)
    if comes_from(state, "tenpy"):
        return MPS.from_tenpy(state)
    if comes_from(state, "pyblock3"):
        return MPS.from_pyblock3(state)
    if importers.is_foreign_vector(state):
        return MPS.from_vector(state)
    if importers.is_aer_state(state):
        return MPS.from_aer(state)
    return MPS(state)


def cell_of(mps: MPS) -> tuple[Tensor, ...]:
    """Return the stored tensors with three axes each: every site's, or a uniform ring's one."""
    return mps._sites()


def string_orders(mps: MPS) -> tuple[Labels, ...]:
    """Return a state's labels in each order that the strings of fermions may follow on it.

    Without labels there is none to return, and the strings run along the sites.
    """
    if mps.wires is None:
        return ()
    return mps._strings or possible_strings(mps.wires)


def strand_of(mps: MPS, dtype: torch.dtype) -> Strand:
    """Return a state's tensors by wire, with their environments and their gradient."""
    frozen(mps)  # checks trainable tensors, which may have changed
    return precise_answer(lambda strand: strand, cell_of(mps), mps.num_wires, dtype)


def ring_of(cell: Iterable[Tensor], length: int) -> MPS:
    """Return the ring of `length` sites, from the tensor of each site or one for all of them.

    This inverts `cell_of`. An open chain comes back as a ring whose closing bond is 1.
    """
    tensors = list(cell)
    if len(tensors) == 1:
        return MPS.uniform(tensors[0], length)
    return MPS(tensors, periodic=True)


def trains(mps: MPS) -> bool:
    """Tell whether a gradient may be asked of the tensors now."""
    return torch.is_grad_enabled() and any(map(is_trainable, mps._cell))


def frozen(mps: MPS) -> Tensors:
    """Return the numbers that the tensors hold now."""
    # Arrays are read-only, but nothing stops a torch tensor from changing, trainable or not.
    if mps._holds_torch():
        return Tensors.freeze(mps._sites(), len(mps), mps._noise)
    return mps._frozen


def thawed(tensors: Tensors) -> MPS:
    """Return the MPS of frozen tensors. This inverts `frozen`."""
    cell = map(standard, tensors.cell)  # one at a time, as the constructor copies each
    if tensors.is_open:
        return MPS(cell)
    return ring_of(cell, tensors.length)
