"""Where circuits run: which devices may take a shortcut, and how one is seeded and shared out.

A device is *plain* if it is exactly one of four simulators and carries nothing else. Those are
known to apply any matrix as it is. A subclass, a transform or a plugin may do anything.
"""

import copy
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from threadpoolctl import threadpool_limits

from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._operators.internals import without_state
from pl_mpsprep._reading.gates import MatrixGate
from pl_mpsprep._workers import mapped

STATE_VECTOR = ("lightning.qubit", "default.qubit")
# By path, since importing some of these classes takes seconds.
_SIMULATORS = {
    "pennylane_lightning.lightning_qubit.lightning_qubit.LightningQubit": "lightning.qubit",
    "pennylane.devices.default_qubit.DefaultQubit": "default.qubit",
    "pennylane.devices.default_mixed.DefaultMixed": "default.mixed",
    "pennylane.devices.default_tensor.DefaultTensor": "default.tensor",
}
_MAX_SPARED_WIRES = 22  # above which a simulator is quicker at measuring each shot in place
_CHUNK = 16


def _name_of(kind: type) -> str | None:
    return _SIMULATORS.get(f"{kind.__module__}.{kind.__qualname__}")


def simulator(device: str | Device) -> str | None:
    """Return the name of the simulator that a device is or derives from, if there is one."""
    if isinstance(device, str):
        return device if device in _SIMULATORS.values() else None
    return next(filter(None, map(_name_of, type(device).__mro__)), None)


def is_plain(device: str | Device) -> bool:
    """Tell whether a device is one of the simulators, with no transform, noise or patch."""
    if isinstance(device, str):
        return bool(simulator(device))
    is_patched = any(callable(getattr(type(device), name, None)) for name in vars(device))
    is_noisy = getattr(device, "readout_err", None)
    return bool(_name_of(type(device))) and not (is_patched or is_noisy)


@dataclass(frozen=True)
class Backend:
    """A device or its name, with what a user says of how to run on it. Making one checks that."""

    device: Any
    shots: int | None = None
    executor: Executor | None = None
    seeds: np.random.Generator | None = None

    def __post_init__(self) -> None:
        device, shots = self.device, self.shots
        if not isinstance(device, str | Device):
            raise ValueError(f"device must be a PennyLane device or its name; got {device!r}.")
        if not shots and getattr(device, "shots", None):
            raise ValueError(f"This {self.name} was made with shots; to sample, pass shots= here.")
        if shots and simulator(device) == "default.tensor":
            raise ValueError(
                "default.tensor takes no shots; leave them out, or use lightning.qubit."
            )
        if shots and self.seeds and not (isinstance(device, str) or _generators(device)):
            raise ValueError(
                f"seed= cannot fix the shots of {self.name}, which draws from no numpy generator "
                "of its own. Leave it out, and seed the device when you make it. For QPD, give the "
                "seed to qpd.sample alone."
            )

    @property
    def name(self) -> str:
        """The name of the device, for messages."""
        return str(getattr(self.device, "name", self.device))

    @cached_property
    def is_plain(self) -> bool:
        """Whether gates may go to the device as matrices."""
        return is_plain(self.device)

    @property
    def gives_amplitudes(self) -> bool:
        """Whether states may go to the device, and come back, as vectors."""
        return self.is_plain and not self.shots and simulator(self.device) in STATE_VECTOR

    @property
    def capacity(self) -> float:
        """The most wires that the device can hold."""
        limit = MAX_DENSE_WIRES if simulator(self.device) in STATE_VECTOR else math.inf
        return min(limit, len(getattr(self.device, "wires", None) or ()) or limit)

    def check_width(self, width: int) -> None:
        """Refuse a circuit that does not fit."""
        if width > self.capacity:
            raise ValueError(
                f"The circuit takes {width} wires, above the {self.capacity} that this {self.name} "
                "can hold. Use device='default.tensor', or a device with more wires."
            )

    def check_noise(self, gates: Iterable[MatrixGate]) -> None:
        """Refuse a noise channel on a plain device that holds a pure state."""
        channel = next((gate for gate in gates if gate.is_noise), None)
        if channel and self.is_plain and self.name != "default.mixed":
            raise ValueError(
                f"circuit holds the noise channel {getattr(channel.source, 'name', '')}, which "
                f"{self.name} cannot apply. Use device='default.mixed'."
            )

    def placement(self, labels: Sequence[Hashable], wanted: int) -> tuple[list[Any], list[Any]]:
        """Return the device's wire for each label, and up to `wanted` spare wires.

        Labels stay as they are if the device has them all. None takes any wire that is free.
        """
        own, named = getattr(self.device, "wires", None), set(labels) - {None}
        if own and not named <= set(own):
            labels, named = [None] * len(labels), set()
        fresh = (k if self.is_plain else f"spare {k}" for k in itertools.count())
        free = (wire for wire in own or fresh if wire not in named)
        wires = [next(free) if label is None else label for label in labels]
        room = _MAX_SPARED_WIRES - len(wires) if self.is_plain else wanted
        return wires, list(itertools.islice(free, max(0, min(wanted, room))))

    def shared_out(
        self,
        task: Callable[[Any, Device], Any],
        items: Sequence[Any],
        wires: Sequence[Hashable] = (),
    ) -> list[Any]:
        """Return `task(item, device)` for each item. A plugin that is named gets these wires."""
        # Copies of a device object would repeat its random numbers, and may not act as it does.
        is_copyable = isinstance(self.device, str) or (self.is_plain and not self.shots)
        executor = self.executor if is_copyable else None
        size = max(1, min(_CHUNK, len(items) // 8)) if executor else len(items) or 1
        chunks = [items[k : k + size] for k in range(0, len(items), size)]
        device = without_state(self.device) if executor else self.device
        work = partial(_on_device, task, device, wires, executor is not None)
        return mapped(work, chunks, executor, "Running", "circuit")


def _on_device(
    task: Callable[[Any, Device], Any],
    device: Any,
    wires: Sequence[Hashable],
    is_shared: bool,
    items: Sequence[Any],
) -> Iterator[Any]:
    # A device keeps its state between circuits, so workers cannot share one.
    device = opened(copy.deepcopy(device) if is_shared else device, wires)
    # Workers that each start a simulator's own threads slow one another many times over.
    with threadpool_limits(1, "openmp") if is_shared else nullcontext():
        yield from (task(item, device) for item in items)


def opened(device: str | Device, wires: Sequence[Hashable]) -> Device:
    """Return a device object. A plugin is told its wires, and a simulator finds them by itself."""
    if not isinstance(device, str):
        return device
    if device == "default.tensor":
        return qml.device(device, method="mps", cutoff=1e-24)
    # Given no seed at all, PennyLane's simulators would draw from numpy's global state.
    return qml.device(device, **({"seed": None} if simulator(device) else {"wires": wires}))


def _generators(device: Device) -> list[np.random.BitGenerator]:
    """Return the generators of a device and of those that it wraps. PennyLane has no hook."""
    found: list[np.random.BitGenerator] = []
    for value in vars(device).values() if getattr(device, "_prng_key", None) is None else ():
        if isinstance(value, np.random.Generator):
            found.append(value.bit_generator)
        elif isinstance(value, Device):
            found += _generators(value)
    return found


@contextmanager
def seeded(device: Device, seed: int | None) -> Iterator[None]:
    """Have a device draw from a seed, if one is given, and then leave it as it was."""
    before = {} if seed is None else {one: one.state for one in _generators(device)}
    for generator, own in zip(before, np.random.SeedSequence(seed or 0).spawn(len(before))):
        generator.state = type(generator)(own).state
    try:
        yield
    finally:
        for generator, state in before.items():
            generator.state = state
