"""The states that circuits are fitted to, as the kernels read them.

`Targets` holds the true states. A `Model` stands in for them at one bond and in one precision, so
that a rough circuit is fitted at less cost than a good one.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._kernels.packs import LANE_BITS, aligned
from pl_mpsprep._linalg import Array, padded, qubits
from pl_mpsprep._mps.compression import compressed_chain, within

_LINE = Connectivity.line()
_MODEL_BONDS = (16, 32)  # one pack and two
_MODEL_SHARE = 0.2  # of a circuit's loss, which the model that it is fitted to may have itself
_EXACT_BOND = 64  # up to which the chains themselves serve, if no compression is close enough
_MODEL_SWEEPS = 2  # of a compression
_SINGLE_LOSS = 1e-5  # for each wire, below which single precision cannot tell two trials apart


@cache
def pack_bits(bond: int) -> int:
    """Return log2 of the packs that a bond takes. A pack holds 16 of its levels."""
    return max(0, qubits(bond) - LANE_BITS)


def is_fine(loss: Any, width: int) -> Any:
    """Tell whether a loss, or each of several, is so small that it needs double precision."""
    return loss < _SINGLE_LOSS * width


def _site_dtype(gate_dtype: Any, has_real_sites: bool) -> Any:
    """Return the dtype in which the kernels read the sites, beside gates of some dtype."""
    # Real sites halve their steps' work. In double precision that is not worth a compilation.
    if has_real_sites and gate_dtype == np.complex64:
        return np.float32
    return gate_dtype


def _conjugate_rows(stack: Array, dtype: Any) -> Array:
    """Return the conjugate of a stack (target, …) as aligned rows (target, entry) of a dtype."""
    rows = aligned((len(stack), stack.size // len(stack)), dtype)
    rows[:] = stack.conj().reshape(rows.shape)
    return rows


def _in_packs(site: Array) -> Array:
    """Return a site (target, a, 2, b) with its bond b along the packs, as (target, entry).

    That bond is padded with zeros. The entries run over (pack of b, a, 2, lane).
    """
    targets, other_bond, levels, packed_bond = site.shape
    packs = 2 ** pack_bits(packed_bond)
    filled = padded(site, (targets, other_bond, levels, 16 * packs))
    split = filled.reshape(targets, other_bond, levels, packs, 16)
    return np.moveaxis(split, 3, 1).reshape(targets, -1)


class PackedSites(NamedTuple):
    """The conjugates of all the sites, in one row of `numbers` for each target.

    Site k starts at the pack `starts[k]`. It is stored twice: with its right bond along the packs,
    for the way forwards, and then with its left bond, for the way back.
    """

    numbers: Array
    starts: list[int]


class Model:
    """Normalised open chains of qubits, one for each target, as a contraction reads them.

    Attributes:
        sites: each a stack (target, left, 2, right).
        dtype: that of the gates and of the contraction's vector.
        bonds: the left bond of each site, and then 1 for the right end.
    """

    def __init__(self, sites: Sequence[Array], dtype: Any) -> None:
        self.sites = sites
        self.dtype = np.dtype(dtype)
        self.bonds = [site.shape[1] for site in sites] + [1]

    @classmethod
    def of(cls, chains: Sequence[Sequence[Array]], dtype: Any) -> "Model":
        """Return the model of some chains. Where their bonds differ, zeros pad the smaller."""
        sites = []
        for tensors in zip(*chains):  # those of one wire
            shape = np.max([tensor.shape for tensor in tensors], axis=0)
            sites.append(np.array([padded(tensor, shape) for tensor in tensors]))
        return cls(sites, dtype)

    def __len__(self) -> int:
        """Return the number of targets."""
        return len(self.sites[0])

    @cached_property
    def packed(self) -> PackedSites:
        """The sites, for a contraction along the chain."""
        parts = []
        starts = []
        packs = 0
        for site in self.sites:
            along_right = _in_packs(site)
            along_left = _in_packs(site.swapaxes(1, 3))
            parts += [along_right, along_left]
            starts.append(packs)
            packs += (along_right.shape[1] + along_left.shape[1]) // 16
        numbers = np.hstack(parts)
        dtype = _site_dtype(self.dtype, np.isrealobj(numbers))
        return PackedSites(_conjugate_rows(numbers, dtype), starts)

    @cached_property
    def _vectors(self) -> Array:
        """The state vectors, with an axis for the target and then one for each wire."""
        targets = len(self)
        vectors = np.ones((targets, 1, 1))  # (target, the wires so far, bond)
        for site in self.sites:
            _, left, _, right = site.shape
            vectors = vectors @ site.reshape(targets, left, -1)
            vectors = vectors.reshape(targets, -1, right)
        wire_axes = (2,) * len(self.sites)
        return vectors.reshape(targets, *wire_axes)

    def end(self, wires: Sequence[int]) -> Array:
        """Return the conjugate state vectors (target, entry), which end a contraction in time.

        Bit k of an entry's index, counted from the lowest, is the state of `wires[k]`.
        """
        wire_axes = [1 + wire for wire in reversed(wires)]
        return _conjugate_rows(self._vectors.transpose(0, *wire_axes), self.dtype)

    def unit(self, packs: int) -> Array:
        """Return the vector (1, 0, …, 0) of so many packs, in a row for each target."""
        return np.eye(1, 16 * packs, dtype=self.dtype).repeat(len(self), axis=0)


class _Compressed(NamedTuple):
    """A compression of each target, and the mean of their infidelities."""

    chains: Sequence[Sequence[Array]]
    error: float


class Targets:
    """Right-canonical chains on the same wires, and the cheaper models that stand in for them.

    Bricks keep to the `connectivity`. The chains are those of rings, cut open, if `is_ring`.
    `real_gates` need real chains.
    """

    def __init__(
        self,
        chains: Sequence[Sequence[Array]],
        *,
        connectivity: Connectivity = _LINE,
        is_ring: bool = False,
        real_gates: bool = False,
    ) -> None:
        self.chains = chains
        self.width = len(chains[0])
        self.connectivity = connectivity
        self._is_ring = is_ring
        self._single_dtype = np.float32 if real_gates else np.complex64
        self._double_dtype = np.float64 if real_gates else np.complex128
        self._is_real = all(np.isrealobj(site) for chain in chains for site in chain)
        self._bond = max(len(site) for chain in chains for site in chain)
        self._compressions = {self._bond: _Compressed(chains, 0.0)}
        self._models: dict[tuple[int, Any], Model] = {}

    @property
    def closes(self) -> bool:
        """Whether a layer of bricks goes on from the last wire to the first."""
        return self._is_ring and self.width > 2 and self.connectivity.joins_ends

    def _compressed(self, bond: int) -> _Compressed:
        """Return the chains with no bond above `bond`. Each compression is made once."""
        if bond not in self._compressions:
            rule = within(0, bond, None)
            chains = []
            errors = []
            for chain in self.chains:
                smaller, error = compressed_chain(chain, rule, _MODEL_SWEEPS)
                chains.append(smaller)
                errors.append(error)
            self._compressions[bond] = _Compressed(chains, float(np.mean(errors)))
        return self._compressions[bond]

    def _model_at(self, bond: int, dtype: Any) -> Model:
        """Return the model of a bond and a dtype, which is the same object every time."""
        key = (bond, np.dtype(dtype))
        if key not in self._models:
            # If two threads make it at once, both go on with the first.
            self._models.setdefault(key, Model.of(self._compressed(bond).chains, dtype))
        return self._models[key]

    def _bond_for(self, loss: float) -> int:
        """Return the least bond whose own error is small beside a loss, as far as is affordable."""
        for model_bond in _MODEL_BONDS:
            bond = min(model_bond, self._bond)
            if self._compressed(bond).error <= _MODEL_SHARE * loss:
                return bond
        if self._bond <= _EXACT_BOND:
            return self._bond
        return max(_MODEL_BONDS)

    def model(self, loss: float) -> Model:
        """Return the cheapest model, in bond and in precision, for a circuit of some loss."""
        dtype = self._double_dtype if is_fine(loss, self.width) else self._single_dtype
        return self._model_at(self._bond_for(loss), dtype)

    def exact(self, model: Model) -> Model:
        """Return the chains themselves, in the precision of a model."""
        return self._model_at(self._bond, model.dtype)

    @property
    def dtype(self) -> Any:
        """The dtype of the gates in single precision."""
        return self._single_dtype

    def numbers_for(self, dtype: Any) -> Any:
        """Return the dtype of the sites that go with gates of some dtype."""
        return _site_dtype(dtype, self._is_real)
