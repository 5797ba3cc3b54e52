"""MPSLayer."""

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import whole
from pl_mpsprep._interface.internals import unrecorded, without_state
from pl_mpsprep._interface.plan import Plan, remembered, request_of, state_of
from pl_mpsprep._interface.template import MPSStatePrep, check_trainable, plan_alone
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._mps.tensors import as_numpy, as_torch
from pl_mpsprep._mps.value import MPS, as_mps, cell_of, frozen, thawed, trains, truncation
from pl_mpsprep._planning.options import Options
from pl_mpsprep._training.execution import (
    STATE_VECTOR,
    Job,
    attached,
    check_device,
    check_noise,
    device_name,
    evaluate,
    opened,
)
from pl_mpsprep._training.gates import elementary
from pl_mpsprep._training.module import StateModule, is_states
from pl_mpsprep._training.observables import sentences
from pl_mpsprep._training.pullback import Simulator

_CACHED_NUMBERS = 1 << 24


class MPSLayer(StateModule):
    """Prepare an MPS, apply a circuit, and return expectation values, all differentiable in torch.

    On lightning.qubit and default.qubit the state is contracted in torch, so gradients are exact
    at every point: product states, padded bonds and degenerate Schmidt values too. On other
    devices, and with shots, the state comes from `MPSStatePrep`.

    Args:
        mps: the layer's state or its `Plan`, or None to load each input as the state. Inputs are then vectors
            (…, features), an `MPS`, or a list of them.
        observables: one observable, or a list of them, which adds a last axis to the output.
        circuit: queues gates after the preparation, and takes each weight by name. If the layer
            has its own state, the circuit may also take one sample as `inputs`.
        weights: for each name, initial values, or a shape to fill with angles in [0, 2π).
        trainable: whether the tensors are parameters. They are copied either way.
        max_bond, max_error: how input vectors are compressed; see `MPS.from_vector`. Vectors that
            need no gradient are compressed once and remembered.
        wires: the labels of the state's wires, by default 0, 1, …. Other wires start in |0>.
        device: a PennyLane device or its name.
        shots, seed: sample each value, with gradients by parameter shift.
        dtype: of the parameters; by default float64 if the layer holds tensors, and else torch's
            default. The output follows the input. The simulation is always in double precision.
        **options: the options of `plan`. Under a budget the state is that of the plan's circuit.

    >>> import pennylane as qml
    >>> import torch
    >>> import pl_mpsprep as mp
    >>> def circuit(angles):
    ...     qml.StronglyEntanglingLayers(angles, wires=range(3))
    >>> layer = mp.MPSLayer(None, [qml.Z(0), qml.Z(1)], circuit, {"angles": (1, 3, 3)}, max_bond=2)
    >>> model = torch.nn.Sequential(torch.nn.Linear(5, 8), layer)
    >>> model(torch.ones(4, 5)).shape
    torch.Size([4, 2])
    """

    _plan: Plan | None = None  # of the layer's own state; pickles of earlier releases have none

    def __init__(
        self,
        mps: Any,
        observables: Any,
        circuit: Callable[..., Any] | None = None,
        weights: Mapping[str, Any] | None = None,
        *,
        trainable: bool = False,
        max_bond: int | None = None,
        max_error: float | None = None,
        wires: Sequence[Hashable] | None = None,
        device: Any = "lightning.qubit",
        shots: int | None = None,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        plan = mps if isinstance(mps, Plan) else None
        if plan:
            tensors, given = plan_alone(plan, options)
            mps, options = thawed(tensors), dict(vars(given))
        super().__init__(mps, circuit, weights, trainable, dtype)
        self._plan = plan
        if mps is not None and (max_bond, max_error) != (None, None):
            raise ValueError("max_bond and max_error compress inputs, so they need mps=None.")
        checked = Options.parse(options)
        if trainable:
            check_trainable(checked)
        self._observables, self._single = sentences(observables)
        self._limits, self._options = truncation(max_bond, max_error), options
        self._wires = None if wires is None else qml.wires.Wires(wires).labels
        self._device, self._shots = device, None if shots is None else whole("shots", shots)
        check_device(device, 0, self._shots)
        self._seeds = np.random.default_rng(seed)
        self._compressed: dict[bytes, MPS] = {}
        self._cached_numbers = 0
        self._simulators: dict[tuple[Hashable, ...], Simulator] = {}

    def __getstate__(self) -> dict[str, Any]:
        caches = {"_compressed": {}, "_cached_numbers": 0, "_simulators": {}}
        return {**super().__getstate__(), **caches, "_device": without_state(self._device)}

    @eager
    def forward(self, inputs: Any = None) -> torch.Tensor:
        """Return the expectation values, with the batch axes of the inputs."""
        if state := self.mps:
            rows = [self._run([state], gates) for gates in self._circuits(inputs)]
        else:
            rows = [self._run(self._states(inputs), self._gates())]
        return self._shaped(torch.cat(rows), inputs, self._single)

    def _states(self, inputs: Any) -> list[MPS]:
        if inputs is None:
            raise ValueError("This layer has no MPS of its own, so it needs inputs to load.")
        if isinstance(inputs, MPS) or is_states(inputs):
            return [inputs] if isinstance(inputs, MPS) else [as_mps(one) for one in inputs]
        states, rows = [], self._rows(inputs)
        if self._wires and len(self._wires) <= MAX_DENSE_WIRES:
            rows = torch.nn.functional.pad(rows, (0, max(0, 2 ** len(self._wires) - rows.shape[1])))
        for number, row in enumerate(rows):
            try:
                states.append(self._loaded(row))
            except ValueError as error:
                raise ValueError(f"Sample {number} of inputs: {error}") from None
        return states

    def _loaded(self, row: torch.Tensor) -> MPS:
        if row.requires_grad:
            return MPS.from_vector(row, *self._limits)
        key = hashlib.blake2b(as_numpy(row).tobytes() + str(row.dtype).encode()).digest()
        state = self._compressed.get(key) or MPS.from_vector(row, *self._limits)
        if key not in self._compressed and self._cached_numbers < _CACHED_NUMBERS:
            self._compressed[key] = state
            self._cached_numbers += sum(int(np.prod(tensor.shape)) for tensor in cell_of(state))
        return state

    def _planned(self, state: MPS, options: Options) -> Plan:
        """Return the plan of a state under a budget. That of the layer's own is searched for once."""
        if trains(state):
            check_trainable(options)
        tensors, known = frozen(state), self._plan
        if not (
            known
            and request_of(known)[0].digest == tensors.digest
            and request_of(known)[1] == options
        ):
            known = remembered(tensors, options)
            self._plan = known if self._length else None
        return known

    def _prepared(self, state: MPS) -> MPS:
        """Return the state that the circuit prepares, which under a budget is not the one given."""
        options = Options.parse(self._options)
        return thawed(state_of(self._planned(state, options))) if options.is_budgeted else state

    def _run(self, states: list[MPS], gates: list[Operator]) -> torch.Tensor:
        own = self._wires or tuple(range(states[0].num_wires))
        if wrong := [state.num_wires for state in states if state.num_wires != len(own)]:
            raise ValueError(
                f"A state takes {wrong[0]} wires where {len(own)} are expected; check wires."
            )
        others = (wire for one in (*gates, *self._observables) for wire in one.wires)
        labels = tuple(dict.fromkeys([*own, *others]))
        check_device(self._device, len(labels), self._shots)
        check_noise(self._device, gates)
        position = {label: k for k, label in enumerate(labels)}
        with unrecorded():
            if labels != tuple(position.values()):
                gates = [gate.map_wires(position) for gate in gates]
            if self._shots or device_name(self._device) not in STATE_VECTOR:
                return torch.cat([self._by_template(state, gates, position) for state in states])
        if labels not in self._simulators:
            observables = [one.map_wires(position) for one in self._observables]
            self._simulators[labels] = Simulator(opened(self._device), observables, len(labels))
        states = [self._prepared(state) for state in states]
        vectors = [as_torch(state.to_vector(padded=True)).to(torch.complex128) for state in states]
        return self._simulators[labels](torch.stack(vectors), elementary(gates))

    def _by_template(
        self, state: MPS, gates: list[Operator], position: dict[Hashable, int]
    ) -> torch.Tensor:
        # A failed herald would count as a value of 0 here, so sampling needs a certain circuit.
        options = {**self._options, "min_success": 1} if self._shots else self._options
        checked, wires = Options.parse(options), range(state.num_wires)
        if checked.is_budgeted:
            template = MPSStatePrep(self._planned(state, checked), wires)
        else:
            template = MPSStatePrep(state, wires, **options)
        circuit = elementary([template, *gates])
        observables = [one.map_wires(position) for one in self._observables]
        seed = int(self._seeds.integers(1 << 31))
        job = Job(
            circuit.operators, observables, len(position), circuit.positions, self._shots, seed
        )
        return attached([evaluate(job, self._device)], circuit.angles)
