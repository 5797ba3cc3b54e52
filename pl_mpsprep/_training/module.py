"""What the torch layers store, and the layout of their state_dict.

Format 1:

    format_version   the integer 1
    tensors.<k>      site k as (left, physical, right); a uniform ring has only tensors.0.
                     Complex tensors have a last axis of 2, for the real and imaginary parts.
    weights.<name>   each weight of the circuit
    angles, layout   in place of the tensors, if a plan's angles train: those, and the control
                     and target of each CNOT

Fixed and trainable tensors have the same keys, so either loads into the other.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import torch

from pl_mpsprep._checks import unmasked, whole
from pl_mpsprep._mps.features import as_array, feature_rows
from pl_mpsprep._mps.tensors import as_torch, numbers
from pl_mpsprep._state.mps import MPS, as_mps, cell_of, ring_of
from pl_mpsprep._types import Labels

FORMAT_VERSION = 1


def stored_state(tensors: Iterable[torch.Tensor], length: int, periodic: bool) -> MPS | None:
    """Return the state of the tensors of a state_dict, if there are any."""
    stored = map(as_torch, tensors)
    cell = [torch.complex(*tensor.unbind(3)) if tensor.ndim == 4 else tensor for tensor in stored]
    return None if not cell else ring_of(cell, length) if periodic else MPS(cell)


class Batch(NamedTuple):
    """The checked inputs of one call: `rows` of numbers, or `states`, or neither.

    Attributes:
        shape: the axes of the batch.
        like: a tensor with the precision and the device of the output.
        given: the inputs as they came, whose type tells how they were rounded.
    """

    shape: tuple[int, ...]
    like: torch.Tensor
    states: Sequence[MPS] = ()
    rows: torch.Tensor | None = None
    given: Any = None

    def shaped(self, values: torch.Tensor, single: bool) -> torch.Tensor:
        """Return rows of values as the output. That of a `single` observable has no last axis."""
        return values.reshape(self.shape if single else (*self.shape, -1)).to(self.like)


class StateModule(torch.nn.Module):
    """Holds an MPS, and a circuit with its weights."""

    _precision: torch.Tensor
    # Pickles of earlier releases lack these.
    _labels: Labels | None = None
    _is_seeded = False

    def __init__(
        self,
        mps: Any,
        circuit: Callable[..., Any] | None,
        weights: Mapping[str, Any] | None,
        trainable: bool,
        dtype: torch.dtype | None,
        seed: int | None,
    ) -> None:
        super().__init__()
        dtype = dtype or (torch.get_default_dtype() if mps is None else torch.float64)
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64; got {dtype}.")
        if isinstance(trainable, str):
            raise ValueError(
                f"trainable must be True or False, or in MPSLayer 'angles'; got {trainable!r}."
            )
        if trainable and mps is None:
            raise ValueError("trainable=True needs tensors to start from; pass them as mps.")
        if (circuit is not None or weights) and not callable(circuit):
            raise ValueError("circuit must be a function that queues gates and takes the weights.")
        self._circuit = circuit
        self._seeds, self._is_seeded = np.random.default_rng(seed), seed is not None
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        self.register_buffer("_precision", torch.zeros(0, dtype=dtype), persistent=False)

        state = None if mps is None else as_mps(mps)
        self._length, self._periodic = (len(state), state.periodic) if state else (0, False)
        self._labels = state.wires if state else None
        self.tensors = torch.nn.Module()
        for site, tensor in enumerate(cell_of(state) if state else ()):
            # Real storage lets .float() and .to() treat every tensor alike.
            stored = as_torch(tensor).detach().resolve_conj()
            stored = (torch.view_as_real(stored) if stored.is_complex() else stored).to(dtype)
            stored = stored.clone(memory_format=torch.contiguous_format)
            if trainable:
                self.tensors.register_parameter(str(site), torch.nn.Parameter(stored))
            else:
                self.tensors.register_buffer(str(site), stored)

        self.weights = torch.nn.ParameterDict()
        for name, given in (weights or {}).items():
            if isinstance(given, int | tuple):
                shape = [
                    whole(f"The shape of {name!r}", n)
                    for n in torch.Size((given,) if isinstance(given, int) else given)
                ]
                start = math.tau * torch.rand(shape, dtype=torch.float64)
            else:
                title = f"The weight {name!r}"
                start = as_torch(numbers(title, unmasked(title, given))).detach()
            self.weights[name] = torch.nn.Parameter(start.to(dtype).clone())

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *others: Any, **more: Any
    ) -> None:
        self._check_state_dict(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *others, **more)

    def _check_state_dict(self, state: dict[str, Any], prefix: str) -> None:
        """Refuse a state_dict that does not suit the layer, or migrate it in place."""
        version = int(state.get(prefix + "format_version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This state_dict has format {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade pl_mpsprep."
            )

    @property
    def mps(self) -> MPS | Any:
        """The state that the tensors hold now, attached to their graph."""
        # By name, since torch's own lists skip tied tensors and move parametrized ones.
        names = takewhile(partial(hasattr, self.tensors), map(str, range(self._length)))
        stored = (getattr(self.tensors, name) for name in names)
        state = stored_state(stored, self._length, self._periodic)
        return state and state._labelled(self._labels)

    def _seeds_for(self, device: Any, shots: int | None) -> np.random.Generator | None:
        """Return the generator, unless a device object is left to draw its own shots."""
        return self._seeds if self._is_seeded or not shots or isinstance(device, str) else None

    @property
    def _takes_inputs(self) -> bool:
        return bool(self._circuit) and "inputs" in inspect.signature(self._circuit).parameters  # type: ignore[arg-type]

    def _bound(self, **inputs: torch.Tensor) -> Callable[[], Any] | None:
        """Return the circuit as a function of no arguments, its weights in double precision."""
        weights = {name: as_torch(value) for name, value in self.weights.items()}
        return self._circuit and partial(self._circuit, **inputs, **weights)

    def _batch(self, inputs: Any, width: int | None = None) -> Batch:
        """Check the inputs of a call. Rows are padded to fill `width` wires, if that is given."""
        like = self._precision
        if inputs is None:
            return Batch((), like)
        if isinstance(inputs, MPS):
            return Batch((), like, [inputs])
        if isinstance(inputs, list | tuple) and any(isinstance(one, MPS) for one in inputs):
            return Batch((len(inputs),), like, [*map(as_mps, inputs)])
        if isinstance(inputs, torch.Tensor) and (inputs.is_floating_point() or inputs.is_complex()):
            like = inputs.real
        rows = feature_rows("inputs", array := as_array("inputs", inputs), width)
        return Batch(tuple(array.shape[:-1]), like, rows=rows, given=inputs)

    def _circuits(self, batch: Batch) -> list[Callable[[], Any] | None]:
        """Return the circuit for each row of the inputs, or once if the circuit takes none."""
        if batch.states or self._takes_inputs != (batch.rows is not None):
            raise ValueError(
                "A layer with its own MPS takes inputs exactly when its circuit has an argument "
                "named inputs. To load the inputs as the state, make the layer with mps=None."
            )
        if batch.rows is None:
            return [self._bound()]
        return [self._bound(inputs=row) for row in batch.rows]
