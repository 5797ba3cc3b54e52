"""From a molecule to its Hamiltonian and its ground state, in one chosen basis."""

import itertools
import math
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.linalg import null_space, polar

from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._interface.plan import plan
from pl_mpsprep._linalg import Array, one_thread, square_root, svd
from pl_mpsprep._mps.ground.diagonalisation import lowest_vector
from pl_mpsprep._mps.ground.paulis import (
    IDENTITY,
    Paulis,
    combination,
    hermitian,
    ladder,
    matrix_on,
    product,
    spelled,
    spin_squared,
)
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._state.mps import MPS
from pl_mpsprep.qchem import _orbitals
from pl_mpsprep.qchem._determinants import Space
from pl_mpsprep.qchem._integrals import (
    Record,
    counts,
    from_arrays,
    is_cas,
    is_orthonormal,
    record_of,
    transformed,
)

MAX_ORBITALS, MAX_DETERMINANTS = 12, 1 << 16
_SETS = ("auto", "canonical", "natural", "lowdin", "turned")
_TRIAL_CNOTS = 5  # for each wire, in the fit that chooses among sets


def ground_state(
    molecule: Any,
    orbitals: Literal["auto", "canonical", "natural", "lowdin", "turned"]
    | Iterable[Iterable[Any]] = "auto",
    *,
    active_electrons: int | None = None,
    active_orbitals: int | None = None,
) -> tuple[Operator, MPS, Array]:
    """Return a molecule's qubit Hamiltonian, its full CI ground state, and the orbitals of both.

    Unless the orbitals are "canonical", the Hamiltonian is not `qml.qchem.molecular_hamiltonian`'s:
    it has the same spectrum, in another basis. `observable` brings other operators into that basis.

    The state is the lowest of the molecule's own electron number and multiplicity, with S_z = S;
    a CASCI or CASSCF object gives the spin of its lowest root. Orbital k is on the wires 2k (up)
    and 2k + 1 (down). It warns if the source has not converged, or if the integrals do not give
    back the source's own energy, as with a solvent.

    Args:
        molecule: a `qml.qchem.Molecule`; a PySCF mean field that has been run; a CASCI or CASSCF
            object; or the path of an FCIDUMP file.
        orbitals: "canonical", the source's own; "natural"; "lowdin", one on each atomic orbital;
            "turned", the least entangled found; or "auto", whichever a short circuit fits best. Or
            a matrix of active orbitals: this geometry's are used as given, and a nearby one's are
            carried over.
        active_electrons: the electrons to keep. The others fill the lowest canonical orbitals.
        active_orbitals: how many canonical orbitals above those to keep.

    Returns:
        The Hamiltonian in hartree, the state, and the coefficients of the orbitals, with a row for
        each atomic orbital, or each orbital of a file, and a column for each active one.

    Raises:
        ValueError: above 12 active orbitals or 65,536 determinants; for orbitals that are complex
            or not orthonormal; for a file that is unrestricted, cut off or above 64 orbitals.

    >>> hydrogen = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    >>> hamiltonian, mps, orbitals = mp.qchem.ground_state(hydrogen, "natural")
    >>> vector = mps.to_vector()
    >>> print(round((vector @ qml.matrix(hamiltonian) @ vector).real, 5))
    -1.13728
    """
    size, up, down = counts(molecule)
    frozen, space = _active_space(size, up, down, active_electrons, active_orbitals)
    if is_cas(molecule) and space.orbitals < size:
        raise ValueError(
            f"The {type(molecule).__name__} has its own active space; leave out active_electrons "
            "and active_orbitals."
        )
    if isinstance(orbitals, str):
        one_of("orbitals", orbitals, _SETS)
    else:
        orbitals = _coefficients(orbitals)
    with one_thread():
        record = record_of(molecule, is_whole=space.orbitals == size)
        core, active, _ = np.hsplit(record.orbitals, [frozen, frozen + space.orbitals])
        if not isinstance(orbitals, str):
            core, active = _as_given(record, down, orbitals, core, active)
        constant, one, two = record.hamiltonian(np.hstack([record.core, core]), active)
        if not np.allclose(one, one.T) or not np.allclose(two, two.swapaxes(0, 1)):
            raise ValueError("The molecule's integrals lack the symmetries of real orbitals.")
        ci = _full_ci(_qubit_form(constant, one, two), space, record.ci)
        for doubt in record.doubts(ci):
            warnings.warn(doubt, stacklevel=2)
        if isinstance(orbitals, str):
            rotation = _chosen(orbitals, space, ci, square_root(record.overlap) @ active)
        else:
            rotation = _orbitals.continued(space, ci, active.T @ record.overlap @ orbitals)
        paulis = _qubit_form(constant, transformed(one, rotation), transformed(two, rotation))
        state = _state(space, ci, rotation)
        return _as_operator(paulis, state.num_wires), state, active @ rotation


def observable(molecule: Any, orbitals: Any, integrals: Any) -> Operator:
    """Return a spin-free operator, such as a dipole's, on the wires of some orbitals.

    Args:
        molecule: what `ground_state` was given.
        orbitals: what it returned.
        integrals: between the atomic orbitals, or those of a file. A one-electron operator has a
            Hermitian matrix, and a two-electron one has (pq|rs), symmetric in p, q and in r, s.

    Returns:
        The operator. Electrons outside an active space add their constant, and the nuclei nothing.

    Raises:
        ValueError: for integrals of another shape or symmetry, or another molecule's active space.

    >>> hydrogen = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    >>> _, mps, orbitals = mp.qchem.ground_state(hydrogen, "natural")
    >>> heights = qml.qchem.moment_matrix(hydrogen.basis_set, 1, 2)()
    >>> vector, total = mps.to_vector(), mp.qchem.observable(hydrogen, orbitals, heights)
    >>> print(round((vector @ qml.matrix(total) @ vector).real, 5))
    1.4
    """
    down, active = counts(molecule)[2], _coefficients(orbitals)
    given, core = as_numpy(numbers("integrals", integrals)), active[:, :0]
    if given.ndim not in (2, 4) or set(given.shape) != {len(active)}:
        raise ValueError(
            f"integrals must have two or four axes over the {len(active)} atomic orbitals; got the "
            f"shape {given.shape}."
        )
    if given.ndim == 4 and not np.allclose(given, given.transpose(2, 3, 1, 0)):
        raise ValueError(
            "Two-electron integrals must be (pq|rs), with the symmetries of that order."
        )
    if active.shape[1] < len(active):
        record = record_of(molecule, is_whole=False)
        if len(active) != len(record.overlap) or not is_orthonormal(
            (shares := record.orbitals.T @ record.overlap @ active).T @ shares
        ):
            raise ValueError("orbitals must be those that ground_state gave for this molecule.")
        core = np.hstack([record.core, record.orbitals @ _core_beside(shares, down)])
    if given.ndim == 4:
        parts = from_arrays(0.0, np.zeros(given.shape[:2]), given, core, active)
        return _as_operator(_qubit_form(*parts), 2 * active.shape[1])
    one = transformed(given, active)
    paulis = _qubit_form(2 * transformed(given, core).trace(), one, np.zeros(one.shape * 2))
    return _as_operator(paulis, 2 * len(one))


def _coefficients(orbitals: Any) -> Array:
    array = as_numpy(numbers("orbitals", orbitals))
    if array.ndim != 2 or np.iscomplexobj(array):
        raise ValueError("orbitals must be a real matrix, as ground_state returns.")
    return array


def _active_space(
    size: int, up: int, down: int, electrons: Any, orbitals: Any
) -> tuple[int, Space]:
    """Return the number of frozen orbitals, and the determinants of the active ones."""
    kept = up + down if electrons is None else whole("active_electrons", electrons)
    core, odd = divmod(up + down - kept, 2)
    if odd or not 0 <= core <= down:
        raise ValueError(
            f"active_electrons={kept} must leave out whole pairs of the molecule's {up + down} "
            f"electrons, and keep its {up - down} unpaired ones."
        )
    count = size - core if orbitals is None else whole("active_orbitals", orbitals)
    if not up - core <= count <= size - core:
        raise ValueError(
            f"The active electrons need at least {up - core} orbitals, and the basis has "
            f"{size - core} above the frozen ones; got {count} active orbitals."
        )
    space = Space(count, (up - core, down - core))
    if count > MAX_ORBITALS or math.prod(space.shape) > MAX_DETERMINANTS:
        raise ValueError(
            f"Full CI is limited to {MAX_ORBITALS} orbitals and {MAX_DETERMINANTS:,} determinants, "
            f"and this molecule has {count} and {math.prod(space.shape):,}. Choose a smaller space "
            "by active_electrons and active_orbitals, or in a CASCI object."
        )
    return core, space


def _core_beside(shares: Array, pairs: int) -> Array:
    """Return the lowest orbitals outside some active ones, enough for the pairs that those lack.

    Both are in terms of the canonical orbitals, whose first `pairs` are full.
    """
    rest, places = null_space(shares.T), np.arange(len(shares))
    levels = np.diag(places + len(places) * (places >= pairs))
    count = pairs - round(np.sum(shares[:pairs] ** 2))
    return rest @ np.linalg.eigh(transformed(levels, rest))[1][:, :count]


def _as_given(
    record: Record, pairs: int, given: Array, core: Array, active: Array
) -> tuple[Array, Array]:
    """Return the core and the active space, which only this geometry's own orbitals change."""
    if given.shape != active.shape:
        raise ValueError(
            f"orbitals has the shape {given.shape}, but this basis and active space need "
            f"{active.shape}. Give a column for each of active_orbitals, and active_electrons too."
        )
    shares, inside = (some.T @ record.overlap @ given for some in (record.orbitals, active))
    if not is_orthonormal(shares.T @ shares) or is_orthonormal(inside.T @ inside):
        if svd(inside)[1][-1] < 0.05:
            raise ValueError(
                "The given orbitals are not orthonormal ones of this molecule, and do not span its "
                "active space. If they are another geometry's, take a smaller step or a larger "
                "active space, or choose anew with orbitals='auto'."
            )
        return core, active
    beside = _core_beside(shares, pairs)
    if beside.shape[1] != core.shape[1]:
        raise ValueError(
            f"The given orbitals leave out {2 * beside.shape[1]} of the mean field's electrons, "
            f"and active_electrons {2 * core.shape[1]}. Correct that, or give a CASCI object."
        )
    if np.linalg.norm(beside[pairs:]) > 1e-5:
        warnings.warn(
            "The given orbitals mix with the mean field's core, so the core is rebuilt from what "
            "they leave. To choose it too, give a CASCI or CASSCF object as the molecule.",
            stacklevel=3,
        )
    return record.orbitals @ beside, record.orbitals @ polar(shares)[0]


def _full_ci(paulis: Paulis, space: Space, like: Array | None) -> Array:
    """Return the lowest CI matrix with the spin nearest to another's, or else with S = S_z."""
    order, signs, width = np.argsort(space.indices), space.on_wires[1], 2 * space.orbitals
    start = (order == 0).astype(float) if like is None else (like.ravel() * signs)[order]
    basis, ci = space.indices[order], np.empty(len(order))
    total = spin_squared([1 << k for k in range(width)], [(k, k + 1) for k in range(0, width, 2)])
    # Where spin states lie close together, as in stretched bonds, a solver leaves them mixed.
    spins = np.arange(space.orbitals) + np.ptp(space.electrons) / 2
    own = start @ matrix_on(total, basis) @ start / (start @ start)
    value = min((spins * (spins + 1)).tolist(), key=lambda value: abs(value - own))
    ci[order] = lowest_vector(paulis, basis, start, [combination([(1, total), (-value, IDENTITY)])])
    return (ci * signs).reshape(space.shape)


def _state(space: Space, ci: Array, rotation: Array) -> MPS:
    return MPS(space.chain(space.rotated(ci, rotation)))


def _chosen(name: str, space: Space, ci: Array, on_atoms: Array) -> Array:
    """Return the rotation from the canonical orbitals to the set of a name."""
    if name == "canonical":
        return np.eye(space.orbitals)
    sets = {"natural": _orbitals.natural(space, ci)[1], "lowdin": _orbitals.lowdin(on_atoms)}
    sets = {key: _orbitals.in_order(space, ci, rotation) for key, rotation in sets.items()}
    if name not in sets:
        sets["turned"] = _orbitals.turned(space, ci, list(sets.values()))
    if name in sets:
        return sets[name]
    # Orbitals on atoms can be the cheaper though more entangled, unless they are far more so.
    finalists = [sets["turned"], sets["lowdin"]]
    least, other = (_orbitals.entanglement(space, ci, rotation) for rotation in finalists)
    if other >= 2 * least:
        return finalists[0]
    return finalists[_easiest([_state(space, ci, rotation) for rotation in finalists])]


def _easiest(states: list[MPS]) -> int:
    """Return the place of the state that a short circuit fits best; of equals, the first."""
    fits = [plan(state, max_cnots=_TRIAL_CNOTS * state.num_wires, effort=0.4) for state in states]
    return int(np.argmax([round(fit.fidelity, 6) for fit in fits]))


def _qubit_form(constant: float, one: Array, two: Array) -> Paulis:
    """Return constant + Σ one E_pq + ½ Σ two (E_pq E_rs - δ_qr E_ps); E_pq = Σ_spin a†_p a_q."""
    width = 2 * len(one)

    def hop(p: int, q: int) -> Paulis:
        bits = [(1 << width - 1 - 2 * p - spin, 1 << width - 1 - 2 * q - spin) for spin in (0, 1)]
        return combination(
            (1, product(ladder(to, width, creates=True), ladder(away, width, creates=False)))
            for to, away in bits
        )

    hops = {pair: hop(*pair) for pair in itertools.product(range(len(one)), repeat=2)}

    def one_body(matrix: Array) -> Paulis:
        return combination((matrix[pair].item(), hop) for pair, hop in hops.items())

    parts = [(constant, IDENTITY), (1.0, one_body(one - two.trace(0, 1, 2) / 2))]
    # (pq|rs) is symmetric in p and q, so half of the products do.
    for p, q in itertools.combinations_with_replacement(range(len(one)), 2):
        both = combination((0.5, hops[pair]) for pair in {(p, q), (q, p)})
        parts.append((1.0, product(both, one_body((two[p, q] + two[p, q].T) / 2))))
    return hermitian(combination(parts))


def _as_operator(paulis: Paulis, width: int) -> Operator:
    """Return a Hermitian sum as PennyLane's operator, whose wires are 0, 1, 2, … in order."""
    words = sorted(spelled(paulis, range(width)), key=lambda word: max(word[0], default=-1))
    sentence = {qml.pauli.PauliWord(word): weight for word, weight in words}
    with qml.QueuingManager.stop_recording():
        return qml.pauli.PauliSentence(sentence).operation(wire_order=[0])
