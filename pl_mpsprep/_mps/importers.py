"""Read tensors from the other forms of a state: other libraries' objects, and sparse amplitudes.

None of those libraries is imported, and no dense vector is formed.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pl_mpsprep._checks import unmasked
from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._mps.tensors import as_numpy, is_trainable, numbers, rescaled

# For (electrons, twice their spin), the level of an orbital on the wires (up, down).
_OCCUPATIONS = {(0, 0): 0b00, (1, -1): 0b01, (1, 1): 0b10, (2, 0): 0b11}


def comes_from(state: object, package: str) -> bool:
    """Tell whether the object's class, or a base of it, is defined in a package."""
    return any(cls.__module__.partition(".")[0] == package for cls in type(state).__mro__)


def refuse_unreadable(state: object) -> None:
    """Name the route for another library's state that cannot be read as it is."""
    unmasked("The state", state)
    if comes_from(state, "block2") or comes_from(state, "pyblock2"):
        raise ValueError(
            "Convert block2's MPS by MPSTools.from_block2, of pyblock3.block2.io, and pass the "
            "result. If the driver was given reorder=, its orbitals stay in that order."
        )
    if comes_from(state, "pyscf") and np.ndim(state) != 1:  # type: ignore[arg-type]
        raise ValueError(
            "Read PySCF's CI matrix by pl_mpsprep.qchem.from_ci(ci, n_orbitals, n_electrons), or "
            "give a mean field to pl_mpsprep.qchem.ground_state."
        )


def is_aer_pair(state: Any) -> bool:
    """Tell whether an object is (Γ, λ), where Γ[site][level] is a matrix."""
    try:
        return isinstance(state, tuple | list) and len(state) == 2 and np.ndim(state[0][0][0]) == 2
    except (TypeError, IndexError, KeyError, ValueError):
        return False


def quimb_tensors(state: Any) -> list[Any]:
    """Read axes by index name, since quimb's constructors order them differently.

    Its `exponent` is a positive scale, which normalisation removes.
    """
    if not comes_from(state, "quimb") or not hasattr(state, "site_ind"):
        raise ValueError(f"Expected a quimb MatrixProductState; got {type(state).__name__}.")
    groups = _quimb_groups(state)
    # Contracting merges the tensors of one group, and traces the bond of a one-site ring.
    parts = [state.select([*map(state.site_tag, group)], "any") for group in groups]
    tensors = [part.contract(..., preserve_tensor=True) for part in parts]
    bonds = [
        [index for index in tensor.inds if index in tensors[k - 1].inds]
        if k or len(groups) > 2
        else []
        for k, tensor in enumerate(tensors)
    ]
    result = []
    for k, (group, tensor) in enumerate(zip(groups, tensors)):
        axes = [bonds[k], *([state.site_ind(site)] for site in group), bonds[(k + 1) % len(groups)]]
        order = [index for axis in axes for index in axis]
        others = [index for index in tensor.inds if index not in order]
        if not set(order) <= set(tensor.inds) or any(
            tensor.ind_size(index) > 1 for index in others
        ):
            raise ValueError(
                f"Site {group[0]} of the quimb state does not have just its physical index and its "
                "neighbours' bonds. Rebuild the state by quimb's tensor_network_1d_compress, or "
                "pass its to_dense() to MPS.from_vector."
            )
        left, *levels, right = (math.prod(map(tensor.ind_size, axis)) for axis in axes)
        for size in levels[:-1]:  # merged sites come apart, with the levels so far as their bond
            result.append(np.eye(left * size).reshape(left, size, left := left * size))
        result.append(tensor.transpose(*order, *others).data.reshape(left, levels[-1], right))
    return result


def _quimb_groups(state: Any) -> list[list[int]]:
    """Return the sites in runs, one for each stretch that has been merged into one tensor."""
    groups: list[list[int]] = []
    for site in state.gen_sites_present():
        tags = [
            state.tag_map[state.site_tag(member)]
            for member in (site, groups[-1][-1] if groups else site)
        ]
        if groups and set(tags[0]) & set(tags[1]):
            groups[-1].append(site)
        else:
            groups.append([site])
    return groups


def _tenpy_levels(site: Any, up_first: bool) -> Array:
    """Return where a site keeps each level, with the levels in their order before any sorting.

    A grouped site counts through its parts, the first the most significant. It was sorted when it
    was made, and its parts and itself may have been sorted again, which only the labels follow.
    """
    if not hasattr(site, "sites"):
        levels = np.argsort(site.perm)
        if up_first and {"empty", "up", "down"} <= site.state_labels.keys():
            levels[1:3] = site.state_labels["down"], site.state_labels["up"]
        return levels
    rows = list(itertools.product(*(_tenpy_levels(part, up_first).tolist() for part in site.sites)))
    names = [{level: name for name, level in part.state_labels.items()} for part in site.sites]
    if all(len(known) == part.dim for known, part in zip(names, site.sites)):
        labels = (zip(names, row, site.labels) for row in rows)
        words = (" ".join(f"{known[k]}_{tag}" for known, k, tag in label) for label in labels)
        return np.array([site.state_labels[word] for word in words])
    if site.charges != "same" or not hasattr(site.leg, "map_incoming_flat"):
        raise ValueError(
            "A grouped TeNPy site has changed its charges, and its parts have levels without "
            "labels, so their order is lost. Call group_split() on the state first."
        )
    return np.array([site.leg.map_incoming_flat(row) for row in rows])


def tenpy_tensors(state: Any, length: int | None, up_first: bool) -> list[Array]:
    """Read right-canonical tensors, with the levels in their order before charge sorting."""
    if not comes_from(state, "tenpy") or not hasattr(state, "get_B"):
        raise ValueError(f"Expected a TeNPy MPS; got {type(state).__name__}.")
    if state.bc not in ("finite", "infinite"):
        raise ValueError(f"The TeNPy state has bc={state.bc!r}, so it is not a whole state.")
    if state.bc == "finite" and length not in (None, state.L):
        raise ValueError(f"The TeNPy state is finite and has {state.L} sites; leave out length.")
    if state.bc == "infinite" and (length is None or length % state.L):
        raise ValueError(
            f"The TeNPy state is infinite, with a unit cell of {state.L} sites. Make a ring of it "
            f"by MPS.from_tenpy(state, length=…), with a multiple of {state.L}."
        )
    form = None if None in state.form else "B"
    tensors = []
    for k, site in enumerate(state.sites):
        tensor = state.get_B(k, form).transpose(["vL", "p", "vR"]).to_ndarray()
        if form and getattr(site, "n_sites", 0) == 1:
            # For a last group of one site, group_sites stores ΛB and calls it B.
            values, norms = state.get_SL(k), np.linalg.norm(tensor, axis=(1, 2))
            if np.linalg.norm(norms - values) < np.linalg.norm(norms - 1):
                tensor = tensor / np.where(values > 0, values, 1)[:, None, None]
        tensors.append(tensor[:, _tenpy_levels(site, up_first)])
    return tensors


def pyblock3_tensors(state: Any) -> list[Array]:
    """Fill dense tensors block by block, with each orbital's level from its quantum numbers.

    pyblock3's own dense arrays leave out the levels that a site does not use.
    """
    refuse_unreadable(state)
    if not comes_from(state, "pyblock3") or not hasattr(state, "to_non_flat"):
        raise ValueError(f"Expected a pyblock3 MPS; got {type(state).__name__}.")
    tensors = [
        tensor.to_sparse() if hasattr(tensor, "to_sparse") else tensor for tensor in state.tensors
    ]
    sites = [list(getattr(tensor, "blocks", ())) for tensor in tensors]
    bonds: list[dict[Any, int]] = [{} for _ in range(len(sites) + 1)]
    for k, block in ((k, block) for k, blocks in enumerate(sites) for block in blocks):
        orbital = block.q_labels[1] if block.ndim == 3 and block.shape[1] == 1 else None
        if (getattr(orbital, "n", None), getattr(orbital, "twos", None)) not in _OCCUPATIONS:
            raise ValueError(
                f"Site {k} of the pyblock3 state is not one spatial orbital with the quantum "
                "numbers SZ. Give an MPS of that kind, with one-site tensors."
            )
        bonds[k][block.q_labels[0]], bonds[k + 1][block.q_labels[2]] = block.shape[::2]
    starts = [dict(zip(bond, itertools.accumulate(bond.values(), initial=0))) for bond in bonds]
    result = []
    for k, blocks in enumerate(sites):
        shape = sum(bonds[k].values()), 4, sum(bonds[k + 1].values())
        result.append(np.zeros(shape, np.result_type(float, *(block.dtype for block in blocks))))
        for block in blocks:
            left, orbital, right = block.q_labels
            corner = result[-1][
                starts[k][left] :, _OCCUPATIONS[orbital.n, orbital.twos], starts[k + 1][right] :
            ]
            corner[: block.shape[0], : block.shape[2]] += np.asarray(block)[:, 0]
    return result


def aer_tensors(state: Any) -> list[Array]:
    """Multiply each Γ by the Schmidt values on its right."""
    if not is_aer_pair(state) or len(state[1]) != len(state[0]) - 1:
        raise ValueError(
            "Expected Aer's pair (Γ, λ): a matrix for each level of each site, and a vector for "
            "each bond between them, as save_matrix_product_state returns."
        )
    result = []
    unmasked("Aer's pair", state)
    for site, (matrices, values) in enumerate(zip(state[0], [*state[1], [1.0]])):
        gamma = as_numpy(numbers(f"Γ of site {site}", matrices))
        weights = as_numpy(numbers(f"λ after site {site}", values)).ravel()
        if gamma.ndim != 3 or gamma.shape[2] != len(weights):
            raise ValueError(f"Γ of site {site} needs one column for each value of the λ after it.")
        result.append(gamma.transpose(1, 0, 2) * weights)
    return result


@dataclass(frozen=True)
class SparseSite:
    """As much of an array (left, physical, right) as a compression needs."""

    indices: tuple[Array, ...]
    values: Array
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.shape[0]

    def reshape(self, rows: int, columns: int) -> csr_array:
        """Return the site as a sparse matrix."""
        size, flat = int(np.prod(self.shape)), np.ravel_multi_index(self.indices, self.shape)
        shape = (rows, size // rows) if rows > 0 else (size // columns, columns)
        return coo_array((self.values, divmod(flat, shape[1])), shape=shape).tocsr()

    def transpose(self, *axes: int) -> "SparseSite":
        """Return the site with its axes in another order."""
        indices, shape = (tuple(part[axis] for axis in axes) for part in (self.indices, self.shape))
        return SparseSite(indices, self.values, shape)  # type: ignore[arg-type]


def sparse_amplitudes(vector: Any) -> dict[str, complex]:
    """Return the entries of one of SciPy's sparse vectors, by their bit strings."""
    entries = coo_array(vector, copy=True)
    entries.sum_duplicates()
    width = max(1, qubits(max(vector.shape)))
    indices = np.sum(entries.coords, axis=0).tolist()
    return {f"{index:0{width}b}": value for index, value in zip(indices, entries.data)}


def _is_pair_of_strings(key: Any) -> bool:
    """Tell whether a key looks like (alpha, beta): as text of one length, or as bit masks."""
    if not isinstance(key, tuple) or len(key) != 2:
        return False
    if all(isinstance(part, str) for part in key):
        return key[0].startswith("0b") or len(key[0]) == len(key[1]) > 1
    return all(isinstance(part, Integral) for part in key) and max(key) > 1


def _endings(bits: Array) -> list[Array]:
    """Return for each bond the number of each string's ending from there."""
    result = [np.zeros(len(bits), int)]
    for column in bits.T[::-1]:
        result.append(np.unique(2 * result[-1] + column, return_inverse=True)[1])
    return result[::-1]


def _site(bits: Array, left: Array, right: Array, amplitudes: Array | None) -> SparseSite:
    """Return the site that takes each string from one bond's level to the next's."""
    shape = int(left.max()) + 1, 2, int(right.max()) + 1
    rows = np.unique(np.ravel_multi_index((left, bits, right), shape), return_index=True)[1]
    values = np.ones(len(rows)) if amplitudes is None else amplitudes[rows]
    return SparseSite((left[rows], bits[rows], right[rows]), values, shape)


@dataclass(frozen=True)
class Determinants:
    """Distinct rows of bits, and their normalised amplitudes.

    Distinct endings of the strings are orthonormal, so with one level for each, the tensors are
    right-canonical as they stand, and have one entry for each level.
    """

    bits: Array
    amplitudes: Array

    @classmethod
    def of(cls, given: Any) -> "Determinants":
        """Read a mapping from strings, or other sequences, of 0 and 1."""
        if not isinstance(given, Mapping) or not given:
            raise ValueError(
                'amplitudes must map bit strings to numbers, as {"01": 0.6, "10": 0.8}.'
            )
        if any(map(_is_pair_of_strings, given)):
            raise ValueError(
                "Keys that are pairs (alpha, beta) need their orbitals interleaved, with the "
                "fermions' signs: use pl_mpsprep.qchem.from_ci. For plain bits join each key."
            )
        keys = ["".join(map(str, key)) if isinstance(key, tuple) else key for key in given]
        for key in keys:
            if not isinstance(key, str) or not key or key.strip("01") or len(key) != len(keys[0]):
                raise ValueError(
                    f"Each key of amplitudes must be a string of 0 and 1, one for each wire, and "
                    f"all of one length; got {key!r}."
                )
        if len(set(keys)) < len(keys):
            raise ValueError("amplitudes names one basis state twice; add up its amplitudes.")
        if any(map(is_trainable, given.values())):
            raise ValueError("amplitudes get no gradient; detach them, or use MPS.from_vector.")
        values = as_numpy(numbers("amplitudes", list(given.values())))
        if values.ndim != 1 or not values.any():
            raise ValueError("amplitudes needs one number for each key, and not all of them zero.")
        bits = np.frombuffer("".join(keys).encode(), np.uint8).reshape(len(keys), -1) - ord("0")
        scaled = rescaled(values)
        return cls(bits[values != 0].astype(int), scaled[values != 0] / np.linalg.norm(scaled))

    def sites(self, centre: int | None = None) -> list[SparseSite]:
        """Return the chain with the amplitudes on one site, by default where that is smallest.

        Left of it a level stands for a beginning of the strings, and right of it for an ending.
        """
        endings, beginnings = _endings(self.bits), _endings(self.bits[:, ::-1])[::-1]
        if centre is None:
            centre = sum(a.max() < b.max() for a, b in zip(beginnings[1:-1], endings[1:-1]))
        levels = beginnings[: centre + 1] + endings[centre + 1 :]
        return [
            _site(column, levels[k], levels[k + 1], self.amplitudes if k == centre else None)
            for k, column in enumerate(self.bits.T)
        ]
