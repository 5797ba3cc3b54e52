"""MPSLayer."""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Unpack, cast

import pennylane as qml
import torch
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import whole
from pl_mpsprep._interface.guesses import with_guesses_read
from pl_mpsprep._interface.likeness import warn_if_laid_by_site
from pl_mpsprep._interface.plan import (
    Plan,
    ansatz_of,
    is_layout_by_label,
    qubits_in_order,
    remembered,
)
from pl_mpsprep._interface.template import plan_alone
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.tensors import as_torch
from pl_mpsprep._operators.internals import without_state
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.options import Options
from pl_mpsprep._reading.circuits import matrix_circuit, recorded
from pl_mpsprep._reading.observables import (
    Marginal,
    checked_measurements,
    measured,
    measurement_of,
    outputs,
)
from pl_mpsprep._state.mps import MPS, as_mps, frozen, thawed, truncation
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.draws import refuse_redrawing
from pl_mpsprep._training.loading import States, common_width, for_device, loaded_states
from pl_mpsprep._training.module import Batch, StateModule
from pl_mpsprep._training.preparation import (
    Angled,
    Preparation,
    Source,
    angled_state,
    check_stored_angles,
    site_labels,
    state_wires,
)
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.records import Record, add_layout, options_record
from pl_mpsprep._training.routes import Numbered, values_by_gates, values_by_matrices
from pl_mpsprep._training.tape import whole_tape
from pl_mpsprep._types import Device, Labels, LayerOptions, Observables, State, Wires, Workers
from pl_mpsprep._workers import checked_executor


def _site_wires(wires: Wires | None, plan: Plan | None) -> Labels | None:
    """Return the argument `wires` as the wire of each site. A plan's `qubits` go by its labels."""
    if wires is None:
        return None
    given = qml.wires.Wires(wires).labels
    if plan is None or not is_layout_by_label(given, plan):
        return given
    if given == plan.wires:
        raise ValueError(
            f"wires={given} is both plan.wires and plan.qubits, which mean different things. For "
            "the former leave wires out, and for the latter give "
            "wires=[plan.qubits[label] for label in plan.wires]."
        )
    return qubits_in_order(plan)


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
            start in |0>. A plan's own `qubits` put each of its wires where it was placed.
        device: a PennyLane device or its name.
        shots: sample each value, with gradients by parameter shift. `layer.shots` may be set later.
        seed: fixes the shots of the whole sequence of calls, on a device object too. Without it,
            copies of the layer and forked workers draw independent shots.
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
    # Pickles of earlier releases lack these.
    _trains_angles = False
    _measurements: Sequence[MeasurementProcess] = ()
    _device: Device = "lightning.qubit"  # for a subclass that sets `shots` before anything else

    _ARGUMENTS = frozenset(
        ["observables", "circuit", "trainable", "max_bond", "max_error", "wires", "device", "seed"]
        + ["executor", *Options().keywords()]
    )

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
        **options: Unpack[LayerOptions],
    ) -> None:
        plan = None
        if isinstance(mps, Plan):
            plan = mps
            target, plan_options = plan_alone(plan, options)
            mps = thawed(target)._labelled(plan.wires)
            options = cast(Any, plan_options.keywords())
        if mps is not None and (max_bond is not None or max_error is not None):
            raise ValueError("max_bond and max_error compress inputs, so they need mps=None.")
        if mps is not None and options.get("guess") is not None:
            mps = as_mps(mps)
            options = cast(Any, with_guesses_read(options, mps))
            Options.parse(options).check_guess_is_budgeted()
        if isinstance(mps, MPS):
            warn_if_laid_by_site(options, mps)

        # The parameters: the weights, with either the tensors or the angles of a plan.
        if trainable != "angles":
            super().__init__(mps, circuit, weights, trainable, dtype, seed)
        elif mps is None:
            raise ValueError("trainable='angles' needs a circuit to start from; pass a Plan.")
        else:
            if dtype is None:
                dtype = torch.float64
            super().__init__(None, circuit, weights, False, dtype, seed)
            without_heralds = Options.parse({"min_success": 1, **options})
            state = as_mps(mps)
            self._labels = state.wires
            if plan is None:
                plan = remembered(frozen(state), without_heralds)
            self._hold_angles(plan)

        # How states are prepared.
        self._preparation = Preparation(options, plan)
        like = options.get("like")
        if mps is None and like:
            self._labels = like.wires  # for inputs that have none of their own
        self._limits = truncation(max_bond, max_error)
        if trainable and not self._trains_angles:
            self._preparation.check_trainable()

        # What is measured, and where.
        self._measurements = checked_measurements(observables, probs=True)
        self._observables = [measured(measurement) for measurement in self._measurements]
        self._single = isinstance(observables, Operator)
        self._wires = _site_wires(wires, plan)
        self._device = device
        self.shots = shots
        self._executor = checked_executor(executor)
        self._readouts: dict[tuple[Hashable, ...], Readout] = {}

        # This only checks, so that a bad order of wires is refused before any call.
        state_wires(self._kept_labels, self._wires, width=0)

    @property
    def shots(self) -> int | None:
        """The shots of each value, or None for exact values. Setting it holds for later calls."""
        return self._shots

    @shots.setter
    def shots(self, shots: int | None) -> None:
        checked = None if shots is None else whole("shots", shots)
        Backend(self._device, checked, seeds=self._seeds_for(self._device, checked))  # only checks
        self._shots = checked

    def _hold_angles(self, plan: Plan) -> None:
        """Make a plan's angles a parameter, and keep its CNOTs as the buffer `layout`."""
        self._trains_angles = True
        self.angles = torch.nn.Parameter(torch.tensor(plan.angles).to(self._precision))
        cnots = torch.tensor(ansatz_of(plan).cnots).long()
        self.register_buffer("layout", cnots.reshape(-1, 2))

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "_readouts": {},
            "_executor": None,  # it cannot travel, and the results are the same without one
            "_device": without_state(self._device),
        }

    def _check_state_dict(self, state: dict[str, Any], prefix: str) -> None:
        """Raise ValueError for a later format, or for the angles of another layout.

        If the layer trains angles and `state` holds the tensors of its plan's target, those entries
        are replaced in place by the plan's angles and layout.
        """
        super()._check_state_dict(state, prefix)
        if self._trains_angles and self._preparation.given:
            check_stored_angles(self._preparation.given, self.layout, state, prefix)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Add the layer's entries to `destination` in place, with any layout of `like=`."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._layout is not None:
            add_layout(destination, prefix, self._layout)

    def _load_layout(self, layout: Plan) -> None:
        """Replace the layer's layout of `like=` by a state_dict's, and warn, if the two differ.

        Nothing changes if the layer has no such layout, or one of another width.
        """
        own = self._layout
        if own is None or own.num_wires != layout.num_wires:
            return  # and the record will differ
        preparation = Preparation({**self._preparation.settings, "like": layout}, None)
        if options_record(preparation.options) != options_record(self._preparation.options):
            warnings.warn(
                "This state_dict was saved with another layout of like=, and the layer now has "
                "that one. To keep the layer's own, delete the entry 'like' before you load it.",
                stacklevel=2,
            )
            self._preparation = preparation

    @property
    def _layout(self) -> Plan | None:
        """The plan of `like=`, unless the layer's circuit is fixed already."""
        if self._preparation.given is not None or not isinstance(self._preparation.layout, Plan):
            return None
        return self._preparation.layout

    @property
    def _given_wires(self) -> Labels | None:
        return self._wires

    @property
    def _kept_labels(self) -> Labels | None:
        """The state's labels, unless `wires` are its plan's qubits, which may permute them."""
        plan = self._preparation.given
        if plan is not None and plan.qubits and self._wires == qubits_in_order(plan):
            return None
        return self._labels

    @property
    def _has_state(self) -> bool:
        return self._trains_angles or super()._has_state

    def _record(self, cell: Sequence[torch.Tensor]) -> Record:
        """Return the base class's record, with the limits and options that shape the state."""
        record = super()._record(cell)
        if not self._has_state:
            record["max_bond"], record["max_error"] = self._limits
        if cell or not self._trains_angles:  # angles and their layout leave nothing open
            record |= self._preparation.record(cell)
        return record

    @property
    def _settings(self) -> dict[str, Any]:
        """The options for a plan yet to be made. Under shots it has no herald."""
        settings = dict(self._preparation.settings)
        if self._shots:
            settings["min_success"] = 1
        return settings

    def _backend(self) -> Backend:
        """Return the device with its shots, workers and seeds, after checking that they agree."""
        seeds = self._seeds_for(self._device, self._shots)
        return Backend(self._device, self._shots, self._executor, seeds)

    def _angled(self) -> Angled | None:
        """Return the layer's plan at the present angles, or None unless angles are what trains."""
        if self._trains_angles and self._preparation.given:
            return Angled(self._preparation.given, as_torch(self.angles))
        return None

    def _source(self) -> Source | None:
        """Return what prepares the layer's own state, or None if it loads its inputs."""
        angled = self._angled()
        if angled is not None:
            return angled
        state = super().mps
        if state is None:
            return None
        return self._preparation.of_own(state)

    @property
    def mps(self) -> MPS | Any:
        """The state that the tensors hold now, or that the angles make, attached to their graph."""
        angled = self._angled()
        if angled is None:
            return super().mps
        return angled_state(angled, self._labels or None)

    @property
    def plan(self) -> Plan | Any:
        """The circuit of the layer's own state as it is now, without the `circuit` that follows.

        With trained angles, its fidelity is still that with the state first planned for. `tape`
        has the whole model.
        """
        with torch.no_grad():
            source = self._source()
            if source is None:
                return None
            if isinstance(source, MPS):
                plan = remembered(frozen(source), Options.parse(self._settings))
            elif isinstance(source, Angled):
                plan = source.plan.with_angles(source.angles)
            else:
                plan = source
            return plan._labelled(self._labels)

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
        # Check and prepare.
        if self._shots:
            refuse_redrawing("shots")
        backend = self._backend()
        source = self._source()
        batch, circuits = self._batch_and_circuits(source, inputs)
        if batch.is_empty:
            nothing = self._no_values(batch, self._output_count(source, batch))
            return batch.shaped(nothing, self._single)
        if source is None:
            states = loaded_states(batch, self._preparation, self._limits, backend.gives_amplitudes)
        else:
            states = for_device([source], backend.gives_amplitudes)
        # Run, with real gates unless the device is known to allow a shortcut.
        rows = []
        for circuit in circuits:
            operators = recorded(circuit)
            wires = self._state_wires(states, batch, operators)
            if backend.is_plain:
                rows.append(self._by_matrices(states, operators, wires, backend))
            else:
                rows.append(self._by_gates(states, operators, wires, backend))
        # Read out.
        return batch.shaped(torch.cat(rows), self._single)

    def tape(self, inputs: Any = None) -> QuantumScript:
        """Return the whole model as it is now: the plan's gates, your own, and the measurements.

        It opens with an identity on each wire, which fixes their order, and leaves out the global
        phase. Its numbers are copies in NumPy, and it has the layer's shots.

        Args:
            inputs: one sample, as for a call of the layer.

        Raises:
            ValueError: for a batch, or if a piece is too wide for gates.

        >>> layer = mp.MPSLayer(mp.states.ghz(2), qml.Z(0), lambda: qml.RX(0.5, wires=1))
        >>> layer.tape()[-2:]
        [RX(0.5, wires=[1]), expval(Z(0))]
        """
        with torch.no_grad():
            source = self._source()
            batch, circuits = self._batch_and_circuits(source, inputs)
            if math.prod(batch.shape) != 1:
                raise ValueError(
                    f"A tape holds one sample, and the inputs are a batch of shape {batch.shape}. "
                    "Ask for a tape of each."
                )
            if source is None:
                states = loaded_states(
                    batch, self._preparation, self._limits, takes_amplitudes=False
                )
                (source,) = cast(list[Source], states)
            operators = recorded(circuits[0])
            wires = self._state_wires([source], batch, operators)
            tape = whole_tape(source, self._settings, operators, self._measured_on(wires), wires)
        return tape.copy(shots=self._shots)

    def _batch_and_circuits(
        self, source: Source | None, inputs: Any
    ) -> tuple[Batch, list[Callable[[], Any] | None]]:
        """Return a call's checked inputs, and the user's circuit for each row or for all."""
        if source is None:  # the inputs are themselves the states
            return self._batch(inputs, self._input_width), [self._bound()]
        batch = self._batch(inputs)
        return batch, self._circuits(batch)

    def _measured_on(self, wires: Labels) -> Sequence[MeasurementProcess]:
        """Return the layer's measurements, for a state on `wires`."""
        if self._measurements:
            return self._measurements
        # An early pickle kept only the Pauli words.
        return [measurement_of(item, wires[0]) for item in self._observables]

    def _output_count(self, source: Source | None, batch: Batch) -> int:
        """Return how many values each sample would give, without running anything."""
        width = self._input_width if source is None else source.num_wires
        if width is None and batch.rows is not None:
            width = qubits(batch.rows.shape[1])
        count = 0
        for item in self._observables:
            if item != Marginal(()):
                count += outputs(item)
            elif width is None:
                raise ValueError("With no inputs, the size of qml.probs() needs wires=.")
            else:
                count += 2**width
        return count

    @property
    def _input_width(self) -> int | None:
        """The number of wires that input vectors are to fill, if `wires` or `like=` tells it."""
        if self._wires:
            return len(self._wires)
        layout = self._preparation.layout
        if layout is None:
            return None
        return layout.num_wires

    def _state_wires(self, states: States, batch: Batch, operators: Sequence[Operator]) -> Labels:
        """Return the wires that the states go on, which must be the same for all of them."""
        given = self._wires if self._wires else None
        width = common_width(states, given)

        # An input's own labels come before the layer's.
        labellings = set()
        for state in batch.states:
            labellings.add(state.wires if state.wires else self._labels)
        if not batch.states:
            labellings.add(self._kept_labels)

        choices = set()
        for labels in labellings:
            choices.add(tuple(state_wires(labels, given, width, operators, self._measurements)))
        wires, *others = choices
        if others:
            raise ValueError(
                f"The states of a batch must be on the same wires; got {wires} and {others[0]}. "
                "Give the layer wires=, or call it on each."
            )
        return wires

    def _by_gates(
        self, sources: Any, operators: list[Operator], wires: Labels, backend: Backend
    ) -> torch.Tensor:
        """Return (state, output), from the real gates of each source on `wires`, and the user's."""
        measurements = self._measured_on(wires)
        return values_by_gates(sources, self._settings, operators, measurements, wires, backend)

    def _by_matrices(
        self, states: States, operators: list[Operator], wires: Labels, backend: Backend
    ) -> torch.Tensor:
        """Return (state, output) on a plain simulator, for states on `wires` and a user's gates."""
        sites = wires
        if self._trains_angles and isinstance(states[0], MPS):
            # The chain that the angles make has its sites in the layout's order of contraction.
            sites = site_labels(self._angled(), wires)
        circuit = matrix_circuit(operators)

        # The sites become the wires 0, 1, …, and any other wires follow them.
        observed = [wire for item in self._observables for wire in item.wires]
        labels = tuple(dict.fromkeys([*sites, *circuit.wires, *observed]))
        position = {label: k for k, label in enumerate(labels)}
        readout = self._readout(wires, position)
        numbered = Numbered(circuit.moved(position), readout, labels, state_width=len(wires))
        return values_by_matrices(states, self._settings, numbered, backend)

    def _readout(self, wires: Labels, position: dict[Hashable, int]) -> Readout:
        """Return the observables with each label at its `position`. The result is remembered.

        A marginal that names no wires is of the state's own `wires`.
        """
        key = (wires, tuple(position))
        if key not in self._readouts:
            items = []
            for item in self._observables:
                if isinstance(item, Marginal) and not item.wires:
                    item = Marginal(wires)
                items.append(item.map_wires(position))
            self._readouts[key] = Readout(items, len(position))
        return self._readouts[key]
