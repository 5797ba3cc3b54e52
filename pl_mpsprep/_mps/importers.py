"""Read other libraries' states as lists of tensors (left, physical, right).

None of those libraries is imported, and no dense vector is formed.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pl_mpsprep._checks import unmasked
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._mps.unreadable import comes_from, has_another_way_in, not_a_state

_MAX_MERGED = 2**26  # entries of the tensor into which quimb contracts some sites, or 1 GiB

# For (electrons, twice their spin), the level of an orbital on the wires (up, down).
_OCCUPATIONS = {(0, 0): 0b00, (1, -1): 0b01, (1, 1): 0b10, (2, 0): 0b11}


def check_tensor_list(tensors: object) -> None:
    """Refuse what is no list of tensors, and name the way in for it."""
    expectation = "A state must be an MPS, or a list of arrays with one for each site"
    is_list = isinstance(tensors, Iterable) and not isinstance(tensors, Mapping)
    if not is_list or has_another_way_in(tensors):
        others = "See MPS.from_quimb, from_tenpy, from_vector and from_amplitudes."
        raise not_a_state(expectation, tensors, others)
    if is_aer_pair(tensors):
        raise not_a_state(expectation, tensors, "Read Aer's pair (Γ, λ) by MPS.from_aer.")
    unmasked("The state", tensors)


def check_vector(x: Any) -> None:
    """Refuse a masked vector, or another library's object that is no vector, and name its way."""
    unmasked("The state", x)
    if has_another_way_in(x) and not is_foreign_vector(x):
        shape = getattr(x, "shape", ())
        is_flat = len(shape) == 1 or (1 in shape and not comes_from(x, "pyscf"))
        if not is_flat:
            raise not_a_state("The vector x must be an array of numbers with one axis", x)


def is_foreign_vector(state: Any) -> bool:
    """Tell whether an object is Qiskit's Statevector or a ket of quimb's."""
    if comes_from(state, "quimb", "qarray"):
        return state.shape[1:] == (1,)
    return comes_from(state, "qiskit", "Statevector")


def is_quimb_state(state: object) -> bool:
    """Tell whether an object is a network of quimb's with a physical index on each site."""
    return comes_from(state, "quimb", "TensorNetwork") and hasattr(state, "site_ind")


def quimb_tensors(state: Any) -> list[Any]:
    """Return the tensors of a quimb MatrixProductState, open or cyclic.

    Axes are read by the names of their indices, since quimb's constructors order them differently.
    Its `exponent` is a positive scale, which normalisation removes.
    """
    if not is_quimb_state(state):
        raise not_a_state("Expected a quimb MatrixProductState", state)
    groups = _quimb_groups(state)
    tensors = []
    for group in groups:
        network = state.select([state.site_tag(site) for site in group], "any")
        entries = math.prod(network.ind_size(index) for index in network.outer_inds())
        if network.num_tensors > 1 and entries > _MAX_MERGED:
            raise ValueError(
                f"Sites {group[0]} to {group[-1]} of the quimb network form no chain, and are too "
                "large to contract. Run a circuit as quimb's CircuitMPS, or rebuild the state by "
                "quimb's tensor_network_1d_compress."
            )
        # Contracting merges the tensors of one group, and traces the bond of a one-site ring.
        tensors.append(network.contract(..., preserve_tensor=True))
    bonds = _quimb_bonds(tensors)
    result = []
    for k, group in enumerate(groups):
        following = (k + 1) % len(groups)
        result += _quimb_sites(state, group, tensors[k], bonds[k], bonds[following])
    return result


def _quimb_groups(state: Any) -> list[list[int]]:
    """Return the sites in runs, one for each stretch that has been merged into one tensor."""

    def tensor_ids(site: int) -> set[int]:
        return set(state.tag_map[state.site_tag(site)])

    groups: list[list[int]] = []
    previous_ids: set[int] = set()
    for site in state.gen_sites_present():
        ids = tensor_ids(site)
        if ids & previous_ids:
            groups[-1].append(site)
        else:
            groups.append([site])
        previous_ids = ids
    return groups


def _quimb_bonds(tensors: list[Any]) -> list[list[str]]:
    """Return for each of quimb's tensors the indices that it shares with the one before it."""
    bonds = []
    for k, tensor in enumerate(tensors):
        bonds.append([index for index in tensor.inds if index in tensors[k - 1].inds])
    if len(tensors) <= 2:  # all that two tensors share is the bond between them, so none closes
        bonds[0] = []
    return bonds


def _quimb_sites(
    state: Any, group: list[int], tensor: Any, left_indices: list[str], right_indices: list[str]
) -> list[Any]:
    """Return an array for each site of a group, from its one tensor and its bonds' indices."""
    physical_indices = [state.site_ind(site) for site in group]
    order = [*left_indices, *physical_indices, *right_indices]
    others = [index for index in tensor.inds if index not in order]
    lacks_index = any(index not in tensor.inds for index in order)
    has_extra_index = any(tensor.ind_size(index) > 1 for index in others)
    if lacks_index or has_extra_index:
        raise ValueError(
            f"Site {group[0]} of the quimb state does not have just its physical index and its "
            "neighbours' bonds. Rebuild the state by quimb's tensor_network_1d_compress, or "
            "pass its to_dense() to MPS.from_vector."
        )
    left = math.prod(tensor.ind_size(index) for index in left_indices)
    right = math.prod(tensor.ind_size(index) for index in right_indices)
    levels = [tensor.ind_size(index) for index in physical_indices]
    # Merged sites come apart. The centre takes the entries, and the others only hand their levels
    # to it as part of the bond, so that none is much larger than it.
    centre = len(levels) // 2
    before = []
    for physical in levels[:centre]:
        grown = left * physical
        before.append(np.eye(grown).reshape(left, physical, grown))
        left = grown
    after = []
    for physical in reversed(levels[centre + 1 :]):
        grown = physical * right
        after.append(np.eye(grown).reshape(grown, physical, right))
        right = grown
    entries = tensor.transpose(*order, *others).data
    return [*before, entries.reshape(left, levels[centre], right), *reversed(after)]


def tenpy_tensors(state: Any, length: int | None, up_first: bool) -> list[Array]:
    """Return the tensors of a finite TeNPy MPS, or of an infinite one's unit cell.

    They are right-canonical if the state has a canonical form, and have their levels in the order
    before charge sorting. `length` is only checked. It and `up_first` are as for `MPS.from_tenpy`.
    """
    if not comes_from(state, "tenpy", "MPS") or comes_from(state, "tenpy", "PurificationMPS"):
        raise not_a_state("Expected a TeNPy MPS of a pure state", state)
    if state.bc not in ("finite", "infinite"):
        raise ValueError(f"The TeNPy state has bc={state.bc!r}, so it is not a whole state.")
    if state.bc == "finite" and length not in (None, state.L):
        raise ValueError(f"The TeNPy state is finite and has {state.L} sites; leave out length.")
    if state.bc == "infinite" and (length is None or length % state.L):
        raise ValueError(
            f"The TeNPy state is infinite, with a unit cell of {state.L} sites. Make a ring of it "
            f"by MPS.from_tenpy(state, length=…), with a multiple of {state.L}."
        )
    is_canonical = None not in state.form
    form = "B" if is_canonical else None  # None takes the tensors as they are stored
    tensors = []
    for k, site in enumerate(state.sites):
        tensor = state.get_B(k, form).transpose(["vL", "p", "vR"]).to_ndarray()
        is_group_of_one = getattr(site, "n_sites", 0) == 1
        if is_canonical and is_group_of_one:
            tensor = _without_schmidt_values(tensor, state.get_SL(k))
        tensors.append(tensor[:, _tenpy_levels(site, up_first)])
    return tensors


def _without_schmidt_values(tensor: Array, schmidt_values: Array) -> Array:
    """Return the right-canonical B, from a tensor that is either B or ΛB.

    For a last group of one site, TeNPy's group_sites stores ΛB and calls it B. Each left level of B
    has the norm 1, and each of ΛB has its Schmidt value, which tells the two apart.
    """
    norms = np.linalg.norm(tensor, axis=(1, 2))
    if np.linalg.norm(norms - schmidt_values) < np.linalg.norm(norms - 1):
        divisors = np.where(schmidt_values > 0, schmidt_values, 1)
        return tensor / divisors[:, None, None]
    return tensor


def _tenpy_levels(site: Any, up_first: bool) -> Array:
    """Return where a TeNPy site keeps each level, with the levels in their order before sorting.

    With `up_first`, a spinful fermion's level 0b01 is "down" and 0b10 is "up".
    """
    if hasattr(site, "sites"):
        return _grouped_levels(site, up_first)
    levels = np.argsort(site.perm)
    is_spinful_fermion = {"empty", "up", "down"} <= site.state_labels.keys()
    if up_first and is_spinful_fermion:
        levels[0b01] = site.state_labels["down"]
        levels[0b10] = site.state_labels["up"]
    return levels


def _grouped_levels(site: Any, up_first: bool) -> Array:
    """Return `_tenpy_levels` of a grouped site, whose first part is the most significant.

    The group was sorted when it was made. Its parts and itself may have been sorted again since,
    which only the names of the levels follow. So names are used if every level has one.
    """
    part_levels = [_tenpy_levels(part, up_first).tolist() for part in site.sites]
    combinations = list(itertools.product(*part_levels))
    part_names = [{level: name for name, level in part.state_labels.items()} for part in site.sites]
    if all(len(names) == part.dim for names, part in zip(part_names, site.sites)):
        places = []
        for combination in combinations:
            words = []  # a group's level has a name like "up_0 down_1"
            for names, level, suffix in zip(part_names, combination, site.labels):
                words.append(f"{names[level]}_{suffix}")
            places.append(site.state_labels[" ".join(words)])
        return np.array(places)
    if site.charges != "same" or not hasattr(site.leg, "map_incoming_flat"):
        raise ValueError(
            "A grouped TeNPy site has changed its charges, and its parts have levels without "
            "labels, so their order is lost. Call group_split() on the state first."
        )
    return np.array([site.leg.map_incoming_flat(combination) for combination in combinations])


def pyblock3_tensors(state: Any) -> list[Array]:
    """Return the tensors of a pyblock3 MPS, with the four levels of an orbital on each site.

    pyblock3 stores a site as dense parts, which it calls blocks, with quantum numbers on each axis.
    They are put together here, since its own dense arrays leave out the levels that are not used.
    """
    if not comes_from(state, "pyblock3") or not hasattr(state, "to_non_flat"):
        raise not_a_state("Expected a pyblock3 MPS", state)
    sites = [_pyblock3_parts(tensor, site) for site, tensor in enumerate(state.tensors)]
    # For each bond, the number of levels that each of its quantum numbers has.
    bonds: list[dict[Any, int]] = [{} for _ in range(len(sites) + 1)]
    for site, parts in enumerate(sites):
        for part in parts:
            left_charge, _, right_charge = part.q_labels
            bonds[site][left_charge] = part.shape[0]
            bonds[site + 1][right_charge] = part.shape[2]
    return [_assembled(parts, bonds[site], bonds[site + 1]) for site, parts in enumerate(sites)]


def _pyblock3_parts(tensor: Any, site: int) -> list[Any]:
    """Return the dense parts of a pyblock3 tensor, if each is of one level of an orbital."""
    if hasattr(tensor, "to_sparse"):
        tensor = tensor.to_sparse()
    parts = list(getattr(tensor, "blocks", ()))
    if any(_orbital_level(part) is None for part in parts):
        raise ValueError(
            f"Site {site} of the pyblock3 state is not one spatial orbital with the quantum "
            "numbers SZ. Give an MPS of that kind, with one-site tensors."
        )
    return parts


def _orbital_level(part: Any) -> int | None:
    """Return the orbital's level that a part of a pyblock3 tensor is for, or else None."""
    if part.ndim != 3 or part.shape[1] != 1:
        return None
    charge = part.q_labels[1]
    electrons: Any = getattr(charge, "n", None)
    twice_spin: Any = getattr(charge, "twos", None)
    return _OCCUPATIONS.get((electrons, twice_spin))


def _assembled(parts: list[Any], left_bond: dict[Any, int], right_bond: dict[Any, int]) -> Array:
    """Return a site's dense tensor from its parts. A bond gives each quantum number's levels."""
    left_starts = _first_levels(left_bond)
    right_starts = _first_levels(right_bond)
    shape = (sum(left_bond.values()), len(_OCCUPATIONS), sum(right_bond.values()))
    tensor = np.zeros(shape, np.result_type(float, *(part.dtype for part in parts)))
    for part in parts:
        left_charge, _, right_charge = part.q_labels
        left = left_starts[left_charge]
        right = right_starts[right_charge]
        rows = slice(left, left + part.shape[0])
        columns = slice(right, right + part.shape[2])
        tensor[rows, _orbital_level(part), columns] += np.asarray(part)[:, 0]
    return tensor


def _first_levels(bond: dict[Any, int]) -> dict[Any, int]:
    """Return where the levels of each quantum number start, from how many each has."""
    starts = itertools.accumulate(bond.values(), initial=0)
    return dict(zip(bond, starts))


def is_aer_state(state: Any) -> bool:
    """Tell whether an object is Aer's pair, bare or as the QiskitAerMPS of Qiskit's AQC addon."""
    return is_aer_pair(_bare_pair(state))


def _bare_pair(state: Any) -> Any:
    """Return the pair in a QiskitAerMPS, and anything else as it is."""
    if comes_from(state, "qiskit_addon_aqc_tensor", "QiskitAerMPS"):
        return state.gamma, state.lamb
    return state


def is_aer_pair(state: Any) -> bool:
    """Tell whether an object is Aer's pair (Γ, λ), where Γ[site][level] is a matrix."""
    if not isinstance(state, tuple | list) or len(state) != 2:
        return False
    gammas, _ = state
    try:
        return np.ndim(gammas[0][0]) == 2
    except (TypeError, IndexError, KeyError, ValueError):
        return False


def aer_tensors(state: Any) -> list[Array]:
    """Return the tensors of Aer's pair (Γ, λ): each Γ times the Schmidt values on its right."""
    state = _bare_pair(state)
    if not is_aer_pair(state) or len(state[1]) != len(state[0]) - 1:
        expectation = (
            "Expected Aer's pair (Γ, λ): a matrix for each level of each site, and a vector for "
            "each bond between them, as save_matrix_product_state returns"
        )
        raise not_a_state(expectation, state)
    unmasked("Aer's pair", state)
    gammas, inner_values = state
    right_values = [*inner_values, [1.0]]  # the last site has a bond of 1 on its right
    result = []
    for site, (matrices, values) in enumerate(zip(gammas, right_values)):
        gamma = as_numpy(numbers(f"Γ of site {site}", matrices))  # (physical, left, right)
        weights = as_numpy(numbers(f"λ after site {site}", values)).ravel()
        if gamma.ndim != 3 or gamma.shape[2] != len(weights):
            raise ValueError(f"Γ of site {site} needs one column for each value of the λ after it.")
        result.append(gamma.transpose(1, 0, 2) * weights)
    return result
