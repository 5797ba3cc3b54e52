"""Put the axes of a user's tensors in the order (left, physical, right), and check their bonds."""

import math
from collections.abc import Sequence

import torch

from pl_mpsprep._mps.tensors import Tensor

SiteShape = tuple[int, int, int]
"""The dimensions (left, physical, right). It is a plain tuple, since pickles hold it."""


def in_standard_order(tensor: Tensor, axes: str, missing: str) -> Tensor:
    """Return a tensor with its axes in the order (left, physical, right).

    `axes` gives their present order, by the letters "l", "p" and "r". A matrix is taken to lack
    the axis `missing`. A tensor with any other number of axes is returned as it is.
    """
    present = axes if tensor.ndim == 3 else axes.replace(missing, "")
    if len(present) != tensor.ndim or present in ("lpr", "pr", "lp"):
        return tensor
    order = [present.index(axis) for axis in "lpr" if axis in present]
    if isinstance(tensor, torch.Tensor):
        return tensor.permute(order)
    return tensor.transpose(order)


def site_shapes(tensors: Sequence[Tensor], periodic: bool) -> list[SiteShape]:
    """Return each site's (left, physical, right), having checked that the bonds match."""
    shapes = []
    for site, tensor in enumerate(tensors):
        shape = tuple(tensor.shape)
        if not periodic:
            shape = _with_outer_bonds(shape, site, len(tensors))
        if len(shape) != 3 or 0 in shape:
            raise ValueError(
                f"The tensor of site {site} has shape {tuple(tensor.shape)}; it needs three "
                "non-empty axes (left, physical, right), or two at an end of an open chain. "
                "For a dense state use MPS.from_vector."
            )
        left, physical, right = shape
        shapes.append((left, physical, right))
    _check_bonds(shapes, periodic)
    if all(physical == 1 for _, physical, _ in shapes):
        raise ValueError(
            "Every site has physical dimension 1; the physical axis is the middle one."
        )
    return shapes


def _with_outer_bonds(shape: tuple[int, ...], site: int, length: int) -> tuple[int, ...]:
    """Return the shape of an open chain's site, with the bonds of 1 that an end may leave out."""
    is_vector = len(shape) in (1, 2) and max(shape) == math.prod(shape)  # or a column or a row
    if length == 1 and is_vector:
        return (1, max(shape), 1)
    if len(shape) == 2 and site == 0:
        return (1, *shape)
    if len(shape) == 2 and site == length - 1:
        return (*shape, 1)
    return shape


def _check_bonds(shapes: Sequence[SiteShape], periodic: bool) -> None:
    """Refuse neighbours whose bonds differ, and an open chain whose outer bonds are not 1."""
    lefts = [left for left, _, _ in shapes]
    rights = [right for _, _, right in shapes]
    last = len(shapes) - 1
    if not periodic and (lefts[0] != 1 or rights[last] != 1):
        raise ValueError(
            f"An open chain ends in bonds of dimension 1, but site 0 has a left bond of "
            f"{lefts[0]} and site {last} a right bond of {rights[last]}. Order the axes as "
            "(left, physical, right) or name them by axes=, or use periodic=True for a ring."
        )
    for site, right in enumerate(rights):
        following = (site + 1) % len(shapes)
        if right != lefts[following]:
            raise ValueError(
                f"The right bond of site {site} has dimension {right}, but the left bond of site "
                f"{following} has {lefts[following]}. Order the axes as (left, physical, "
                "right), or name them by axes=, and make the bonds match."
            )
