"""`expval` as a torch module."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._operators.internals import without_state
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.observables import checked_measurements, measured
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.module import StateModule
from pl_mpsprep._types import Labels, Observables, QPDSettings, State
from pl_mpsprep.qpd._combining import Estimate
from pl_mpsprep.qpd._expval import expval
from pl_mpsprep.qpd._statistics import gradient_errors, output_weights


def _setting_names() -> list[str]:
    """Return the arguments of `expval` but for those that say what is measured."""
    names = inspect.signature(expval).parameters
    return [name for name in names if name not in ("mps", "observable", "circuit")]


@stored_as("QPDLayer")
class QPDLayer(StateModule):
    """Estimate expectation values by `expval`, with fresh samples on every call.

    Values and gradients are unbiased. The state_dict has the entries of `MPSLayer`'s, so either
    loads the other's.

    Args:
        mps, observables, circuit, weights, trainable, dtype: as for `MPSLayer`, with an `mps`.
        seed: fixes the whole sequence of calls. Without it, copies of the layer and forked workers
            draw independent samples.
        **settings: further arguments of `expval`, such as samples, block_size or device.

    Attributes:
        stderr: the standard errors of the last output.

    Raises:
        ValueError: for a setting that `expval` lacks, and when called, whatever it refuses.

    >>> layer = mp.qpd.QPDLayer(mp.states.aklt(8), qml.Z(0), block_size=4, seed=0)
    >>> round(layer().item(), 2)
    0.33
    """

    _last: Sequence[Estimate] = ()  # those of the last call, one for each of its inputs
    _settings: Mapping[str, Any] = {}  # for a subclass that sets `shots` before anything else

    _ARGUMENTS = frozenset(["observables", "circuit", "trainable", *_setting_names()]) - {"shots"}

    def __init__(
        self,
        mps: State,
        observables: Observables,
        circuit: Callable[..., Any] | None = None,
        weights: Mapping[str, Any] | None = None,
        *,
        trainable: bool = False,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        **settings: Unpack[QPDSettings],
    ) -> None:
        if mps is None:
            raise ValueError("QPDLayer needs an mps; to load inputs as the state, use MPSLayer.")
        super().__init__(mps, circuit, weights, trainable, dtype, seed)
        for name in settings:
            one_of("setting", name, _setting_names())
        for measurement in checked_measurements(observables, probs=False):
            measured(measurement)  # refuses what is not Hermitian
        self._observables = observables
        self._single = isinstance(observables, Operator)
        self._settings = settings
        self.stderr: torch.Tensor | None = None

    @property
    def shots(self) -> int | None:
        """The shots for each sample, or None for none. Setting it holds for later calls."""
        return self._settings.get("shots")

    @shots.setter
    def shots(self, shots: int | None) -> None:
        checked = None if shots is None else whole("shots", shots)
        device = self._settings.get("device", "")
        Backend(device, checked, seeds=self._seeds_for(device, checked))  # only checks
        self._settings = {**self._settings, "shots": checked}

    @property
    def _given_wires(self) -> Labels | None:
        wires = self._settings.get("wires")
        return None if wires is None else qml.wires.Wires(wires).labels

    def __getstate__(self) -> dict[str, Any]:
        # An executor cannot travel, and the results are the same without one.
        settings = {
            name: without_state(value)
            for name, value in self._settings.items()
            if name != "executor"
        }
        return {**super().__getstate__(), "_settings": settings, "_last": ()}

    @eager
    def forward(self, inputs: Any = None) -> torch.Tensor:
        """Return the estimates, with the batch axes of the inputs.

        Args:
            inputs: samples for the circuit's `inputs`.

        >>> def circuit(inputs):
        ...     qml.RY(inputs[0], wires=0)
        >>> layer = mp.qpd.QPDLayer(mp.states.aklt(8), qml.Z(0), circuit, block_size=4, seed=0)
        >>> layer(torch.tensor([[0.0], [np.pi]])).round(decimals=2)
        tensor([ 0.3300, -0.3300])
        """
        seeds = self._seeds_for(self._settings.get("device", ""), self.shots)
        batch = self._batch(inputs)
        # Another thread may set `_last` meanwhile, so this call reads its own list.
        self._last = estimates = [
            expval(self.mps, self._observables, circuit=circuit, seed=seeds, **self._settings)
            for circuit in self._circuits(batch)
        ]
        if batch.is_empty:
            nothing = self._no_values(batch, 1 if self._single else len(self._observables))
            self.stderr = batch.shaped(nothing.detach(), self._single)
            return batch.shaped(nothing, self._single)
        errors = torch.stack([estimate.stderr for estimate in estimates])
        values = torch.stack([estimate.value for estimate in estimates])
        self.stderr = batch.shaped(errors, self._single)
        return batch.shaped(values, self._single)

    def gradient_stderr(self, grad_outputs: Any = None) -> dict[str, torch.Tensor]:
        """Return the standard errors of the last output's gradient, for each parameter by name.

        Call it before `backward()`.

        Args:
            grad_outputs: for a vector of values, the weight of each.

        Raises:
            ValueError: if the layer has not been called.

        >>> layer = mp.qpd.QPDLayer(mp.states.haar(6, 2, seed=0), qml.Z(0), trainable=True)
        >>> value = layer()
        >>> layer.gradient_stderr()["tensors.1"].shape
        torch.Size([2, 2, 2, 2])
        """
        if self.stderr is None or not self._last:
            raise ValueError("The layer has no output yet; call it first.")
        trainable = {
            name: parameter
            for name, parameter in self.named_parameters()
            if parameter.requires_grad
        }
        sums = [estimate._sum for estimate in self._last if estimate._sum]
        weights = output_weights(self.stderr.shape, grad_outputs)
        errors = gradient_errors(sums, list(trainable.values()), weights)
        return dict(zip(trainable, errors))
