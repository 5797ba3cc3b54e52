"""The estimator as a torch module."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import one_of
from pl_mpsprep._interface.internals import without_state
from pl_mpsprep._training.module import StateModule
from pl_mpsprep._training.observables import checked_measurements, measured
from pl_mpsprep.qpd._combining import Estimate, gradient_errors, output_weights
from pl_mpsprep.qpd._expval import expval


class QPDLayer(StateModule):
    """Estimate expectation values by `expval`, with fresh samples on every call.

    Values and gradients are unbiased. The state_dict has the entries of `MPSLayer`'s, so either
    loads the other's.

    Args:
        mps, observables, circuit, weights, trainable, dtype: as for `MPSLayer`, with an `mps`.
        seed: fixes the whole sequence of calls.
        **settings: further arguments of `expval`, such as samples, block_size or device.

    Attributes:
        stderr: the standard errors of the last output.

    Raises:
        ValueError: for a setting that `expval` lacks, and when called, whatever it refuses.

    Example:
        >>> import pennylane as qml
        >>> import pl_mpsprep as mp
        >>> layer = mp.qpd.QPDLayer(mp.states.aklt(8), qml.Z(0), block_size=4, seed=0)
        >>> round(layer().item(), 2)
        0.33
    """

    _last: Sequence[Estimate] = ()

    def __init__(
        self,
        mps: Any,
        observables: Any,
        circuit: Callable[..., Any] | None = None,
        weights: Mapping[str, Any] | None = None,
        *,
        trainable: bool = False,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        **settings: Any,
    ) -> None:
        if mps is None:
            raise ValueError("QPDLayer needs an mps; to load inputs as the state, use MPSLayer.")
        super().__init__(mps, circuit, weights, trainable, dtype, seed)
        for name in settings:
            one_of("setting", name, list(inspect.signature(expval).parameters)[3:])
        for measurement in checked_measurements(observables, probs=False):
            measured(measurement)  # refuses what is not Hermitian
        self._observables, self._single = observables, isinstance(observables, Operator)
        self._settings = settings
        self.stderr: torch.Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        # An executor cannot travel, and the results are the same without one.
        settings = {k: without_state(v) for k, v in self._settings.items() if k != "executor"}
        return {**super().__getstate__(), "_settings": settings, "_last": ()}

    @eager
    def forward(self, inputs: Any = None) -> torch.Tensor:
        """Return the estimates, with the batch axes of the inputs."""
        seeds = self._seeds_for(self._settings.get("device", ""), self._settings.get("shots"))
        self._last = estimates = [
            expval(self.mps, self._observables, circuit=bound, seed=seeds, **self._settings)
            for bound in self._circuits(inputs)
        ]
        self.stderr = self._shaped(
            torch.stack([estimate.stderr for estimate in estimates]), inputs, self._single
        )
        return self._shaped(
            torch.stack([estimate.value for estimate in estimates]), inputs, self._single
        )

    def gradient_stderr(self, grad_outputs: Any = None) -> dict[str, torch.Tensor]:
        """Return the standard errors of the last output's gradient, for each parameter by name.

        See `Estimate.gradient_stderr`, and call it before `backward()` too.
        """
        if self.stderr is None or not self._last:
            raise ValueError("The layer has no output yet; call it first.")
        named = {
            name: parameter
            for name, parameter in self.named_parameters()
            if parameter.requires_grad
        }
        sums = [estimate._sum for estimate in self._last if estimate._sum]
        weights = output_weights(self.stderr.shape, grad_outputs)
        return dict(zip(named, gradient_errors(sums, list(named.values()), weights)))
