"""Read the tensors of other libraries' states, without importing those libraries."""

import itertools
import math
from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy, numbers


def comes_from(state: object, package: str) -> bool:
    """Tell whether the object's class, or a base of it, is defined in a package."""
    return any(cls.__module__.partition(".")[0] == package for cls in type(state).__mro__)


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
    sites = list(state.gen_sites_present())
    # Contracting merges the tensors of one site, and traces the bond of a one-site ring.
    parts = [state.select(state.site_tag(site)) for site in sites]
    tensors = [part.contract(..., preserve_tensor=True) for part in parts]
    bonds = [
        [index for index in tensor.inds if index in tensors[k - 1].inds]
        if k or len(sites) > 2
        else []
        for k, tensor in enumerate(tensors)
    ]
    result = []
    for k, (site, tensor) in enumerate(zip(sites, tensors)):
        groups = bonds[k], [state.site_ind(site)], bonds[(k + 1) % len(sites)]
        order = [index for group in groups for index in group]
        others = [index for index in tensor.inds if index not in order]
        if any(tensor.ind_size(index) > 1 for index in others):
            raise ValueError(
                f"Site {site} of the quimb state has indices beyond its neighbours' bonds and its "
                "physical index; compress it to a MatrixProductState first."
            )
        shape = [math.prod(map(tensor.ind_size, group)) for group in groups]
        result.append(tensor.transpose(*order, *others).data.reshape(shape))
    return result


def _tenpy_levels(site: Any) -> Array:
    """Return where a site keeps each level, with the levels in their order before any sorting.

    A grouped site counts through its parts, the first the most significant. It was sorted when it
    was made, and its parts and itself may have been sorted again, which only the labels follow.
    """
    if not hasattr(site, "sites"):
        return np.argsort(site.perm)
    rows = list(itertools.product(*(_tenpy_levels(part).tolist() for part in site.sites)))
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


def tenpy_tensors(state: Any) -> list[Array]:
    """Read right-canonical tensors, with the levels in their order before charge sorting."""
    if not comes_from(state, "tenpy") or not hasattr(state, "get_B"):
        raise ValueError(f"Expected a TeNPy MPS; got {type(state).__name__}.")
    if state.bc != "finite":
        raise ValueError(
            f"The TeNPy state has bc={state.bc!r}, so it is a unit cell or a segment and not a "
            "whole state. Use bc='finite', or repeat its tensors in MPS(tensors, periodic=True)."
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
        tensors.append(tensor[:, _tenpy_levels(site)])
    return tensors


def aer_tensors(state: Any) -> list[Array]:
    """Multiply each Γ by the Schmidt values on its right."""
    if not is_aer_pair(state) or len(state[1]) != len(state[0]) - 1:
        raise ValueError(
            "Expected Aer's pair (Γ, λ): a matrix for each level of each site, and a vector for "
            "each bond between them, as save_matrix_product_state returns."
        )
    result = []
    for site, (matrices, values) in enumerate(zip(state[0], [*state[1], [1.0]])):
        gamma = as_numpy(numbers(f"Γ of site {site}", matrices))
        weights = as_numpy(numbers(f"λ after site {site}", values)).ravel()
        if gamma.ndim != 3 or gamma.shape[2] != len(weights):
            raise ValueError(f"Γ of site {site} needs one column for each value of the λ after it.")
        result.append(gamma.transpose(1, 0, 2) * weights)
    return result
