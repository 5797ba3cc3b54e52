"""Step 3: weight the circuits' values into an estimate with its standard error."""

from dataclasses import dataclass, field

import numpy as np
import torch

from pl_mpsprep._autograd import eager
from pl_mpsprep._training.execution import attached
from pl_mpsprep.qpd._running import Results
from pl_mpsprep.qpd._sampling import Samples


@dataclass(frozen=True, eq=False)
class Estimate:
    """An unbiased estimate.

    Attributes:
        value: a torch scalar, or a vector for a list of observables. Its gradient is unbiased too.
        stderr: the standard error of each value, from sampling and from shots.
        overhead: (Π‖γ‖₁ / ‖ψ‖²)², the factor by which plain sampling raises the variance.
        circuits: the distinct circuits that were run.
        blocks: the sites in each block.
    """

    value: torch.Tensor
    stderr: torch.Tensor
    overhead: float
    circuits: int
    blocks: tuple[int, ...] = field(repr=False)


@eager
def combine(samples: Samples, results: Results) -> Estimate:
    """Return the estimate that the results of these samples give."""
    if not isinstance(results, Results) or results._samples is not samples:
        raise ValueError("results must be what qpd.run returned for these very samples.")
    circuits, weights, shares, draws = samples._draft.ledger
    outcomes, constants = results._outcomes, torch.tensor(samples._constants, dtype=torch.float64)
    # The last row stands for terms that need no circuit.
    rows = [attached(outcomes, samples._angles)] if outcomes else []
    values = torch.cat([*rows, 0 * constants[None]])[circuits]
    value = constants + (weights * torch.tensor(shares)) @ values

    scaled = weights.detach().numpy() * shares
    noise = np.array([*(outcome.variances for outcome in outcomes), 0 * constants.numpy()])
    index = circuits % len(noise)
    variance = np.bincount(index, scaled, len(noise)) ** 2 @ noise
    if total := draws.sum():
        tail = draws > 0
        counts, each = draws[tail], scaled[tail] / draws[tail]
        scores = each[:, None] * values.detach().numpy()[tail]
        spread = counts @ (scores - counts @ scores / total) ** 2
        # Shot noise is counted above, and it also widens the spread of the draws.
        within = (counts * each**2) @ noise[index[tail]]
        within -= np.bincount(index[tail], scaled[tail], len(noise)) ** 2 @ noise / total
        variance = variance + np.maximum(spread - within, 0) * total / (total - 1)
    stderr = torch.tensor(np.sqrt(variance))
    if samples._single:
        value, stderr = value[0], stderr[0]
    return Estimate(value, stderr, samples.overhead, len(outcomes), samples.blocks)
