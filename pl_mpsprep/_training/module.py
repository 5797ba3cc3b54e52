"""What the torch layers store, and the layout of their state_dict.

Format 1:

    format_version   the integer 1
    tensors.<k>      site k as (left, physical, right); a uniform ring has only tensors.0.
                     Complex tensors have a last axis of 2, for the real and imaginary parts.
    weights.<name>   each weight of the circuit
    angles, layout   in place of the tensors, if a plan's angles train: those, and the control
                     and target of each CNOT
    record           what else decides the layer's state, if anything does; see `records`
    like             the layout of like=, if the layer has one

Fixed and trainable tensors have the same keys, so either loads into the other.
"""

import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch

from pl_mpsprep._checks import unmasked, whole
from pl_mpsprep._interface.plan import Plan
from pl_mpsprep._mps.features import as_array, feature_rows
from pl_mpsprep._mps.tensors import as_torch, numbers
from pl_mpsprep._state.mps import MPS, as_mps, cell_of
from pl_mpsprep._training.casts import cast_cell, lost_state, stored_state, stored_tensor
from pl_mpsprep._training.devices import takes_seed
from pl_mpsprep._training.records import (
    RECORDING_VERSION,
    Record,
    add_record,
    taken_layout,
    taken_record,
    warn_of_differences,
    wires_record,
)
from pl_mpsprep._types import Labels

FORMAT_VERSION = 1


def _initial_weight(name: str, given: Any) -> torch.Tensor:
    """Return a weight's first values: those given, or for a shape, random angles in [0, 2π)."""
    if isinstance(given, Integral):
        given = (given,)
    if isinstance(given, tuple):
        try:
            sizes = torch.Size(given)
        except TypeError:
            raise ValueError(
                f"The shape of {name!r} must hold integers; got {given}. Give values as a list."
            ) from None
        shape = [whole(f"The shape of {name!r}", size) for size in sizes]
        return math.tau * torch.rand(shape, dtype=torch.float64)
    title = f"The weight {name!r}"
    values = as_torch(numbers(title, unmasked(title, given))).detach()
    if values.is_complex() and values.imag.any():
        raise ValueError(f"{title} must be real; give its imaginary part as another weight.")
    return values.real


def _check_weight_name(name: Any, has_state: bool) -> None:
    """Refuse a name that a `ParameterDict` cannot hold, or under which the circuit gets inputs."""
    if not isinstance(name, str) or not name or "." in name:
        raise ValueError(f"A weight's name must be a string without a dot; got {name!r}.")
    if hasattr(torch.nn.ParameterDict(), name):
        raise ValueError(
            f"A weight cannot be named {name!r}, which is an attribute of torch's ParameterDict. "
            "Give it another name."
        )
    if has_state and name == "inputs":
        raise ValueError("The circuit gets its samples as 'inputs'; give the weight another name.")


def _site_keys(state: Mapping[str, Any], prefix: str) -> list[str]:
    """Return the keys of the sites' tensors in a state_dict, in the order of the sites."""
    keys: list[str] = []
    while torch.is_tensor(state.get(f"{prefix}tensors.{len(keys)}")):
        keys.append(f"{prefix}tensors.{len(keys)}")
    return keys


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

    @property
    def is_empty(self) -> bool:
        """Whether there is no sample at all."""
        return 0 in self.shape

    def shaped(self, values: torch.Tensor, single: bool) -> torch.Tensor:
        """Return (sample, output) with the batch's axes. A `single` observable adds no axis."""
        shape = self.shape
        if not single:
            shape = (*shape, values.shape[-1])
        return values.reshape(shape).to(self.like)


class StateModule(torch.nn.Module):
    """Holds an MPS, and a circuit with its weights."""

    _precision: torch.Tensor  # an empty buffer, which follows the module's dtype and device
    _seeds: np.random.Generator | None = None  # for a subclass that sets `shots` first
    # Pickles of earlier releases lack these.
    _labels: Labels | None = None
    _is_seeded: bool | None = None
    _first_process: int | None = None  # the id of the one that made the layer; None in a copy

    _version = RECORDING_VERSION  # which torch notes in a state_dict's metadata
    _ARGUMENTS: ClassVar[frozenset[str]] = frozenset()  # those that cannot be set afterwards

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
        self._first_process = os.getpid()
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
                _check_weight_name(name, has_state=mps is not None)
                start = _initial_weight(name, given)
                self.weights[name] = torch.nn.Parameter(start.to(dtype).clone())

    def _hold_state(self, state: MPS, trainable: bool, dtype: torch.dtype) -> None:
        """Keep copies of a state's tensors, as parameters if they train and else as buffers."""
        self._length = len(state)
        self._periodic = state.periodic
        self._labels = state.wires
        cell = [stored_tensor(tensor) for tensor in cell_of(state)]
        regauged = cast_cell(cell, self._length, self._periodic, dtype)
        for site, tensor in enumerate(regauged or cell):
            stored = tensor.to(dtype)
            if trainable:
                self.tensors.register_parameter(str(site), torch.nn.Parameter(stored))
            else:
                self.tensors.register_buffer(str(site), stored)

    def __setattr__(self, name: str, value: Any) -> None:
        # A user's subclass may have attributes of these names for itself, and some trainers
        # note torch's device on every module.
        is_argument = name in vars(type(self)).get("_ARGUMENTS", ())
        if is_argument and not isinstance(value, torch.device):
            raise AttributeError(
                f"Setting {name} would not change this {type(self).__name__}. Make a new one with "
                f"{name}=, and load this one's state_dict into it."
            )
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_first_process": None}

    def _stored_cell(self) -> list[torch.Tensor]:
        """Return the tensors as the layer stores them."""
        # By name, since torch's own lists skip tied tensors and move parametrized ones.
        cell = []
        for site in range(self._length):
            tensor = getattr(self.tensors, str(site), None)
            if tensor is None:  # a ring stores only the cell that repeats
                break
            cell.append(tensor)
        return cell

    def _regauged(self, cell: Sequence[torch.Tensor], dtype: torch.dtype) -> list[torch.Tensor]:
        """Return tensors in `dtype` and a safer gauge, or an empty list if rounding will do.

        ValueError is raised if no gauge keeps it, or if another gauge is needed while the layer's
        sites are tied or parametrized.
        """
        regauged = cast_cell(cell, self._length, self._periodic, dtype)
        held = {*self.tensors.parameters(recurse=False), *self.tensors.buffers(recurse=False)}
        if regauged and len(held) < len(cell):
            raise lost_state(dtype, "tied or parametrized sites cannot change their gauge")
        return regauged

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        """Keep the state through `.float()`, `.to()` and any other cast, which all call this.

        `fn` casts one tensor. If mere rounding would lose the state, the layer's tensors are first
        overwritten in place by those of another gauge, and their gradients are dropped.
        """
        cell = self._stored_cell()
        if recurse and cell:
            dtype = fn(self._precision).dtype
            for held, regauged in zip(cell, self._regauged(cell, dtype)):
                held.grad = None  # which belongs to the old gauge
                held.data = regauged.to(held.device)
        return super()._apply(fn, recurse)

    @property
    def _given_wires(self) -> Labels | None:
        """The user's argument `wires`."""
        raise NotImplementedError

    def _record(self, cell: Sequence[torch.Tensor]) -> Record:
        """Return what decides the layer's state besides its parameters, if it holds `cell`."""
        record: Record = {}
        wires = self._given_wires or self._labels
        if wires:
            record |= wires_record(wires, self._has_state)
        if 0 < len(cell) < self._length:
            record["length of the ring"] = self._length
        return record

    @property
    def _has_state(self) -> bool:
        """Whether the layer has a state of its own."""
        return self._length > 0

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Add the layer's entries to `destination` in place, with its record."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        add_record(destination, prefix, self._record(self._stored_cell()))

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *others: Any, **more: Any
    ) -> None:
        """Check a state_dict, and have torch load it. This layer's keys start with `prefix`.

        `state_dict` is changed in place. Its record and its layout of `like=` are taken out, and
        its tensors are put in another gauge if rounding them to the layer's precision would lose
        the state.
        """
        site_keys = _site_keys(state_dict, prefix)
        cell = [state_dict[key] for key in site_keys]
        held = self._stored_cell()
        self._check_state_dict(state_dict, prefix)

        layout = taken_layout(state_dict, prefix)
        if layout is not None:
            self._load_layout(layout)
        saved = taken_record(state_dict, prefix, local_metadata)
        if saved is not None:
            # If the state_dict lacks the tensors, the layer keeps its own.
            warn_of_differences(saved, self._record(cell or held), prefix)

        # Torch casts what it copies, and itself reports any other shapes.
        is_copied = not local_metadata.get("assign_to_params_buffers")
        if held and is_copied and [one.shape for one in cell] == [one.shape for one in held]:
            state_dict.update(zip(site_keys, self._regauged(cell, held[0].dtype)))
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *others, **more)

    def _load_layout(self, layout: Plan) -> None:
        """Do nothing. A layer with a layout of `like=` overrides this, to take a state_dict's."""

    def _check_state_dict(self, state: dict[str, Any], prefix: str) -> None:
        """Raise ValueError for a state_dict of a later format. A subclass may edit it in place."""
        version = int(state.get(prefix + "format_version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This state_dict has format {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade pl_mpsprep."
            )

    @property
    def mps(self) -> MPS | Any:
        """The state that the tensors hold now, attached to their graph."""
        cell = self._stored_cell()
        if not cell:
            return None
        return stored_state(cell, self._length, self._periodic)._labelled(self._labels)

    def _seeds_for(self, device: Any, shots: int | None) -> np.random.Generator | None:
        """Return the generator for one call, or None to leave a device to draw its own shots.

        Without a seed nothing is kept between calls, since a copy or a fork would repeat it. That
        goes for a device object's generator too, so only the original layer leaves it to draw.
        """
        if shots and not isinstance(device, str) and not self._is_seeded:
            is_original = self._first_process == os.getpid()
            if is_original or not takes_seed(device):
                return None
        if self._is_seeded is False:  # early pickles do not say, and keep their generator
            return np.random.default_rng()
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
        if isinstance(inputs, list) and not inputs and not self._has_state:
            return Batch((0,), like)
        if isinstance(inputs, torch.Tensor) and (inputs.is_floating_point() or inputs.is_complex()):
            like = inputs.real
        array = as_array("inputs", inputs)
        rows = feature_rows("inputs", array, width, least_rows=0)
        return Batch(tuple(array.shape[:-1]), like, rows=rows, given=inputs)

    def _no_values(self, batch: Batch, outputs: int) -> torch.Tensor:
        """Return (0, outputs) for an empty batch. As in torch's own layers, gradients are zero."""
        tensors = [self._precision, *self.parameters()]
        if batch.rows is not None:
            tensors.append(batch.rows.real)
        nothing = torch.cat([as_torch(tensor.flatten()[:0]) for tensor in tensors])
        return nothing.reshape(0, outputs)

    def _circuits(self, batch: Batch) -> list[Callable[[], Any] | None]:
        """Return the circuit for each row of the inputs, or once if the circuit takes none.

        ValueError is raised if the batch holds states, or unless it has rows exactly when the
        circuit has an argument named `inputs`.
        """
        has_rows = batch.rows is not None
        if batch.states or self._takes_inputs != has_rows:
            raise ValueError(
                "A layer with its own MPS takes inputs exactly when its circuit has an argument "
                "named inputs. To load the inputs as the state, make the layer with mps=None."
            )
        if batch.rows is None:
            return [self._bound()]
        return [self._bound(inputs=row) for row in batch.rows]
