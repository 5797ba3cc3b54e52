"""MPSLayer."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import pennylane as qml
import torch

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import whole
from pl_mpsprep._interface.internals import without_state
from pl_mpsprep._interface.loading import Loading
from pl_mpsprep._interface.plan import Plan, ansatz_of, remembered
from pl_mpsprep._interface.template import plan_alone
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.features import check_norms, feature_rows
from pl_mpsprep._mps.tensors import as_precise, as_torch
from pl_mpsprep._mps.value import MPS, as_mps, frozen, thawed, truncation
from pl_mpsprep._planning.options import Options
from pl_mpsprep._training.angled import too_deep
from pl_mpsprep._training.cones import ConeTooWide
from pl_mpsprep._training.devices import check_device, check_noise, gives_amplitudes
from pl_mpsprep._training.exact import state_values, vector_values
from pl_mpsprep._training.execution import Job, evaluate
from pl_mpsprep._training.gates import MatrixCircuit
from pl_mpsprep._training.module import StateModule, is_states
from pl_mpsprep._training.observables import Marginal, as_parities, measured
from pl_mpsprep._training.preparation import (
    Angled,
    Preparation,
    Source,
    check_layout,
    source_gates,
    source_state,
)
from pl_mpsprep._training.reading import recorded
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._workers import checked_executor


class MPSLayer(StateModule):
    """Prepare an MPS, apply a circuit, and return expectation values, all differentiable in torch.

    On lightning.qubit and default.qubit the state is contracted in torch, so gradients are exact
    at every point: product states, padded bonds and degenerate Schmidt values too. A batch shares
    its runs, and local terms behind a shallow circuit need only their light cones, at any length.
    With shots and on other devices the whole circuit runs, and a plugin gets CNOTs and rotations.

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
        wires: the labels of the state's wires, by default 0, 1, …. Other wires start in |0>.
        device: a PennyLane device or its name.
        shots, seed: sample each value, with gradients by parameter shift.
        dtype: of the parameters; by default float64 if the layer holds tensors, and else torch's
            default. The output follows the input. The simulation is always in double precision.
        executor: a `concurrent.futures` executor that runs the light cones.
        **options: the options of `plan`. Under a budget the state is that of the plan's circuit.
            With `like=`, input vectors are fitted on that layout, a whole batch at a time.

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

    layout: torch.Tensor
    _trains_angles = False

    def __init__(
        self,
        mps: Any,
        observables: Any,
        circuit: Callable[..., Any] | None = None,
        weights: Mapping[str, Any] | None = None,
        *,
        trainable: bool | Literal["angles"] = False,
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
        if mps is not None and (max_bond, max_error) != (None, None):
            raise ValueError("max_bond and max_error compress inputs, so they need mps=None.")
        if trainable != "angles":
            super().__init__(mps, circuit, weights, trainable, dtype)
        elif mps is None:
            raise ValueError("trainable='angles' needs a circuit to start from; pass a Plan.")
        else:
            super().__init__(None, circuit, weights, False, dtype or torch.float64)
            certain = Options.parse({"min_success": 1, **options})
            self._hold_angles(plan := plan or remembered(frozen(as_mps(mps)), certain))
        self._preparation = Preparation(options, plan)
        self._limits = truncation(max_bond, max_error)
        if trainable and not self._trains_angles:
            self._preparation.check_trainable()
        self._observables, self._single = measured(observables)
        self._wires = None if wires is None else qml.wires.Wires(wires).labels
        self._device, self._shots = device, None if shots is None else whole("shots", shots)
        check_device(device, 0, self._shots)
        self._seeds, self._executor = np.random.default_rng(seed), checked_executor(executor)
        self._readouts: dict[tuple[Hashable, ...], Readout] = {}

    def _hold_angles(self, plan: Plan) -> None:
        self._trains_angles = True
        self.angles = torch.nn.Parameter(torch.tensor(plan.angles).to(self._precision))
        self.register_buffer("layout", torch.tensor(ansatz_of(plan).cnots).long().reshape(-1, 2))
        self.register_load_state_dict_pre_hook(partial(check_layout, plan))

    def __getstate__(self) -> dict[str, Any]:
        # An executor cannot travel, and the results are the same without one.
        dropped: dict[str, Any] = {"_readouts": {}, "_executor": None}
        return {**super().__getstate__(), **dropped, "_device": without_state(self._device)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_preparation" not in state:  # the layout of the first two releases
            state["_preparation"] = Preparation(state.pop("_options"), state.pop("_plan", None))
        super().__setstate__({"_readouts": {}, "_executor": None, **state})

    @property
    def _settings(self) -> dict[str, Any]:
        """The options for a plan yet to be made. Under shots it has no herald."""
        return self._preparation.settings | ({"min_success": 1} if self._shots else {})

    def _source(self) -> Source | None:
        """Return what prepares the layer's own state, if it has one."""
        if self._trains_angles and self._preparation.given:
            return Angled(self._preparation.given, as_torch(self.angles))
        return (state := super().mps) and self._preparation.of_own(state)

    @property
    def mps(self) -> MPS | None:
        """The state that the tensors hold now, or that the angles make, attached to their graph."""
        if not (self._trains_angles and (source := self._source())):
            return super().mps
        if (state := source_state(source)) is None:
            raise too_deep()
        return state

    @property
    def plan(self) -> Plan | None:
        """The circuit of the layer's own state as it is now, without the `circuit` that follows.

        With trained angles, its fidelity is still that with the state first planned for.
        """
        with torch.no_grad():
            source = self._source()
            if isinstance(source, MPS):
                return remembered(frozen(source), Options.parse(self._settings))
            return source.plan.with_angles(source.angles) if isinstance(source, Angled) else source

    @eager
    def forward(self, inputs: Any = None) -> torch.Tensor:
        """Return the expectation values, with the batch axes of the inputs."""
        own = self._source()
        states = [own] if own else self._loaded(inputs)
        if isinstance(states, list) and gives_amplitudes(self._device, self._shots):
            states = [source_state(source) or source for source in states]
        circuits = self._circuits(inputs) if own else [self._bound()]
        rows = [self._run(states, recorded(circuit)) for circuit in circuits]
        return self._shaped(torch.cat(rows), inputs, self._single)

    def _loaded(self, inputs: Any) -> list[Source] | torch.Tensor:
        """Return the states to load: as rows of amplitudes, unless tensors or gates are needed."""
        if inputs is None:
            raise ValueError("This layer has no MPS of its own, so it needs inputs to load.")
        preparation, layout = self._preparation, self._preparation.settings.get("like")
        if isinstance(inputs, MPS) or is_states(inputs):
            states = [inputs] if isinstance(inputs, MPS) else inputs
            return [preparation.of_sample(as_mps(state)) for state in states]
        width = len(self._wires) if self._wires else layout and layout.num_wires
        check_norms("inputs", rows := feature_rows("inputs", inputs, width))
        loading = Loading(*self._limits, preparation.options, layout)
        has_amplitudes = gives_amplitudes(self._device, self._shots)
        if has_amplitudes and preparation.options.protocol != "approximate":
            return loading.vectors(rows, inputs)
        if preparation.options.is_budgeted:
            fits = loading.fits(rows, inputs)
            return [Angled(layout, as_torch(fit)) if layout else fit for fit in fits]
        chains = (MPS.from_vector(as_precise(row, inputs), *self._limits) for row in rows)
        return [*map(preparation.of_sample, chains)]

    def _run(self, states: list[Source] | torch.Tensor, circuit: MatrixCircuit) -> torch.Tensor:
        if is_dense := isinstance(states, torch.Tensor):
            widths = [qubits(states.shape[1])]
        else:
            widths = [state.num_wires for state in states]
        own = self._wires or tuple(range(widths[0]))
        if wrong := [width for width in widths if width != len(own)]:
            raise ValueError(
                f"A state takes {wrong[0]} wires where {len(own)} are expected; check wires."
            )
        observed = (wire for item in self._observables for wire in item.wires)
        labels = tuple(dict.fromkeys([*own, *circuit.wires, *observed]))
        has_amplitudes = gives_amplitudes(self._device, self._shots)
        check_device(self._device, len(labels) * (is_dense or not has_amplitudes), self._shots)
        check_noise(self._device, circuit.gates)
        position = {label: k for k, label in enumerate(labels)}
        if (key := (len(own), *labels)) not in self._readouts:
            items = [Marginal(own) if item == Marginal(()) else item for item in self._observables]
            self._readouts[key] = Readout([item.map_wires(position) for item in items], len(labels))
        circuit, readout = circuit.moved(position), self._readouts[key]
        where = self._device, self._executor
        if isinstance(states, torch.Tensor):
            return vector_values(states, circuit, readout, *where)
        if has_amplitudes and isinstance(states[0], Angled):  # too deep for a chain
            zeros, both = MPS([np.eye(2, 1)[None]] * len(own)), source_gates(states[0]) + circuit
            try:
                return state_values([zeros], both, readout, labels, *where)
            except ConeTooWide:
                raise too_deep() from None
        if has_amplitudes:
            return state_values(cast(list[MPS], states), circuit, readout, labels, *where)
        heads = (source_gates(state, **self._settings) for state in states)
        return torch.stack([self._from_circuit(head + circuit, readout, labels) for head in heads])

    def _from_circuit(
        self, circuit: MatrixCircuit, readout: Readout, labels: Sequence[Hashable]
    ) -> torch.Tensor:
        observables, restored = as_parities(readout.items)
        seed = int(self._seeds.integers(1 << 31))
        job = Job(circuit.gates, observables, labels, self._shots, seed, discards=True)
        numbers = torch.tensor(evaluate(job, self._device).numbers)
        return restored(numbers[:, 0] + numbers[:, 1:] @ circuit.angles)
