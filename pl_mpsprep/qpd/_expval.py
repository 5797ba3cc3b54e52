"""The three steps in one call, as a function and as a torch module."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import one_of, positive
from pl_mpsprep._operators.internals import without_state
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.observables import checked_measurements, measured
from pl_mpsprep._training.module import StateModule
from pl_mpsprep._types import (
    Device,
    Method,
    Observables,
    QPDIsometry,
    QPDSettings,
    State,
    Wires,
    Workers,
)
from pl_mpsprep.qpd._combining import Estimate, combine, gradient_errors, output_weights
from pl_mpsprep.qpd._running import run
from pl_mpsprep.qpd._sampling import DEFAULT_SAMPLES, sample

_PILOT_SAMPLES = 400
_MARGIN = 1.5


@eager
def expval(
    mps: State,
    observable: Observables,
    *,
    circuit: Callable[[], Any] | None = None,
    samples: int | None = None,
    precision: float | None = None,
    block_size: int | Sequence[int] | None = None,
    isometry: QPDIsometry = "seq",
    max_overhead: float | None = None,
    heavy: float = 0.005,
    wires: Wires | None = None,
    seed: Any = None,
    device: Device = "lightning.qubit",
    shots: int | None = None,
    executor: Workers | None = None,
    method: Method = "auto",
) -> Estimate:
    """Estimate expectation values without bias, from circuits that hold no block-encoding.

    The value is differentiable in torch, in the circuit's parameters and in the tensors.

    Args:
        mps: an `MPS` or its tensors, up to bond dimension 8.
        observable: one observable, or a list of them.
        circuit: a function of no arguments that queues gates after the preparation.
        samples: the terms to take, 1,000 by default. If that covers all, the result is exact.
        precision: the standard error to reach, in place of `samples`.
        block_size: the sites in a block, a list of sizes, or None for the smallest under
            `max_overhead`.
        isometry: "seq", "tree" (fixed tensors only), or "bell", which adds work wires.
        max_overhead: by default 10 when blocks are chosen, and 10⁶ when they are given.
        heavy: terms of at least this probability are summed exactly. 1 gives plain sampling.
        wires: the labels of the state's wires, as for `MPSLayer`. Other wires start in |0>.
        seed: fixes the result, for any number of workers and on a device object too.
        device: a PennyLane device or its name. On lightning.qubit and default.qubit, local terms
            need only their light cones, at any length. Any noise or transform on it is applied.
        shots: shots for each sample. A projection is then a real measurement, and a shot that
            fails it counts as 0.
        executor: a `concurrent.futures` executor that runs the circuits.
        method: "circuits" runs every sampled circuit on the device. "contraction" gets the same
            values far sooner, from one run for each light cone, on lightning.qubit or default.qubit
            without shots. "auto" contracts where it can, and `Estimate.method` tells which it did.

    Returns:
        The values with their standard errors.

    Raises:
        ValueError: if the bond or the overhead is too large, if `wires` would permute the state's
            own, or if the device cannot take the seed, the method or the circuits.
        RuntimeError: if every shot fails a projection.

    >>> result = mp.qpd.expval(mp.states.aklt(1000), qml.Z(0), samples=200, seed=1)
    >>> print(f"{result.value:.2f} ± {result.stderr:.2f}, at overhead {result.overhead:.1f}")
    0.31 ± 0.01, at overhead 3.5
    """
    if samples is not None and precision is not None:
        raise ValueError("Give either samples or precision, not both.")
    rng = np.random.default_rng(seed)

    def estimate(count: int) -> Estimate:
        drawn = sample(
            mps,
            observable,
            circuit=circuit,
            samples=count,
            block_size=block_size,
            isometry=isometry,
            max_overhead=max_overhead,
            heavy=heavy,
            wires=wires,
            seed=rng,
        )
        where: dict[str, Any] = {"device": device, "shots": shots, "executor": executor}
        # With no seed, a device object draws its shots as it was told to when it was made.
        results = run(drawn, seed=None if seed is None else rng, method=method, **where)
        return combine(drawn, results)

    if precision is None:
        return estimate(DEFAULT_SAMPLES if samples is None else samples)
    # Keeping a run only if its error came out small would bias it. So a pilot sets the size, with
    # a margin that makes a further try rare, and is then discarded.
    target, count = positive("precision", precision), _PILOT_SAMPLES
    with torch.no_grad():
        error = float(estimate(count).stderr.max())
    while True:
        count = max(count, math.ceil(_MARGIN * count * (error / target) ** 2))
        result = estimate(count)
        if (error := float(result.stderr.max())) <= target:
            return result


@stored_as("QPDLayer")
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

    >>> layer = mp.qpd.QPDLayer(mp.states.aklt(8), qml.Z(0), block_size=4, seed=0)
    >>> round(layer().item(), 2)
    0.33
    """

    _last: Sequence[Estimate] = ()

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
        """Return the estimates, with the batch axes of the inputs.

        Args:
            inputs: samples for the circuit's `inputs`.

        >>> def circuit(inputs):
        ...     qml.RY(inputs[0], wires=0)
        >>> layer = mp.qpd.QPDLayer(mp.states.aklt(8), qml.Z(0), circuit, block_size=4, seed=0)
        >>> layer(torch.tensor([[0.0], [np.pi]])).round(decimals=2)
        tensor([ 0.3300, -0.3300])
        """
        seeds = self._seeds_for(self._settings.get("device", ""), self._settings.get("shots"))
        batch = self._batch(inputs)
        self._last = estimates = [
            expval(self.mps, self._observables, circuit=bound, seed=seeds, **self._settings)
            for bound in self._circuits(batch)
        ]
        self.stderr = batch.shaped(torch.stack([one.stderr for one in estimates]), self._single)
        return batch.shaped(torch.stack([one.value for one in estimates]), self._single)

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
        named = {
            name: parameter
            for name, parameter in self.named_parameters()
            if parameter.requires_grad
        }
        sums = [estimate._sum for estimate in self._last if estimate._sum]
        weights = output_weights(self.stderr.shape, grad_outputs)
        return dict(zip(named, gradient_errors(sums, list(named.values()), weights)))
