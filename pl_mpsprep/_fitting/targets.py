"""The states that circuits are fitted to, as the kernels read them."""

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._fitting.packs import aligned
from pl_mpsprep._linalg import Array, padded, qubits
from pl_mpsprep._mps.compression import compressed_chain, within

_LINE = Connectivity.line()
_MODEL_BONDS = 16, 32
_MODEL_SHARE = 0.2  # of a circuit's loss, which the model that it is fitted to may have itself
_SINGLE_LOSS = 1e-5  # for each wire, below which single precision cannot tell two trials apart


@cache
def block_bits(bond: int) -> int:
    """Return log2 of the packs that a bond takes."""
    return max(0, qubits(bond) - 4)


def is_fine(loss: Any, width: int) -> Any:
    """Tell whether a loss, or each of several, is so small that it needs double precision."""
    return loss < _SINGLE_LOSS * width


def _numbers_for(dtype: Any, is_real: bool) -> Any:
    # Real sites halve their steps' work. In double precision that is not worth a compilation.
    return np.float32 if is_real and dtype == np.complex64 else dtype


class Model:
    """Normalised open chains of qubits. Each site is a stack (target, left, 2, right)."""

    def __init__(self, sites: Sequence[Array], dtype: Any) -> None:
        self.sites, self.dtype = sites, np.dtype(dtype)
        self.bonds = [site.shape[1] for site in sites] + [1]

    @classmethod
    def of(cls, chains: Sequence[Sequence[Array]], dtype: Any) -> "Model":
        """Stack some chains, whose bonds may differ."""
        shapes = (np.max([site.shape for site in own], axis=0) for own in zip(*chains))
        stacks = zip(zip(*chains), shapes)
        return cls(
            [np.array([padded(site, shape) for site in own]) for own, shape in stacks], dtype
        )

    def __len__(self) -> int:
        return len(self.sites[0])

    def _typed(self, array: Array, dtype: Any) -> Array:
        result = aligned((len(array), array.size // len(array)), dtype)
        result[:] = array.conj().reshape(result.shape)
        return result

    @cached_property
    def packed(self) -> tuple[Array, list[int]]:
        """Each site in packs along its right bond and then its left, and where each site starts."""
        parts = []
        for site in self.sites:
            for side in (site, site.swapaxes(1, 3)):
                whole = padded(side, (*side.shape[:3], 16 << block_bits(side.shape[3])))
                blocks = np.moveaxis(whole.reshape(*side.shape[:3], -1, 16), 3, 1)
                parts.append(blocks.reshape(len(site), -1))
        starts = [0, *accumulate(part.shape[1] // 16 for part in parts)]
        numbers = np.hstack(parts)
        dtype = _numbers_for(self.dtype, np.isrealobj(numbers))
        return self._typed(numbers, dtype), starts[::2]

    @cached_property
    def _vectors(self) -> Array:
        vectors = np.ones((len(self.sites[0]), 1, 1))
        for site in self.sites:
            vectors = vectors @ site.reshape(len(site), site.shape[1], -1)
            vectors = vectors.reshape(len(site), -1, site.shape[3])
        return vectors.reshape(-1, *[2] * len(self.sites))

    def end(self, wires: Sequence[int]) -> Array:
        """Return the conjugate state vectors, with the wires from the lowest bit up."""
        return self._typed(
            self._vectors.transpose(0, *(1 + wire for wire in wires[::-1])), self.dtype
        )

    def unit(self, packs: int) -> Array:
        """Return the first basis vector for each target."""
        return np.eye(1, 16 * packs, dtype=self.dtype).repeat(len(self.sites[0]), axis=0)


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
        self.chains, self.width = chains, len(chains[0])
        self.connectivity = connectivity
        self._is_ring = is_ring
        self._dtypes = (np.float32, np.float64) if real_gates else (np.complex64, np.complex128)
        self._is_real = all(np.isrealobj(site) for chain in chains for site in chain)
        self._bond = max(len(site) for chain in chains for site in chain)
        self._compressions: dict[int, tuple[Sequence[Sequence[Array]], float]] = {}
        self._compressions[self._bond] = chains, 0.0
        self._targets: dict[tuple[int, Any], Model] = {}

    @property
    def closes(self) -> bool:
        """Whether a layer of bricks goes on from the last wire to the first."""
        return self._is_ring and self.width > 2 and self.connectivity.joins_ends

    def _compressed(self, bond: int) -> tuple[Sequence[Sequence[Array]], float]:
        if bond not in self._compressions:
            rule = within(0, bond, None)
            chains, errors = zip(*(compressed_chain(chain, rule, 2) for chain in self.chains))
            self._compressions[bond] = chains, float(np.mean(errors))
        return self._compressions[bond]

    def _target(self, bond: int, dtype: Any) -> Model:
        if (key := (bond, np.dtype(dtype))) not in self._targets:
            self._targets[key] = Model.of(self._compressed(bond)[0], dtype)
        return self._targets[key]

    def model(self, loss: float) -> Model:
        """Return the cheapest model, in bond and in precision, for a circuit of some loss."""
        bonds = [min(bond, self._bond) for bond in _MODEL_BONDS]
        close = (bond for bond in bonds if self._compressed(bond)[1] <= _MODEL_SHARE * loss)
        bond = next(close, self._bond if self._bond <= 2 * bonds[-1] else bonds[-1])
        return self._target(bond, self._dtypes[int(is_fine(loss, self.width))])

    def exact(self, model: Model) -> Model:
        """Return the chains themselves, in the precision of a model."""
        return self._target(self._bond, model.dtype)

    @property
    def dtype(self) -> Any:
        """That of the gates in single precision."""
        return self._dtypes[0]

    def numbers_for(self, dtype: Any) -> Any:
        """Return the dtype of the sites that go with gates of some dtype."""
        return _numbers_for(dtype, self._is_real)
