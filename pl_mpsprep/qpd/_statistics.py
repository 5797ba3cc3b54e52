"""The weighted sum of the terms' values, and the errors of that sum and of its gradient.

A term's norm is classical, and the weighted norms add up to exactly 1. So the likeliest term's
normalised value μ can be taken out of every term and added back once. The noise is then that of how
far the terms differ from μ, which for a long Hamiltonian is far below that of the energy itself.
That is done only where the draws fall on the observed blocks: elsewhere they would show no spread,
and the error bar would be blind to the few terms that matter.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from pl_mpsprep._linalg import Array
from pl_mpsprep._training.measuring import BINS
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._weighting import ShotErrors, Weighting

# To show a spread about μ, this many draws must be expected to fall on the observed blocks.
_LEAST_OBSERVED_DRAWS = 16
# μ is divided by the likeliest term's squared norm, which must be above this.
_LEAST_NORM = 1e-6
# The rounding error of a sampled value, relative to 1 + its size. No error bar is smaller.
_ROUNDING = 1e-12


def _control_norms(draw: Draw) -> torch.Tensor | None:
    """Return each term's squared norm, or None if the estimate is not to be centred on μ.

    μ is the likeliest term's value over its squared norm. Centring needs that term to be heavy, the
    pairs alone to give the norms, and enough draws on the observed blocks.
    """
    chosen = draw.chosen
    starts_with_likeliest = chosen.terms[0] == () and chosen.draws[0] == 0
    if not draw.corrections or not starts_with_likeliest:
        return None
    pairs = draw.corrections.pairs
    scheme = pairs.scheme
    if scheme.isometry == "bell" or scheme.has_sectors:  # the pairs alone do not give the norms
        return None
    draw_count = chosen.draws.sum()
    observed_draws = scheme.observed_share * draw_count
    shows_spread = observed_draws >= max(_LEAST_OBSERVED_DRAWS, draw_count / 2)
    if not (shows_spread and pairs.norms[0] > _LEAST_NORM):
        return None
    norms = torch.tensor(pairs.norms)
    if draw.slopes:
        return norms * (1 + draw.slopes.drift)
    return norms


class CircuitWeights(NamedTuple):
    """How each circuit of one experiment enters the estimate.

    Attributes:
        total: the coefficient of its value.
        drawn: the sum of the weights of the draws that fell on it.
        drawn_squares: the sum of their squares.
    """

    total: Array
    drawn: Array
    drawn_squares: Array


class WeightedSum:
    """The estimate as a linear function of the terms' values.

    Args:
        draw: the terms with their weights.
        term_values: (term, observable), not renormalised.
        shot_errors: those of each experiment, if there were shots.

    Attributes:
        value: the estimate of each observable.
    """

    def __init__(
        self, draw: Draw, term_values: torch.Tensor, shot_errors: Sequence[ShotErrors]
    ) -> None:
        self._shot_errors = shot_errors
        self._draws = draw.chosen.draws
        repeats = np.maximum(self._draws, 1)  # a heavy term counts once
        # The weight of a heavy term, or that of one draw of any other.
        self._unit_weights = torch.tensor(draw.weights * draw.chosen.shares / repeats)
        if draw.slopes:  # each weight holds 1 / ‖ψ‖², which changes with the tensors
            self._unit_weights = self._unit_weights * (1 - draw.slopes.log_norm)
        # The factor on each term's value in the estimate.
        self._coefficients = self._unit_weights * torch.tensor(repeats)
        # What one draw of each term adds to the estimate, as (term, observable).
        self._scores = self._unit_weights[:, None] * term_values
        norms = _control_norms(draw)
        if norms is not None:
            # This replaces `_scores` and `_coefficients`.
            self._take_out_likeliest(term_values[0], norms)
        constants = torch.tensor(draw.constants, dtype=torch.float64)
        self.value = constants + self._coefficients @ term_values

    def _take_out_likeliest(self, likeliest_values: torch.Tensor, norms: torch.Tensor) -> None:
        """Take μ times its squared norm from each term's value, and add μ to the sum once.

        μ is term 0's value over its norm, so in the sum only that term's coefficient changes.

        This replaces the attributes `_scores` and `_coefficients`.
        """
        mu = likeliest_values / norms[0]
        self._scores = self._scores - torch.outer(self._unit_weights * norms, mu)
        added = (1 - self._coefficients @ norms) / norms[0]
        self._coefficients = self._coefficients.index_add(0, torch.tensor([0]), added[None])

    def circuit_weights(self, weighting: Weighting) -> CircuitWeights:
        """Return the terms' weights in the estimate, summed over the terms of each circuit."""
        coefficients = self._coefficients.detach().numpy() * weighting.outside
        unit_weights = self._unit_weights.detach().numpy() * weighting.outside
        return CircuitWeights(
            total=weighting.per_circuit(coefficients),
            drawn=weighting.per_circuit(self._draws * unit_weights),
            drawn_squares=weighting.per_circuit(self._draws * unit_weights**2),
        )

    def variance(self) -> Array:
        """Return the variance of each observable's estimate, from shots and from sampling."""
        draw_count = self._draws.sum()
        scores = self._scores.detach().numpy()
        shot_variance = np.zeros(scores.shape[1])
        # Shot noise also widens the spread of the draws, by this much, and must count only once.
        spread_from_shots = np.zeros(scores.shape[1])
        for errors in self._shot_errors:
            weights = self.circuit_weights(errors.weighting)
            own_deviations = errors.deviations.detach()[:, :, 0, :-1]  # (circuit, row, observable)
            variances = own_deviations.square().sum(dim=1).numpy()
            shot_variance = shot_variance + weights.total**2 @ variances
            about_the_mean = weights.drawn_squares - weights.drawn**2 / max(1, draw_count)
            spread_from_shots = spread_from_shots + about_the_mean @ variances
        if draw_count == 0:
            return shot_variance
        mean_score = self._draws @ scores / draw_count
        spread = self._draws @ (scores - mean_score) ** 2
        spread_from_sampling = np.maximum(spread - spread_from_shots, 0)
        sampling_variance = spread_from_sampling * draw_count / (draw_count - 1)
        rounding = _ROUNDING * (1 + np.abs(self.value.detach().numpy()))
        return shot_variance + sampling_variance + rounding**2

    def deviations(self) -> Iterator[torch.Tensor]:
        """Yield replicas of the error. The squares of their gradients add up to its variance."""
        rng = np.random.default_rng(0)
        yield from self._sampling_deviations(rng)
        yield from self._shot_deviations(rng)

    def _sampling_deviations(self, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        """Deal the draws into bins, and yield how far each bin's sum is from its share of all."""
        term_count = len(self._draws)
        draw_count = int(self._draws.sum())
        drawn_terms = rng.permutation(np.repeat(np.arange(term_count), self._draws))
        bin_count = min(BINS, draw_count)
        if bin_count < 2:
            return
        bessel_factor = (bin_count / (bin_count - 1)) ** 0.5
        for terms in np.array_split(drawn_terms, bin_count):
            counts = np.bincount(terms, minlength=term_count)
            expected_counts = self._draws * len(terms) / draw_count
            yield torch.tensor((counts - expected_counts) * bessel_factor) @ self._scores

    def _shot_deviations(self, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        """Yield replicas of that part of the shot noise which the bins of draws do not show."""
        if not self._shot_errors:
            return
        replicas = [self._unseen_noise(errors, rng) for errors in self._shot_errors]
        for row in range(BINS):
            term_deviations = sum(
                errors.weighting.term_values(rows[row])
                for errors, rows in zip(self._shot_errors, replicas)
            )
            yield self._coefficients @ term_deviations

    def _unseen_noise(self, errors: ShotErrors, rng: np.random.Generator) -> torch.Tensor:
        """Return deviations as (row, circuit, column, output), less what the bins of draws show."""
        weights = self.circuit_weights(errors.weighting)
        nonzero_totals = np.where(weights.total != 0, weights.total, 1)
        unseen_share = np.maximum(1 - weights.drawn_squares / nonzero_totals**2, 0)
        # Random signs keep circuits apart whose one shot stands for its own deviation.
        signs = rng.choice([-1, 1], (BINS, len(unseen_share)))
        factors = torch.tensor(np.sqrt(unseen_share) * signs)
        return errors.deviations.movedim(1, 0) * factors[:, :, None, None]


def gradient_errors(
    sums: Sequence[WeightedSum], inputs: Sequence[torch.Tensor], grad_outputs: torch.Tensor
) -> tuple[torch.Tensor, ...]:
    """Return for each input the standard errors of a gradient, entry by entry.

    The gradient is that of independent `sums`, weighted by `grad_outputs`: (sum, observable).
    """
    variances = [torch.zeros_like(tensor) for tensor in inputs]
    with torch.enable_grad():
        for total, weights in zip(sums, grad_outputs.double().reshape(len(sums), -1)):
            for deviation in total.deviations():
                if not deviation.requires_grad:
                    continue
                for variance, gradient in zip(variances, _gradients(deviation, inputs, weights)):
                    variance += _by_parts(torch.square, gradient)  # in place, in `variances`
    return tuple(_by_parts(torch.sqrt, variance) for variance in variances)


def _gradients(
    values: torch.Tensor, inputs: Sequence[torch.Tensor], weights: torch.Tensor
) -> tuple[torch.Tensor, ...]:
    """Return the gradient of `weights @ values` for each input, and keep the graph."""
    try:
        return torch.autograd.grad(
            values, inputs, weights, retain_graph=True, materialize_grads=True
        )
    except RuntimeError as error:
        if "second time" not in str(error):
            raise
        raise RuntimeError(
            "backward() has freed the graph of this estimate. Call gradient_stderr "
            "before it, or pass it retain_graph=True."
        ) from error


def _by_parts(function: Callable[..., torch.Tensor], value: torch.Tensor) -> torch.Tensor:
    """Apply a function to the real and imaginary parts, each for itself."""
    if value.is_complex():
        return torch.complex(function(value.real), function(value.imag))
    return function(value)


def output_weights(shape: torch.Size, grad_outputs: Any) -> torch.Tensor:
    """Return the weight of each output, of some shape, in the scalar whose gradient is meant.

    Without `grad_outputs`, a single output has the weight 1, and several raise ValueError.
    """
    if grad_outputs is None:
        if shape.numel() > 1:
            raise ValueError("There are several values, so give grad_outputs: a weight for each.")
        grad_outputs = 1.0
    return torch.as_tensor(grad_outputs).detach().expand(shape)
