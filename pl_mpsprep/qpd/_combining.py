"""Step 3: weight the terms' values into an estimate with its standard errors."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from pl_mpsprep._autograd import eager
from pl_mpsprep._pickling import stored_as
from pl_mpsprep.qpd._ranges import exceeded_range
from pl_mpsprep.qpd._running import Results
from pl_mpsprep.qpd._sampling import Samples
from pl_mpsprep.qpd._statistics import WeightedSum, gradient_errors, output_weights

# Above this overhead, other blocks are worth advising.
_NOTABLE_OVERHEAD = 2


@stored_as("Estimate")
@dataclass(frozen=True, eq=False)
class Estimate:
    """An unbiased estimate.

    Attributes:
        value: a torch scalar, or a vector for a list of observables. Its gradient is unbiased too.
        stderr: the standard error of each value, from sampling and from shots.
        overhead: (Π‖γ‖₁ / ‖ψ‖²)², the factor by which plain sampling raises the variance.
        circuits: the distinct circuits of the terms that were taken.
        blocks: the sites in each block.
        method: "circuits" if the device ran every one of them, or "contraction" if it ran only the
            gates after the preparation, and their values were contracted from that.
    """

    value: torch.Tensor
    stderr: torch.Tensor
    overhead: float
    circuits: int
    blocks: tuple[int, ...] = field(repr=False)
    _sum: WeightedSum | None = field(default=None, repr=False)
    method: str | None = None

    def gradient_stderr(self, inputs: Any, grad_outputs: Any = None) -> tuple[torch.Tensor, ...]:
        """Return the standard error of each entry of `torch.autograd.grad(value, inputs)`.

        Call it before `backward()`. It takes about 50 backward passes, or 100 with shots. For a
        complex input, the real and imaginary parts are those of the gradient's parts.

        Args:
            inputs: a tensor, or a list of them.
            grad_outputs: for a vector of values, the weight of each.

        Raises:
            ValueError: if the estimate was pickled, and so has lost its samples.

        >>> angle = torch.tensor(1.0, requires_grad=True)
        >>> result = mp.qpd.expval(mp.states.aklt(8), qml.Z(0), circuit=lambda: qml.RY(angle, 0))
        >>> result.gradient_stderr(angle)[0].shape
        torch.Size([])
        """
        if self._sum is None:
            raise ValueError("This estimate has no samples: it was pickled, or made by hand.")
        if isinstance(inputs, torch.Tensor):
            inputs = [inputs]
        weights = output_weights(self.value.shape, grad_outputs)
        return gradient_errors([self._sum], list(inputs), weights)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sum": None}


@eager
def combine(samples: Samples, results: Results) -> Estimate:
    """Return the estimate that the results of these samples give.

    Args:
        samples, results: what `sample` returned, and what `run` made of it.

    Returns:
        The values with their standard errors.

    Raises:
        ValueError: if the results are those of other samples.

    Warns:
        UserWarning: if a standard error exceeds the range of its observable.

    >>> drawn = mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, seed=0)
    >>> round(mp.qpd.combine(drawn, mp.qpd.run(drawn)).value.item(), 2)
    0.33
    """
    if not isinstance(results, Results) or results._samples is not samples:
        raise ValueError("results must be what qpd.run returned for these very samples.")
    estimate = combined(results)
    warn_if_useless(estimate, results)
    return estimate


def combined(results: Results) -> Estimate:
    """Return the estimate of some results, whatever its errors."""
    samples = results._samples
    total = WeightedSum(samples._draw, results._terms, results._noise)
    value = total.value
    stderr = torch.tensor(np.sqrt(total.variance()))
    if samples._single:
        value = value[0]
        stderr = stderr[0]
    return Estimate(
        value, stderr, samples.overhead, len(samples), samples.blocks, total, results.method
    )


def warn_if_useless(estimate: Estimate, results: Results) -> None:
    """Warn if a standard error is so large that the observable's range alone says more."""
    observables = results._samples._draw.observables
    for observable, error in zip(observables, estimate.stderr.flatten().tolist()):
        half_range = exceeded_range(observable, error)
        if half_range is None:
            continue
        cure = "Take more samples or shots." if results._noise else "Take more samples."
        if estimate.overhead > _NOTABLE_OVERHEAD:
            cure += (
                f" Better, cut the overhead of {estimate.overhead:.3g}: give a larger "
                "block_size, or leave it out and give a low max_overhead."
            )
        warnings.warn(
            f"The standard error of {error:.3g} exceeds the observable's own range of "
            f"±{half_range:.3g}, so this estimate says nothing. {cure}",
            stacklevel=4,  # the caller of `combine` or `expval`, past the wrapper of `eager`
        )
        return
