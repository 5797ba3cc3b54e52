"""The sites of a state as torch tensors, reshaped in ways that keep their gradients."""

from collections.abc import Sequence

import torch

from pl_mpsprep._linalg import qubits


def unit_scale(tensor: torch.Tensor, *, batched: bool = False) -> torch.Tensor:
    """Divide by about the largest entry, which is held constant: the norm is divided out later.

    In a batch, each sample along the first axis has its own factor.
    """
    largest = tensor.detach().abs().amax(dim=tuple(range(batched, tensor.ndim)), keepdim=batched)
    exponent = torch.frexp(largest).exponent.double()
    half = exponent // 2  # two steps, since the whole factor may overflow
    return tensor * torch.exp2(-half) * torch.exp2(half - exponent)


def padded_site(tensor: torch.Tensor) -> torch.Tensor:
    """Pad the physical axis with zeros to a power of two."""
    missing = (1 << qubits(tensor.shape[1])) - tensor.shape[1]
    return torch.nn.functional.pad(tensor, (0, 0, 0, missing)) if missing else tensor


def wire_sites(sites: Sequence[torch.Tensor], most: int = 4) -> list[torch.Tensor]:
    """Return complex tensors that each fill whole wires, with `most` levels or fewer.

    Two wires stay together because the bond inside a site may be short of rank, as in AKLT.
    """
    result: list[torch.Tensor] = []
    for site in sites:
        rest = padded_site(site).to(torch.complex128)
        if result and 1 in (rest.shape[1], result[-1].shape[1]):
            rest = torch.tensordot(result.pop(), rest, 1).flatten(1, 2)
        while rest.shape[1] > most:
            result.append(torch.eye(2 * len(rest), dtype=rest.dtype).reshape(len(rest), 2, -1))
            rest = rest.reshape(2 * len(rest), -1, rest.shape[2])
        result.append(rest)
    return result
