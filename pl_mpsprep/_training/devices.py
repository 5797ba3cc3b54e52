"""Where circuits run: which devices may take a shortcut, and how one is seeded and shared out.

A device is *plain* if it is exactly one of four simulators and carries nothing else. Those are
known to apply any matrix as it is. A subclass, a transform or a plugin may do anything.
"""

import copy
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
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
_MAX_CHUNK_SIZE = 16  # the items that a worker gets at once, with one copy of the device
_MIN_CHUNKS = 8  # into which the items are cut if there are so many, to keep several workers busy
_TENSOR_CUTOFF = 1e-24  # of default.tensor's truncation, so low that its values are exact


def _simulator_of_class(kind: type) -> str | None:
    """Return the name of the simulator that has exactly this class, if there is one."""
    return _SIMULATORS.get(f"{kind.__module__}.{kind.__qualname__}")


def simulator(device: str | Device) -> str | None:
    """Return the name of the simulator that a device is or derives from, if there is one."""
    if isinstance(device, str):
        return device if device in _SIMULATORS.values() else None
    for kind in type(device).__mro__:
        name = _simulator_of_class(kind)
        if name is not None:
            return name
    return None


def is_plain(device: str | Device) -> bool:
    """Tell whether a device is one of the simulators, with no transform, noise or patch."""
    if isinstance(device, str):
        return simulator(device) is not None
    if _simulator_of_class(type(device)) is None:
        return False
    # A patch is an attribute of the object that hides a method of its class.
    is_patched = any(callable(getattr(type(device), name, None)) for name in vars(device))
    is_noisy = bool(getattr(device, "readout_err", None))
    return not is_patched and not is_noisy


def declared_wires(device: str | Device) -> tuple[Hashable, ...]:
    """Return the wires that a device was made with. A name, or a device for any wires, has none."""
    wires = getattr(device, "wires", None)
    if wires is None:
        return ()
    return tuple(wires)


@dataclass(frozen=True)
class Backend:
    """A device or its name, with what a user says of how to run on it. Making one checks that.

    Attributes:
        seeds: gives the seed of each circuit's shots. With None, the device draws as it will.
    """

    device: Any
    shots: int | None = None
    executor: Executor | None = None
    seeds: np.random.Generator | None = None

    def __post_init__(self) -> None:
        device = self.device
        if not isinstance(device, str | Device):
            raise ValueError(f"device must be a PennyLane device or its name; got {device!r}.")
        if not self.shots and getattr(device, "shots", None):
            raise ValueError(f"This {self.name} was made with shots; to sample, pass shots= here.")
        if self.shots and simulator(device) == "default.tensor":
            raise ValueError(
                "default.tensor takes no shots; leave them out, or use lightning.qubit."
            )
        if self.shots and self.seeds and not takes_seed(device):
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
        """The most wires that the device can hold, which may be infinite."""
        limit = math.inf
        if simulator(self.device) in STATE_VECTOR:
            limit = MAX_DENSE_WIRES
        wires = declared_wires(self.device)
        if wires:
            limit = min(limit, len(wires))
        return limit

    def check_width(self, width: int) -> None:
        """Refuse a circuit of `width` wires if it does not fit."""
        if width > self.capacity:
            raise ValueError(
                f"The circuit takes {width} wires, above the {self.capacity} that this {self.name} "
                "can hold. Use device='default.tensor', or a device with more wires."
            )

    def check_noise(self, gates: Iterable[MatrixGate]) -> None:
        """Raise ValueError for a noise channel, if the device is plain and holds a pure state."""
        if not self.is_plain or self.name == "default.mixed":
            return
        for gate in gates:
            if gate.is_noise:
                raise ValueError(
                    f"circuit holds the noise channel {getattr(gate.source, 'name', '')}, which "
                    f"{self.name} cannot apply. Use device='default.mixed'."
                )

    def placement(self, labels: Sequence[Hashable], wanted: int) -> tuple[list[Any], list[Any]]:
        """Return the device's wire for each label, and up to `wanted` spare wires.

        Labels stay as they are if the device has them all, and else they all move to its first
        wires. A label of None takes any wire that is free.
        """
        device_wires = declared_wires(self.device)
        taken = set(labels) - {None}
        if device_wires and not taken <= set(device_wires):
            labels = [None] * len(labels)
            taken = set()
        free = (wire for wire in self._usable_wires() if wire not in taken)

        wires = []
        for label in labels:
            if label is None:
                wires.append(next(free))
            else:
                wires.append(label)

        spare_count = wanted
        if self.is_plain:
            spare_count = min(wanted, _MAX_SPARED_WIRES - len(wires))
        return wires, list(itertools.islice(free, max(0, spare_count)))

    def _usable_wires(self) -> Iterable[Hashable]:
        """Return the device's own wires, or if it takes any, labels without end."""
        device_wires = declared_wires(self.device)
        if device_wires:
            return device_wires
        if self.is_plain:
            return itertools.count()
        return (f"spare {number}" for number in itertools.count())

    def shared_out(
        self,
        task: Callable[[Any, Device], Any],
        items: Sequence[Any],
        wires: Sequence[Hashable] = (),
    ) -> list[Any]:
        """Return `task(item, device)` for each item, in order.

        The executor's workers run them, each on a copy of the device, if the device is a name, or
        is plain and takes no shots. Otherwise they run in this thread. A plugin that is given by
        its name is made with these `wires`.
        """
        # Copies of a device object would repeat its random numbers, and may not act as it does.
        is_copyable = isinstance(self.device, str) or (self.is_plain and not self.shots)
        if self.executor and is_copyable:
            executor = self.executor
            chunk_size = max(1, min(_MAX_CHUNK_SIZE, len(items) // _MIN_CHUNKS))
            work = partial(_in_a_worker, task, without_state(self.device), wires)
        else:
            executor = None
            chunk_size = max(1, len(items))
            work = partial(_in_this_thread, task, self.device, wires)
        chunks = [items[start : start + chunk_size] for start in range(0, len(items), chunk_size)]
        return mapped(work, chunks, executor, "Running", "circuit")


def _in_this_thread(
    task: Callable[[Any, Device], Any], device: Any, wires: Sequence[Hashable], items: Sequence[Any]
) -> Iterator[Any]:
    """Yield `task(item, device)` for each item, on the device itself."""
    device = opened(device, wires)
    for item in items:
        yield task(item, device)


def _in_a_worker(
    task: Callable[[Any, Device], Any], device: Any, wires: Sequence[Hashable], items: Sequence[Any]
) -> Iterator[Any]:
    """Yield `task(item, device)` for each item, on a copy of the device and in a single thread."""
    # A device keeps its state between circuits, so workers cannot share one.
    device = opened(copy.deepcopy(device), wires)
    # Workers that each start a simulator's own threads slow one another many times over.
    with threadpool_limits(1, "openmp"):
        for item in items:
            yield task(item, device)


def opened(device: str | Device, wires: Sequence[Hashable]) -> Device:
    """Return a device object. A plugin is told its wires, and a simulator finds them by itself."""
    if not isinstance(device, str):
        return device
    if device == "default.tensor":
        return qml.device(device, method="mps", cutoff=_TENSOR_CUTOFF)
    if simulator(device):
        # Given no seed at all, PennyLane's simulators would draw from numpy's global state.
        return qml.device(device, seed=None)
    return qml.device(device, wires=wires)


def _generators(device: Device) -> list[np.random.BitGenerator]:
    """Return the numpy generators that a device draws from, with those of devices that it wraps.

    PennyLane has no hook for this, so they are looked for among the device's attributes.
    """
    if getattr(device, "_prng_key", None) is not None:  # it draws from JAX instead
        return []
    found: list[np.random.BitGenerator] = []
    for value in vars(device).values():
        if isinstance(value, np.random.Generator):
            found.append(value.bit_generator)
        elif isinstance(value, Device):
            found += _generators(value)
    return found


def takes_seed(device: str | Device) -> bool:
    """Tell whether a device is given by its name, or has generators that `seeded` can set."""
    return isinstance(device, str) or bool(_generators(device))


@contextmanager
def seeded(device: Device, seed: int | None) -> Iterator[None]:
    """Within the context, have a device draw from a seed. With None, nothing is changed.

    This sets the states of the device's own generators in place, and restores them on leaving.
    """
    if seed is None:
        yield
        return
    saved_states = {generator: generator.state for generator in _generators(device)}
    child_seeds = np.random.SeedSequence(seed).spawn(len(saved_states))
    for generator, child_seed in zip(saved_states, child_seeds):
        fresh = type(generator)(child_seed)
        generator.state = fresh.state
    try:
        yield
    finally:
        for generator, state in saved_states.items():
            generator.state = state
