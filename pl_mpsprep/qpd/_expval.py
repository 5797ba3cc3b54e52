"""The three steps in one call, repeated if need be until a precision is reached."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import positive
from pl_mpsprep._training.draws import is_repeatable, refuse_redrawing
from pl_mpsprep._types import Device, Method, Observables, QPDIsometry, State, Wires, Workers
from pl_mpsprep.qpd._combining import Estimate, combined, warn_if_useless
from pl_mpsprep.qpd._executing import TooManyWires
from pl_mpsprep.qpd._running import Results, run
from pl_mpsprep.qpd._sampling import DEFAULT_SAMPLES, sample

# The samples of the run that only tells how many a precision needs.
_PILOT_SAMPLES = 400
# The factor on that number which makes a further try rare.
_SAMPLE_MARGIN = 1.5


@eager
def expval(
    mps: State,
    observable: Observables,
    *,
    circuit: Callable[[], Any] | None = None,
    samples: int | None = None,
    precision: float | None = None,
    block_size: int | Sequence[int] | None = None,
    isometry: QPDIsometry = "auto",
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
        block_size: the sites in a block, a list of sizes, or None to choose under `max_overhead`.
        isometry: "auto" takes the isometry and the blocks of least depth, and samples nothing if
            an exact circuit is as shallow. "seq", "tree" and "bell", which adds work wires, take
            the smallest even blocks.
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
        RuntimeError: if every shot fails a projection, or if torch.utils.checkpoint would draw
            other samples on the way back.

    Warns:
        UserWarning: if a standard error exceeds the range of its observable.

    >>> result = mp.qpd.expval(mp.states.aklt(1000), qml.Z(0), samples=200, seed=1)
    >>> print(f"{result.value:.2f} ± {result.stderr:.2f}, at overhead {result.overhead:.1f}")
    0.31 ± 0.01, at overhead 3.5
    """
    if samples is not None and precision is not None:
        raise ValueError("Give either samples or precision, not both.")
    rng = np.random.default_rng(seed)

    def results_by(isometry: QPDIsometry, count: int) -> Results:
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
        if not is_repeatable(seed) and (shots or drawn._draw.chosen.draws.any()):
            refuse_redrawing("samples")
        # With no seed, a device object draws its shots as it was told to when it was made.
        shot_seed = None if seed is None else rng
        return run(
            drawn, device=device, shots=shots, executor=executor, seed=shot_seed, method=method
        )

    def results_of(count: int) -> Results:
        if isometry == "auto":
            # `sample` knows no device, and the shallowest circuits are not always the narrowest.
            with suppress(TooManyWires):
                return results_by("auto", count)
            return results_by("seq", count)
        return results_by(isometry, count)

    if precision is not None:
        results = _to_precision(results_of, positive("precision", precision))
    else:
        results = results_of(DEFAULT_SAMPLES if samples is None else samples)
    estimate = combined(results)
    warn_if_useless(estimate, results)
    return estimate


def _to_precision(results_of: Callable[[int], Results], precision: float) -> Results:
    """Return results with no standard error above `precision`. `results_of` takes the samples.

    Keeping a run only if its error came out small would bias it. So a pilot sets the size, with a
    margin that makes a further try rare, and is then discarded.
    """
    count = _PILOT_SAMPLES
    with torch.no_grad():
        error = float(combined(results_of(count)).stderr.max())
    while True:
        # The error falls as the root of the samples.
        needed = math.ceil(_SAMPLE_MARGIN * count * (error / precision) ** 2)
        count = max(count, needed)
        results = results_of(count)
        error = float(combined(results).stderr.max())
        if error <= precision:
            return results
