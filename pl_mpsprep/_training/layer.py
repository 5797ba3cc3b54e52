"""MPSLayer."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, Unpack, cast

import numpy as np
import pennylane as qml
import torch
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import whole
from pl_mpsprep._interface.embedding import Loading
from pl_mpsprep._interface.plan import Plan, ansatz_of, remembered
from pl_mpsprep._interface.template import plan_alone
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.features import check_norms
from pl_mpsprep._mps.tensors import as_torch
from pl_mpsprep._operators.internals import unrecorded, without_state
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.options import Options
from pl_mpsprep._reading.circuits import matrix_circuit, own_copies, recorded
from pl_mpsprep._reading.gates import MatrixCircuit
from pl_mpsprep._reading.observables import (
    Marginal,
    checked_measurements,
    measured,
    measurement_of,
)
from pl_mpsprep._state.mps import MPS, as_mps, frozen, thawed, truncation
from pl_mpsprep._training.chains import too_deep
from pl_mpsprep._training.cones import ConeTooWide
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.execution import Head, device_values, matrix_values
from pl_mpsprep._training.module import Batch, StateModule
from pl_mpsprep._training.preparation import (
    Angled,
    Preparation,
    Source,
    check_stored_angles,
    site_labels,
    source_state,
    source_template,
    state_wires,
)
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.views import state_values, vector_values
from pl_mpsprep._types import Device, Labels, Observables, PlanOptions, State, Wires, Workers
from pl_mpsprep._workers import checked_executor

_States: TypeAlias = list[Source] | torch.Tensor
"""What prepares each state of a call, or all of them as rows of amplitudes."""


def _for_device(sources: Iterable[Source], backend: Backend) -> list[Source]:
    """Return sources as their states if the device takes amplitudes, and else as they are."""
    if not backend.gives_amplitudes:
        return list(sources)
    return [source_state(source) or source for source in sources]


@stored_as("MPSLayer")
class MPSLayer(StateModule):
    """Prepare an MPS, apply a circuit, and return expectation values, all differentiable in torch.

    On lightning.qubit and default.qubit the state is contracted in torch, so gradients are exact
    at every point: product states, padded bonds and degenerate Schmidt values too. A batch shares
    its runs, and local terms behind a shallow circuit need only their light cones, at any length.
    With shots and on other devices the whole circuit runs. A plugin, or a device with a noise model
    or any other transform, gets the plan's real gates and your own, and gives what a QNode gives.

    Args:
        mps: the layer's state; or a `Plan`, whose gates it follows; or None, to load each input as
            the state. Inputs are then vectors (…, features), an `MPS`, or a list of them.
        observables: one observable; or `qml.probs`, or a list of both kinds, which adds a last
            axis to the output with their values end to end.
        circuit: queues gates after the preparation, and takes each weight by name. If the layer
            has its own state, the circuit may also take one sample as `inputs`.
        weights: for each name, initial values, or a shape to fill with angles in [0, 2π).
        trainable: whether the tensors are parameters; they are copied either way. Or "angles", to
            train those of the plan's own circuit, whose CNOTs stay as they are.
        max_bond, max_error: how input vectors are compressed; see `MPS.from_vector`. Inputs that
            need no gradient are compressed and fitted once, and remembered.
        wires: the labels of the state's wires. By default they are its own `wires`, else those of
            `like=`; or 0, 1, … if there are none or if you name its sites by number. Other wires
            start in |0>.
        device: a PennyLane device or its name.
        shots: sample each value, with gradients by parameter shift.
        seed: fixes the shots of the whole sequence of calls, on a device object too.
        dtype: of the parameters; by default float64 if the layer holds tensors, and else torch's
            default. The output follows the input. The simulation is always in double precision.
        executor: a `concurrent.futures` executor that runs the light cones or the shifts.
        **options: the options of `mp.plan`. Under a budget the state is that of the plan's circuit.
            With `like=`, input vectors are fitted on that layout, a whole batch at a time.

    Returns:
        When called, the values, with the batch axes of the inputs.

    Raises:
        ValueError: if `wires` would permute the state's own, if the device cannot take a seed or
            the circuit, or if a gradient would be inexact.

    >>> def circuit(angle):
    ...     qml.RY(angle[0], wires=0)
    >>> layer = mp.MPSLayer(mp.states.ghz(3), qml.Z(0) @ qml.Z(2), circuit, {"angle": [1.0]})
    >>> (value := layer()).backward()
    >>> round(value.item(), 4), round(layer.weights["angle"].grad.item(), 4)
    (0.5403, -0.8415)
    """

    layout: torch.Tensor
    _trains_angles = False
    _measurements: Sequence[MeasurementProcess] = ()

    def __init__(
        self,
        mps: State | Plan | None,
        observables: Observables,
        circuit: Callable[..., Any] | None = None,
        weights: Mapping[str, Any] | None = None,
        *,
        trainable: bool | Literal["angles"] = False,
        max_bond: int | None = None,
        max_error: float | None = None,
        wires: Wires | None = None,
        device: Device = "lightning.qubit",
        shots: int | None = None,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        executor: Workers | None = None,
        **options: Unpack[PlanOptions],
    ) -> None:
        plan = mps if isinstance(mps, Plan) else None
        if plan:
            tensors, given = plan_alone(plan, options)
            mps, options = thawed(tensors)._labelled(plan.wires), cast(Any, given.keywords())
        if mps is not None and (max_bond, max_error) != (None, None):
            raise ValueError("max_bond and max_error compress inputs, so they need mps=None.")
        if trainable != "angles":
            super().__init__(mps, circuit, weights, trainable, dtype, seed)
        elif mps is None:
            raise ValueError("trainable='angles' needs a circuit to start from; pass a Plan.")
        else:
            super().__init__(None, circuit, weights, False, dtype or torch.float64, seed)
            certain, state = Options.parse({"min_success": 1, **options}), as_mps(mps)
            self._labels = state.wires
            self._hold_angles(plan := plan or remembered(frozen(state), certain))
        self._preparation = Preparation(options, plan)
        if mps is None and (like := options.get("like")):
            self._labels = like.wires  # for inputs that have none of their own
        self._limits = truncation(max_bond, max_error)
        if trainable and not self._trains_angles:
            self._preparation.check_trainable()
        self._measurements = checked_measurements(observables, probs=True)
        self._observables = [*map(measured, self._measurements)]
        self._single = isinstance(observables, Operator)
        self._wires = None if wires is None else qml.wires.Wires(wires).labels
        self._device, self._shots = device, None if shots is None else whole("shots", shots)
        self._executor = checked_executor(executor)
        self._readouts: dict[tuple[Hashable, ...], Readout] = {}
        self._backend()
        state_wires(self._labels, self._wires, 0)

    def _hold_angles(self, plan: Plan) -> None:
        self._trains_angles = True
        self.angles = torch.nn.Parameter(torch.tensor(plan.angles).to(self._precision))
        self.register_buffer("layout", torch.tensor(ansatz_of(plan).cnots).long().reshape(-1, 2))

    def __getstate__(self) -> dict[str, Any]:
        # An executor cannot travel, and the results are the same without one.
        dropped: dict[str, Any] = {"_readouts": {}, "_executor": None}
        return {**super().__getstate__(), **dropped, "_device": without_state(self._device)}

    def _check_state_dict(self, state: dict[str, Any], prefix: str) -> None:
        super()._check_state_dict(state, prefix)
        if self._trains_angles and self._preparation.given:
            check_stored_angles(self._preparation.given, self.layout, state, prefix)

    @property
    def _settings(self) -> dict[str, Any]:
        """The options for a plan yet to be made. Under shots it has no herald."""
        return self._preparation.settings | ({"min_success": 1} if self._shots else {})

    def _backend(self) -> Backend:
        seeds = self._seeds_for(self._device, self._shots)
        return Backend(self._device, self._shots, self._executor, seeds)

    def _source(self) -> Source | None:
        """Return what prepares the layer's own state, if it has one."""
        if self._trains_angles and self._preparation.given:
            return Angled(self._preparation.given, as_torch(self.angles))
        return (state := super().mps) and self._preparation.of_own(state)

    @property
    def mps(self) -> MPS | Any:
        """The state that the tensors hold now, or that the angles make, attached to their graph."""
        if not (self._trains_angles and (source := self._source())):
            return super().mps
        if (state := source_state(source)) is None:
            raise too_deep()
        numbers = tuple(range(state.num_wires))
        if site_labels(source, numbers) == numbers:
            return state._labelled(self._labels)
        return state._labelled(site_labels(source, self._labels or numbers))

    @property
    def plan(self) -> Plan | Any:
        """The circuit of the layer's own state as it is now, without the `circuit` that follows.

        With trained angles, its fidelity is still that with the state first planned for.
        """
        with torch.no_grad():
            source = self._source()
            if isinstance(source, MPS):
                source = remembered(frozen(source), Options.parse(self._settings))
            elif isinstance(source, Angled):
                source = source.plan.with_angles(source.angles)
            return source and source._labelled(self._labels)

    @eager
    def forward(self, inputs: Any = None) -> torch.Tensor:
        """Return the expectation values, with the batch axes of the inputs.

        Args:
            inputs: the states to load if the layer has none; else samples for the circuit's
                `inputs`.

        >>> layer = mp.MPSLayer(None, qml.Z(0))
        >>> layer(torch.tensor([[1.0, 0.0], [3.0, 4.0]]))
        tensor([ 1.0000, -0.2800])
        """
        # Check. The inputs go to the circuit row by row, or are themselves the states.
        backend, own = self._backend(), self._source()
        batch = self._batch(inputs, None if own else self._width)
        circuits = self._circuits(batch) if own else [self._bound()]
        # Prepare.
        states = _for_device([own], backend) if own else self._loaded(batch, backend)
        # Run, by the plain route unless the device is known to allow a shortcut.
        run, rows = self._by_matrices if backend.is_plain else self._by_gates, []
        for operators in map(recorded, circuits):
            wires = self._state_wires(states, batch, operators)
            rows.append(run(states, operators, wires, backend))
        # Read out.
        return batch.shaped(torch.cat(rows), self._single)

    @property
    def _width(self) -> int | None:
        """The wires that input vectors are to fill, if the layer was told."""
        layout = self._preparation.settings.get("like")
        return len(self._wires) if self._wires else layout and layout.num_wires

    def _loaded(self, batch: Batch, backend: Backend) -> _States:
        """Return the inputs as states, compressed and fitted as the layer was told."""
        preparation, layout = self._preparation, self._preparation.settings.get("like")
        if batch.states:
            return _for_device(map(preparation.of_sample, batch.states), backend)
        if batch.rows is None:
            raise ValueError("This layer has no MPS of its own, so it needs inputs to load.")
        check_norms("inputs", batch.rows)
        loading = Loading(*self._limits, preparation.options, layout)
        if preparation.options.is_budgeted and not backend.gives_amplitudes:
            fits = loading.fits(batch.rows, batch.given)
            return [Angled(layout, as_torch(fit)) if layout else fit for fit in fits]
        vectors = loading.vectors(batch.rows, batch.given)
        if backend.gives_amplitudes and preparation.options.protocol != "approximate":
            return vectors
        return _for_device(map(preparation.of_sample, map(loading.chain, vectors)), backend)

    def _state_wires(self, states: _States, batch: Batch, operators: Sequence[Operator]) -> Labels:
        """Return the wires that the states go on."""
        if isinstance(states, torch.Tensor):
            widths = [qubits(states.shape[1])]
        else:
            widths = [state.num_wires for state in states]
        count = len(self._wires) if self._wires else widths[0]
        if wrong := [width for width in widths if width != count]:
            raise ValueError(
                f"A state takes {wrong[0]} wires where {count} are expected; check wires."
            )
        own, *others = {
            tuple(state_wires(labels, self._wires or None, count, operators, self._measurements))
            for labels in {state.wires or self._labels for state in batch.states} or [self._labels]
        }
        if others:
            raise ValueError(
                f"The states of a batch must be on the same wires; got {own} and {others[0]}. Give "
                "the layer wires=, or call it on each."
            )
        return own

    def _by_gates(
        self, states: Any, operators: list[Operator], own: Labels, backend: Backend
    ) -> torch.Tensor:
        """Return a row for each state, from its real gates and the user's own operators."""
        given = self._measurements or [measurement_of(item, own[0]) for item in self._observables]
        with unrecorded():
            measurements = [one if one.wires or one.obs else qml.probs(own) for one in given]
        named = (wire for one in (*operators, *measurements) for wire in one.wires)
        labels, heads, rows = [*dict.fromkeys([*own, *named])], [Head((), self._shots)], []
        backend.check_width(len(labels))
        for state in states:
            circuit = [source_template(state, **self._settings)], own_copies(operators)
            found = device_values(heads, *circuit, measurements, labels, backend, discards=True)
            rows.append(found[0, 0, :-1])
        return torch.stack(rows)

    def _by_matrices(
        self, states: Any, operators: list[Operator], own: Labels, backend: Backend
    ) -> torch.Tensor:
        """Return a row for each state, on a plain simulator."""
        sites = own
        if self._trains_angles and isinstance(states[0], MPS):
            sites = site_labels(self._source(), own)
        circuit, readout, labels = self._numbered(matrix_circuit(operators), own, sites)
        backend.check_noise(circuit.gates)
        if isinstance(states, torch.Tensor):
            backend.check_width(len(labels))
            return vector_values(states, circuit, readout, backend)
        if backend.gives_amplitudes and isinstance(states[0], MPS):
            return state_values(states, circuit, readout, labels, backend)
        wholes = (
            matrix_circuit([source_template(state, **self._settings)]) + circuit for state in states
        )
        if backend.gives_amplitudes:  # angles that are too deep for a chain
            zeros = [MPS([np.eye(2, 1)[None]] * len(own))]
            try:
                rows = [state_values(zeros, one, readout, labels, backend) for one in wholes]
            except ConeTooWide:
                raise too_deep() from None
            return torch.cat(rows)
        backend.check_width(len(labels))
        heads, shared = [Head((), self._shots)], (readout.items, len(labels), backend)
        found = [matrix_values(heads, one, *shared, discards=True) for one in wholes]
        return torch.cat(found)[:, 0, :-1]

    def _numbered(
        self, circuit: MatrixCircuit, own: Labels, sites: Labels
    ) -> tuple[MatrixCircuit, Readout, Labels]:
        """Return the circuit and the readout on the wires 0, 1, …, and the labels of those.

        The first are the state's `own` wires, in the order of its `sites`.
        """
        observed = (wire for item in self._observables for wire in item.wires)
        labels = tuple(dict.fromkeys([*sites, *circuit.wires, *observed]))
        position = {label: k for k, label in enumerate(labels)}
        if (key := (own, labels)) not in self._readouts:
            items = [Marginal(own) if item == Marginal(()) else item for item in self._observables]
            self._readouts[key] = Readout([item.map_wires(position) for item in items], len(labels))
        return circuit.moved(position), self._readouts[key], labels
