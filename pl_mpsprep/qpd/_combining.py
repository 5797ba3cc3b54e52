"""Step 3: weight the terms' values into an estimate with its standard errors.

A term's norm is classical, and the weighted norms add up to exactly 1. So the likeliest term's
normalised value μ can be taken out of every term and added back once. The noise is then that of how
far the terms differ from μ, which for a long Hamiltonian is far below that of the energy itself.
That is done only where the draws fall on the observed blocks: elsewhere they would show no spread,
and the error bar would be blind to the few terms that matter.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from pl_mpsprep._autograd import eager
from pl_mpsprep._linalg import Array
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._training.measuring import BINS
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._experiment import ShotErrors
from pl_mpsprep.qpd._running import Results
from pl_mpsprep.qpd._sampling import Samples

_LEAST_DRAWS = 16
_ROUNDING = 1e-12


def _control_norms(draw: Draw) -> torch.Tensor | None:
    """Return each term's squared norm, if it is known and μ is to be taken out."""
    terms, _, draws = draw.chosen
    if not draw.corrections or terms[0] != () or draws[0]:
        return None
    _, pairs, slopes = draw.corrections
    is_known = pairs.scheme.isometry != "bell" and not pairs.scheme.partition.chain.label_width
    is_observed = pairs.scheme.observed_share * draws.sum() >= max(_LEAST_DRAWS, draws.sum() / 2)
    if not (is_known and is_observed and pairs.norms[0] > 1e-6):
        return None
    return torch.tensor(pairs.norms) * (1 + slopes.drift if slopes else 1)


class _Sum:
    """The estimate as a linear function of the terms' values."""

    def __init__(self, results: Results) -> None:
        draw = results._samples._draw
        self._noise, (_, shares, self._draws) = results._noise, draw.chosen
        slopes = draw.slopes
        # Each term's weight, for a heavy term, or that of one of its draws.
        self._each = torch.tensor(draw.weights * shares / np.maximum(self._draws, 1))
        self._each = self._each * (1 - slopes.log_norm) if slopes else self._each
        self._factors = self._each * torch.tensor(np.maximum(self._draws, 1))
        values = results._terms
        self._scores = self._each[:, None] * values
        if (norms := _control_norms(draw)) is not None:
            self._scores = self._scores - torch.outer(self._each * norms, values[0] / norms[0])
            missing = (1 - self._factors @ norms) / norms[0]
            self._factors = self._factors.index_add(0, torch.tensor([0]), missing[None])
        self.value = torch.tensor(draw.constants, dtype=torch.float64) + self._factors @ values

    def _shares(self, part: ShotErrors) -> tuple[Array, Array, Array]:
        """Return each circuit's coefficient, that of its draws, and the sum of their squares."""
        experiment = part.experiment
        which, outside, count = experiment.which + 1, experiment.outside, len(experiment)
        each = self._each.detach().numpy() * outside
        weights = (
            self._factors.detach().numpy() * outside,
            self._draws * each,
            self._draws * each**2,
        )
        whole, drawn, squares = (np.bincount(which, weight, count + 1)[1:] for weight in weights)
        return whole, drawn, squares

    def variance(self) -> Array:
        """Return the variance of the value."""
        total, scores = self._draws.sum(), self._scores.detach().numpy()
        noise = within = np.zeros(scores.shape[1])
        for part in self._noise:
            whole, drawn, squares = self._shares(part)
            variances = part.deviations.detach()[:, :, 0, :-1].square().sum(dim=1).numpy()
            noise = noise + whole**2 @ variances
            within = within + (squares - drawn**2 / max(1, total)) @ variances
        if not total:
            return noise
        spread = self._draws @ (scores - self._draws @ scores / total) ** 2
        # Shot noise is counted above, and it also widens the spread of the draws.
        rounding = _ROUNDING * (1 + np.abs(self.value.detach().numpy()))
        return noise + np.maximum(spread - within, 0) * total / (total - 1) + rounding**2

    def deviations(self) -> Iterator[torch.Tensor]:
        """Yield replicas of the error. Their gradients' squares add up to the variance."""
        rng, total = np.random.default_rng(0), int(self._draws.sum())
        count = min(BINS, total)
        drawn = rng.permutation(np.repeat(np.arange(len(self._draws)), self._draws))
        for group in np.array_split(drawn, count) if count > 1 else ():
            counts = (
                np.bincount(group, minlength=len(self._draws)) - self._draws * len(group) / total
            )
            yield torch.tensor(counts * (count / (count - 1)) ** 0.5) @ self._scores
        noises = []
        for part in self._noise:
            whole, _, squares = self._shares(part)
            # The groups of draws have shown their part of the shot noise already.
            unseen = np.maximum(1 - squares / np.where(whole, whole, 1) ** 2, 0)
            # Random signs keep circuits apart whose one shot stands for its own deviation.
            factors = np.sqrt(unseen) * rng.choice([-1, 1], (BINS, len(unseen)))
            noises.append(part.deviations.movedim(1, 0) * torch.tensor(factors)[:, :, None, None])
        for tables in zip(*noises):
            terms = (part.experiment.values(table) for part, table in zip(self._noise, tables))
            yield self._factors @ sum(terms)


def gradient_errors(
    sums: Sequence[_Sum], inputs: Sequence[torch.Tensor], grad_outputs: torch.Tensor
) -> tuple[torch.Tensor, ...]:
    """Return the standard errors of the gradient of a weighted sum of independent estimates."""
    variances = [*map(torch.zeros_like, inputs)]
    with torch.enable_grad():
        for total, weights in zip(sums, grad_outputs.double().reshape(len(sums), -1)):
            for deviation in (each for each in total.deviations() if each.requires_grad):
                try:
                    gradients = torch.autograd.grad(
                        deviation, inputs, weights, retain_graph=True, materialize_grads=True
                    )
                except RuntimeError as error:
                    if "second time" not in str(error):
                        raise
                    raise RuntimeError(
                        "backward() has freed the graph of this estimate. Call gradient_stderr "
                        "before it, or pass it retain_graph=True."
                    ) from error
                for variance, gradient in zip(variances, gradients):
                    variance += _by_parts(torch.square, gradient)
    return tuple(_by_parts(torch.sqrt, variance) for variance in variances)


def _by_parts(function: Callable[..., torch.Tensor], value: torch.Tensor) -> torch.Tensor:
    """Apply a function to the real and imaginary parts, each for itself."""
    if value.is_complex():
        return torch.complex(function(value.real), function(value.imag))
    return function(value)


def output_weights(shape: torch.Size, grad_outputs: Any) -> torch.Tensor:
    """Return the weight of each output in the scalar whose gradient is meant."""
    if grad_outputs is None and shape.numel() > 1:
        raise ValueError("There are several values, so give grad_outputs: a weight for each.")
    return torch.as_tensor(1.0 if grad_outputs is None else grad_outputs).detach().expand(shape)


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
    _sum: _Sum | None = field(default=None, repr=False)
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
        listed = [inputs] if isinstance(inputs, torch.Tensor) else list(inputs)
        return gradient_errors([self._sum], listed, output_weights(self.value.shape, grad_outputs))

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

    >>> drawn = mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, seed=0)
    >>> round(mp.qpd.combine(drawn, mp.qpd.run(drawn)).value.item(), 2)
    0.33
    """
    if not isinstance(results, Results) or results._samples is not samples:
        raise ValueError("results must be what qpd.run returned for these very samples.")
    total = _Sum(results)
    value, stderr = total.value, torch.tensor(np.sqrt(total.variance()))
    if samples._single:
        value, stderr = value[0], stderr[0]
    return Estimate(
        value, stderr, samples.overhead, len(samples), samples.blocks, total, results.method
    )
