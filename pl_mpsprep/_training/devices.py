"""What a device can run, and how one is opened and shared out."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.devices import Device
from threadpoolctl import threadpool_limits

from pl_mpsprep._interface.internals import without_state
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._training.gates import MatrixGate
from pl_mpsprep._workers import mapped

STATE_VECTOR = ("lightning.qubit", "default.qubit")
SIMULATORS = (*STATE_VECTOR, "default.mixed", "default.tensor")
"""The devices that are known to apply any matrix as it is. All others get CNOTs and rotations."""

_CHUNK = 16


def device_name(device: Any) -> str:
    """Return the name of a device, given as a name or as an object."""
    if isinstance(device, Device):
        return str(device.name)
    if not isinstance(device, str):
        raise ValueError(f"device must be a PennyLane device or its name; got {device!r}.")
    return device


def gives_amplitudes(device: Any, shots: int | None) -> bool:
    """Tell whether states can go to a device, and come back, as vectors."""
    return not shots and device_name(device) in STATE_VECTOR


def capacity(device: Any) -> float:
    """Return the most wires that a device can hold."""
    limit = MAX_DENSE_WIRES if device_name(device) in STATE_VECTOR else math.inf
    return min(limit, len(getattr(device, "wires", None) or ()) or limit)


def check_device(device: Any, width: int, shots: int | None, *, projects: bool = False) -> None:
    """Refuse a device that cannot run a circuit, before any is run."""
    name = device_name(device)
    if shots is None and (name not in SIMULATORS or getattr(device, "shots", None)):
        raise ValueError(
            f"Exact values need one of {', '.join(SIMULATORS)}, made without shots; to sample on "
            f"{name}, pass shots= here."
        )
    if shots and name == "default.tensor":
        raise ValueError("default.tensor takes no shots; leave them out, or use lightning.qubit.")
    if getattr(device, "method", None) == "tn" and projects:
        raise ValueError(
            "default.tensor's method='tn' takes every gate for unitary, and QPD's projections are "
            "not. Use method='mps'."
        )
    if width > (limit := capacity(device)):
        raise ValueError(
            f"The circuit takes {width} wires, above the {limit} that this {name} can hold. Use "
            "device='default.tensor', or a device with more wires."
        )


def check_noise(device: Any, gates: Iterable[MatrixGate]) -> None:
    """Refuse a noise channel on a device that holds a pure state."""
    name, channel = device_name(device), next((gate for gate in gates if gate.is_noise), None)
    if channel and name in (*STATE_VECTOR, "default.tensor"):
        raise ValueError(
            f"circuit holds the noise channel {getattr(channel.source, 'name', '')}, which {name} "
            "cannot apply. Use device='default.mixed'."
        )


def opened(device: str | Device, width: int = 0, seed: int = 0) -> Device:
    """Return a device object. A plugin needs its `width`, and a simulator finds it by itself."""
    if not isinstance(device, str):
        return device
    if device == "default.tensor":
        return qml.device(device, method="mps", cutoff=1e-24)
    # Given no seed, PennyLane's simulators would draw from numpy's global state.
    return qml.device(device, **({"seed": seed} if device in SIMULATORS else {"wires": width}))


def placement(device: Device, labels: Sequence[Hashable], width: int) -> Sequence[Hashable]:
    """Return `width` wires of a device. They start with the user's labels if it has them all."""
    if not device.wires:
        return range(width)
    known = set(device.wires)
    first = labels if all(label in known for label in labels) else ()
    return list(dict.fromkeys([*first, *device.wires]))[:width]


def _on_device(
    group: Sequence[Any], task: Callable[..., Any], device: Any, shared: bool
) -> Iterator[Any]:
    # A device keeps its state between circuits, so workers cannot share one.
    device = copy.deepcopy(device) if shared else device
    # Workers that each start a simulator's own threads slow one another many times over.
    with threadpool_limits(1, "openmp") if shared else nullcontext():
        yield from task(group, device)


def shared_out(
    task: Callable[[Sequence[Any], Any], Iterable[Any]],
    items: Sequence[Any],
    device: Any,
    executor: Executor | None,
) -> list[Any]:
    """Return what a task yields for some items on a device, in chunks on an executor if given."""
    size = max(1, min(_CHUNK, len(items) // 8)) if executor else len(items) or 1
    chunks = [items[k : k + size] for k in range(0, len(items), size)]
    device = without_state(device) if executor else device
    work = partial(_on_device, task=task, device=device, shared=executor is not None)
    return mapped(work, chunks, executor, "Running", "circuit")
