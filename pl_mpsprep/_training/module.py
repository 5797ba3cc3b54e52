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
from typing import Any, NamedTuple

import numpy as np
import torch

from pl_mpsprep._checks import unmasked, whole
from pl_mpsprep._mps.features import as_array, feature_rows
from pl_mpsprep._mps.tensors import as_torch, numbers
from pl_mpsprep._state.mps import MPS, as_mps, cell_of, ring_of
from pl_mpsprep._types import Labels

FORMAT_VERSION = 1


def _stored_tensor(tensor: Any, dtype: torch.dtype) -> torch.Tensor:
    """Return a copy of a site's tensor as a layer stores it: real, and detached from any graph."""
    stored = as_torch(tensor).detach().resolve_conj()
    if stored.is_complex():  # real storage lets .float() and .to() treat every tensor alike
        stored = torch.view_as_real(stored)
    return stored.to(dtype).clone(memory_format=torch.contiguous_format)


def stored_state(tensors: Iterable[torch.Tensor], length: int, periodic: bool) -> MPS | None:
    """Return the state of the tensors of a state_dict, or None if there are none.

    If it is `periodic`, they repeat around a ring of `length` sites.
    """
    cell = []
    for stored in tensors:
        tensor = as_torch(stored)
        if tensor.ndim == 4:
            real, imaginary = tensor.unbind(3)
            tensor = torch.complex(real, imaginary)
        cell.append(tensor)
    if not cell:
        return None
    if periodic:
        return ring_of(cell, length)
    return MPS(cell)


def _initial_weight(name: str, given: Any) -> torch.Tensor:
    """Return a weight's first values: those given, or for a shape, random angles in [0, 2π)."""
    if isinstance(given, int):
        given = (given,)
    if isinstance(given, tuple):
        shape = [whole(f"The shape of {name!r}", size) for size in torch.Size(given)]
        return math.tau * torch.rand(shape, dtype=torch.float64)
    title = f"The weight {name!r}"
    return as_torch(numbers(title, unmasked(title, given))).detach()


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
        """Return (sample, output) with the batch's axes. A `single` observable adds no axis."""
        shape = self.shape
        if not single:
            shape = (*shape, -1)
        return values.reshape(shape).to(self.like)


class StateModule(torch.nn.Module):
    """Holds an MPS, and a circuit with its weights."""

    _precision: torch.Tensor  # an empty buffer, which follows the module's dtype and device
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
        if dtype is None:
            dtype = torch.get_default_dtype() if mps is None else torch.float64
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
        self._seeds = np.random.default_rng(seed)
        self._is_seeded = seed is not None
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        self.register_buffer("_precision", torch.zeros(0, dtype=dtype), persistent=False)

        self._length = 0
        self._periodic = False
        self._labels = None
        self.tensors = torch.nn.Module()
        if mps is not None:
            self._hold_state(as_mps(mps), trainable, dtype)

        self.weights = torch.nn.ParameterDict()
        if weights:
            for name, given in weights.items():
                start = _initial_weight(name, given)
                self.weights[name] = torch.nn.Parameter(start.to(dtype).clone())

    def _hold_state(self, state: MPS, trainable: bool, dtype: torch.dtype) -> None:
        """Keep copies of a state's tensors, as parameters if they train and else as buffers."""
        self._length = len(state)
        self._periodic = state.periodic
        self._labels = state.wires
        for site, tensor in enumerate(cell_of(state)):
            stored = _stored_tensor(tensor, dtype)
            if trainable:
                self.tensors.register_parameter(str(site), torch.nn.Parameter(stored))
            else:
                self.tensors.register_buffer(str(site), stored)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *others: Any, **more: Any
    ) -> None:
        """Check a state_dict before torch loads it. This layer's keys start with `prefix`."""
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
        stored = []
        for site in range(self._length):
            tensor = getattr(self.tensors, str(site), None)
            if tensor is None:  # a ring stores only the cell that repeats
                break
            stored.append(tensor)
        state = stored_state(stored, self._length, self._periodic)
        if state is None:
            return None
        return state._labelled(self._labels)

    def _seeds_for(self, device: Any, shots: int | None) -> np.random.Generator | None:
        """Return the layer's generator, or None to leave a device to draw its own shots.

        That is so for a device object with shots, unless the layer was given a seed.
        """
        is_object = not isinstance(device, str)
        if shots and is_object and not self._is_seeded:
            return None
        return self._seeds

    @property
    def _takes_inputs(self) -> bool:
        """Whether the circuit has an argument named `inputs`."""
        if not self._circuit:
            return False
        return "inputs" in inspect.signature(self._circuit).parameters

    def _bound(self, **inputs: torch.Tensor) -> Callable[[], Any] | None:
        """Return any circuit as a function of no arguments, its weights in double precision."""
        if not self._circuit:
            return None
        weights = {name: as_torch(value) for name, value in self.weights.items()}
        return partial(self._circuit, **inputs, **weights)

    def _batch(self, inputs: Any, width: int | None = None) -> Batch:
        """Return a call's checked inputs. Rows are padded to fill `width` wires, if it is given."""
        like = self._precision
        if inputs is None:
            return Batch((), like)
        if isinstance(inputs, MPS):
            return Batch((), like, states=[inputs])
        if isinstance(inputs, list | tuple) and any(isinstance(one, MPS) for one in inputs):
            return Batch((len(inputs),), like, states=[as_mps(one) for one in inputs])
        if isinstance(inputs, torch.Tensor) and (inputs.is_floating_point() or inputs.is_complex()):
            like = inputs.real
        array = as_array("inputs", inputs)
        rows = feature_rows("inputs", array, width)
        return Batch(tuple(array.shape[:-1]), like, rows=rows, given=inputs)

    def _circuits(self, batch: Batch) -> list[Callable[[], Any] | None]:
        """Return the circuit for each row of the inputs, or once if the circuit takes none."""
        has_rows = batch.rows is not None
        if batch.states or self._takes_inputs != has_rows:
            raise ValueError(
                "A layer with its own MPS takes inputs exactly when its circuit has an argument "
                "named inputs. To load the inputs as the state, make the layer with mps=None."
            )
        if batch.rows is None:
            return [self._bound()]
        return [self._bound(inputs=row) for row in batch.rows]
