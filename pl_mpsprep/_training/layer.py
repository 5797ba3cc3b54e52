"""MPSLayer."""

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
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
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.features import check_norms, feature_rows, loaded
from pl_mpsprep._mps.tensors import as_numpy, as_precise, noise_of
from pl_mpsprep._mps.value import MPS, as_mps, frozen, thawed, trains, truncation
from pl_mpsprep._planning.options import Options
from pl_mpsprep._training.exact import state_values, vector_values
from pl_mpsprep._training.execution import (
    STATE_VECTOR,
    Job,
    attached,
    check_device,
    check_noise,
    device_name,
    evaluate,
)
from pl_mpsprep._training.gates import elementary
from pl_mpsprep._training.module import StateModule, is_states
from pl_mpsprep._training.observables import Marginal, as_parities, measured
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._workers import checked_executor

_CACHED_NUMBERS = 1 << 24


class MPSLayer(StateModule):
    """Prepare an MPS, apply a circuit, and return expectation values, all differentiable in torch.

    On lightning.qubit and default.qubit the state is contracted in torch, so gradients are exact
    at every point: product states, padded bonds and degenerate Schmidt values too. A batch shares
    its runs, and local terms behind a shallow circuit need only their light cones, at any length.
    On other devices, and with shots, the state comes from `MPSStatePrep`.

    Args:
        mps: the layer's state or its `Plan`; or None, to load each input as the state. Inputs are
            then vectors (…, features), an `MPS`, or a list of them.
        observables: one observable; or `qml.probs`, or a list of both kinds, which adds a last
            axis to the output with their values end to end.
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
        executor: a `concurrent.futures` executor that runs the light cones.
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

    # Pickles of earlier releases lack these.
    _plan: Plan | None = None
    _executor: Executor | None = None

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
        executor: Executor | None = None,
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
        self._observables, self._single = measured(observables)
        self._limits, self._options = truncation(max_bond, max_error), options
        self._wires = None if wires is None else qml.wires.Wires(wires).labels
        self._device, self._shots = device, None if shots is None else whole("shots", shots)
        check_device(device, 0, self._shots)
        self._seeds, self._executor = np.random.default_rng(seed), checked_executor(executor)
        self._compressed: dict[bytes, torch.Tensor] = {}
        self._cached_numbers = 0
        self._simulators: dict[tuple[Hashable, ...], Readout] = {}

    def __getstate__(self) -> dict[str, Any]:
        # An executor cannot travel, and the results are the same without one.
        dropped = {"_compressed": {}, "_cached_numbers": 0, "_simulators": {}, "_executor": None}
        return {**super().__getstate__(), **dropped, "_device": without_state(self._device)}

    @eager
    def forward(self, inputs: Any = None) -> torch.Tensor:
        """Return the expectation values, with the batch axes of the inputs."""
        if state := self.mps:
            rows = [self._run([state], gates) for gates in self._circuits(inputs)]
        else:
            rows = [self._run(self._states(inputs), self._gates())]
        return self._shaped(torch.cat(rows), inputs, self._single)

    @property
    def _is_simulated(self) -> bool:
        """Whether the state goes to the device as amplitudes, and not as gates."""
        return not self._shots and device_name(self._device) in STATE_VECTOR

    def _states(self, inputs: Any) -> list[MPS] | torch.Tensor:
        """Return the states to load: as rows of amplitudes, unless their tensors are needed."""
        if inputs is None:
            raise ValueError("This layer has no MPS of its own, so it needs inputs to load.")
        if isinstance(inputs, MPS) or is_states(inputs):
            return [inputs] if isinstance(inputs, MPS) else [as_mps(sample) for sample in inputs]
        rows = feature_rows("inputs", inputs, len(self._wires) if self._wires else None)
        check_norms("inputs", rows)
        if not self._is_simulated or Options.parse(self._options).is_budgeted:
            return [MPS.from_vector(as_precise(row, inputs), *self._limits) for row in rows]
        if rows.requires_grad:
            return loaded(rows, *self._limits, inputs)
        kind = f"{rows.dtype}{noise_of(inputs)}".encode()
        keys = [hashlib.blake2b(row.tobytes() + kind).digest() for row in as_numpy(rows)]
        known = {key: self._compressed[key] for key in keys if key in self._compressed}
        if new := [k for k, key in enumerate(keys) if key not in known]:
            fresh = dict(zip([keys[k] for k in new], loaded(rows[new], *self._limits, inputs)))
            known |= fresh
            if self._cached_numbers < _CACHED_NUMBERS:
                self._compressed.update(fresh)
                self._cached_numbers += len(new) * rows.shape[1]
        return torch.stack([known[key] for key in keys])

    def _planned(self, state: MPS, options: Options) -> Plan:
        """Return a state's plan under a budget. That of the layer's own is searched for once."""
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

    def _prepared(self, states: list[MPS]) -> list[MPS]:
        """Return the states that the circuits prepare, which under a budget are not those given."""
        options = Options.parse(self._options)
        if not options.is_budgeted:
            return states
        return [thawed(state_of(self._planned(state, options))) for state in states]

    def _run(self, states: list[MPS] | torch.Tensor, gates: list[Operator]) -> torch.Tensor:
        is_dense = isinstance(states, torch.Tensor)
        widths = [qubits(len(states[0]))] if is_dense else [state.num_wires for state in states]
        own = self._wires or tuple(range(widths[0]))
        if wrong := [width for width in widths if width != len(own)]:
            raise ValueError(
                f"A state takes {wrong[0]} wires where {len(own)} are expected; check wires."
            )
        others = (wire for op in (*gates, *self._observables) for wire in op.wires)
        labels = tuple(dict.fromkeys([*own, *others]))
        check_device(self._device, len(labels) * (is_dense or not self._is_simulated), self._shots)
        check_noise(self._device, gates)
        position = {label: k for k, label in enumerate(labels)}
        if labels != tuple(position.values()):
            with unrecorded():
                gates = [gate.map_wires(position) for gate in gates]
        if (key := (len(own), *labels)) not in self._simulators:
            items = [Marginal(own) if item == Marginal(()) else item for item in self._observables]
            self._simulators[key] = Readout(
                [item.map_wires(position) for item in items], len(labels)
            )
        readout, where = self._simulators[key], (self._device, self._executor)
        if isinstance(states, torch.Tensor):
            return vector_values(states, elementary(gates), readout, *where)
        if not self._is_simulated:
            return torch.stack([self._by_template(state, gates, readout) for state in states])
        return state_values(self._prepared(states), elementary(gates), readout, labels, *where)

    def _by_template(self, state: MPS, gates: list[Operator], readout: Readout) -> torch.Tensor:
        # A failed herald would count as a value of 0 here, so sampling needs a certain circuit.
        options = {**self._options, "min_success": 1} if self._shots else self._options
        checked, wires = Options.parse(options), range(state.num_wires)
        source = self._planned(state, checked) if checked.is_budgeted else state
        with unrecorded():
            template = MPSStatePrep(source, wires, **({} if checked.is_budgeted else options))
        circuit, (observables, restored) = (
            elementary([template, *gates]),
            as_parities(readout.items),
        )
        seed = int(self._seeds.integers(1 << 31))
        job = Job(
            circuit.operators, observables, readout.width, circuit.positions, self._shots, seed
        )
        return restored(attached(evaluate(job, self._device), circuit.angles))
