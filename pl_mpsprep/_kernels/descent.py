"""Lower the loss -ln |overlap|² of some bricks, by turning all their gates at once.

Each *evaluation* contracts a trial circuit, for its loss and its environments. If the loss is lower
the trial is accepted, which ends an *iteration*, and `lbfgs` proposes the next displacement of the
angles. If not, the last displacement is shortened.

Near a minimum, a long contraction in single precision rounds the loss by more than an iteration
gains. The slopes are still good, so a change that small is found from them by the trapezoid rule.

Each row of the arrays is a problem of its own, usually one target. There is one compiled entry
point for descents, since each would compile the whole contraction again.
"""

import logging
from typing import Any, NamedTuple

import numpy as np
from numba.core import event

from pl_mpsprep._kernels.contraction import Workspace, backward, forward, normalised_loss
from pl_mpsprep._kernels.geometry import (
    fill_inverse_metrics,
    fill_matrices,
    fill_slopes,
    fill_turned,
)
from pl_mpsprep._kernels.lbfgs import (
    MEMORY,
    Memory,
    combine,
    copy,
    fill_displacement,
    inner,
    remember,
)
from pl_mpsprep._kernels.packs import aligned, compiled, leaf, load, store
from pl_mpsprep._linalg import Array

_REFRESH = 12  # iterations between two updates of the metrics
_RECENT = 6  # iterations over which the rate of progress is measured
_HORIZON = 20  # iterations: a goal must be in reach within these, plus as many as are done
_SHORTENING = 0.3  # the factor on a displacement that did not lower the loss
_MOST_FAILURES = 6  # such trials in a row, after which a descent ends
_BLUR = 16  # a bound on the loss's rounding, in units of that of a number times √steps
_TINY = 1e-30  # added to a norm that may be zero


class Limits(NamedTuple):
    """When a descent ends.

    Attributes:
        evaluations: the most that it may make.
        least_gain: the fall of the loss in one iteration that is worth having.
        least_share: a share of the loss, which is added to that.
    """

    evaluations: float
    least_gain: float = 0.0
    least_share: float = 0.0


_ONE_EVALUATION = Limits(1.0, 0.0, 0.0)


class _Problems(NamedTuple):
    """What is given, with a row for each descent.

    Attributes:
        numbers: (row, entry), the packed sites.
        starts: (row, entry), the vector before the first step.
        ends: (row, entry), the vector after the last.
        gates: (row, brick, 16), which are improved in place.
        cnots: (row, brick).
        goals: (row,), a loss to beat, or infinity.
    """

    numbers: Array
    starts: Array
    ends: Array
    gates: Array
    cnots: Array
    goals: Array


class _Results(NamedTuple):
    """The losses (row,) and the environments (row, brick, 16) of the improved gates."""

    losses: Array
    environments: Array


class _Scratch(NamedTuple):
    """The arrays that one descent works in, since a kernel allocates none."""

    trial_gates: Array  # (brick, 16), like the next two
    trial_matrices: Array
    trial_environments: Array
    generators: Array  # (16, 16), for `fill_inverse_metrics`
    slope: Array  # (brick, 16) and real, like the next two
    new_slope: Array
    displacement: Array
    inverse_metrics: Array  # (brick, 16, 16)
    recent_losses: Array  # the loss after k iterations is at k % _RECENT


def _allocated(bricks: int, dtype: Any) -> tuple[_Scratch, Memory]:
    """Return the empty arrays for a descent on so many bricks, with gates of some dtype."""
    # They are cut from two allocations, since most descents are short.
    packs = aligned((16 + 3 * bricks, 16), dtype)
    trial_gates, trial_matrices, trial_environments = packs[16:].reshape(3, bricks, 16)
    real_dtype = np.finfo(dtype).dtype
    vectors = aligned((3 + 16 + 2 * MEMORY, bricks, 16), real_dtype)
    slope, new_slope, displacement = vectors[:3]
    inverse_metrics = vectors[3 : 3 + 16].reshape(bricks, 16, 16)
    displacements, slope_changes = vectors[3 + 16 :].reshape(2, MEMORY, bricks, 16)
    scratch = _Scratch(
        trial_gates,
        trial_matrices,
        trial_environments,
        generators=packs[:16],
        slope=slope,
        new_slope=new_slope,
        displacement=displacement,
        inverse_metrics=inverse_metrics,
        recent_losses=np.empty(_RECENT),
    )
    memory = Memory(
        displacements, slope_changes, curvatures=np.empty(MEMORY), shares=np.empty(MEMORY)
    )
    return scratch, memory


@leaf
def _is_too_slow(
    loss: float, recent_losses: Array, iterations: int, goal: float, limits: Limits
) -> bool:
    """Tell whether the recent iterations gained too little to be worth it, or to reach the goal."""
    if iterations < _RECENT:
        return False
    earlier_loss = recent_losses[iterations % _RECENT]  # _RECENT iterations ago
    gain = (earlier_loss - loss) / _RECENT
    has_stalled = gain < limits.least_gain + limits.least_share * loss
    is_goal_out_of_reach = loss - goal > gain * (_HORIZON + iterations)
    return has_stalled or is_goal_out_of_reach


@compiled
def _descend(
    steps: Array,
    problems: _Problems,
    results: _Results,
    limits: Limits,
    workspace: Workspace,
    scratch: _Scratch,
    memory: Memory,
) -> int:
    """Run a descent for each row of the problems, and fill the results. Return the evaluations."""
    trial_gates = scratch.trial_gates
    matrices = scratch.trial_matrices
    trial_environments = scratch.trial_environments
    slope = scratch.slope
    new_slope = scratch.new_slope
    displacement = scratch.displacement
    inverse_metrics = scratch.inverse_metrics
    recent_losses = scratch.recent_losses
    blur = _BLUR * np.finfo(slope.dtype).eps * np.sqrt(len(steps))
    all_evaluations = 0
    for row in range(len(problems.gates)):
        gates = problems.gates[row]
        cnots = problems.cnots[row]
        environments = results.environments[row]
        loss = np.inf  # of the accepted gates, as contracted
        smooth_loss = np.inf  # the same, as the sum of its changes
        stored = np.int64(0)  # not a literal, for which numba would compile the callees once more
        evaluations = 0
        iterations = -1  # the first trial is the given gates, which is accepted but is no progress
        failures = 0
        copy(gates, trial_gates)
        while True:
            # Evaluate the trial. Its loss starts with the correction for the gates' norms.
            trial_loss = fill_matrices(trial_gates, cnots, matrices)
            if len(steps) > 0:
                forward(steps, problems.numbers[row], matrices, problems.starts[row], workspace)
                end = problems.ends[row]
                backward(steps, problems.numbers[row], matrices, end, workspace, trial_environments)
            else:  # a single brick, whose environment is given
                store(trial_environments, 0, load(problems.starts, row))
            trial_loss += normalised_loss(matrices, workspace.scales, trial_environments)
            evaluations += 1

            fill_slopes(trial_gates, cnots, matrices, trial_environments, new_slope)
            change = trial_loss - loss
            if abs(change) < blur:
                change = (inner(displacement, slope) + inner(displacement, new_slope)) / 2

            if change < 0 or iterations < 0:
                # Accept it.
                copy(trial_gates, gates)
                copy(trial_environments, environments)
                if iterations >= 0:
                    stored = remember(slope, new_slope, displacement, memory, stored)
                    recent_losses[iterations % _RECENT] = smooth_loss
                    smooth_loss += change
                else:
                    smooth_loss = trial_loss
                loss = trial_loss
                slope, new_slope = new_slope, slope
                iterations += 1
                failures = 0

                if evaluations >= limits.evaluations:
                    break
                if _is_too_slow(
                    smooth_loss, recent_losses, iterations, problems.goals[row], limits
                ):
                    break

                # Propose the next.
                if iterations % _REFRESH == 0:
                    fill_inverse_metrics(
                        gates, cnots, matrices, environments, scratch.generators, inverse_metrics
                    )
                fill_displacement(slope, inverse_metrics, memory, stored, displacement)
            else:
                failures += 1
                if failures == _MOST_FAILURES:
                    break
                promised_gain = -inner(displacement, slope)  # to first order
                if promised_gain < limits.least_gain:
                    break
                combine(_SHORTENING, displacement, 0.0, displacement)
            fill_turned(gates, cnots, displacement, trial_gates)
        results.losses[row] = loss
        all_evaluations += evaluations
    return all_evaluations


class _Notice(event.Listener):
    """Tells the user why the first fit takes so long. A kernel that is cached sends no event."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is _descend:
            logging.getLogger("pl_mpsprep").warning(
                "pl_mpsprep is compiling its kernels for this kind of state. That takes about 20 "
                "seconds, and the result is cached."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def _run(
    steps: Array, problems: _Problems, limits: Limits, workspace: Workspace
) -> tuple[Array, Array, int]:
    """Give the kernel its memory and run it. Return the losses, environments and evaluations."""
    gates = problems.gates
    rows, bricks, _ = gates.shape
    results = _Results(np.empty(rows), np.empty_like(gates))
    scratch, memory = _allocated(bricks, gates.dtype)
    evaluations = _descend(steps, problems, results, limits, workspace, scratch, memory)
    return results.losses, results.environments, evaluations


def descend(
    steps: Array, numbers: Array, ends: Any, gates: Array, cnots: Array, limits: Any, goals: Array
) -> tuple[Array, Array, int]:
    """Improve the gates in place, each row on its own.

    Args:
        steps: those of a span. If there are none, each row has one brick, and the first of the
            `ends` is its environment.
        numbers: (row, entry), the packed sites.
        ends: the vectors (row, entry) before the first step and after the last.
        gates: (row, brick, 16).
        cnots: (row, brick).
        limits: the three numbers of `Limits`.
        goals: (row,), a loss to beat, or infinity. A descent gives up once that is out of reach.

    Returns:
        The losses (row,), the environments (row, brick, 16) divided by the overlap, and the
        evaluations that all the rows made together.
    """
    start, end = ends
    problems = _Problems(numbers, start, end, gates, cnots, goals)
    # As floats, or numba would compile the kernel again for each mix of types.
    float_limits = Limits._make(float(limit) for limit in limits)
    return _run(steps, problems, float_limits, Workspace.for_steps(steps, gates.dtype))


def _normalised(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + _TINY)


def carried(steps: Array, numbers: Array, ends: Any, gates: Array, cnots: Array) -> list[Array]:
    """Return the start carried forwards through the steps, and the end carried back, normalised.

    The arguments are as for `descend`, but all the rows share `cnots`, of the axes (brick,).
    """
    start, end = ends
    workspace = Workspace.for_steps(steps, gates.dtype)
    carried_start = np.empty_like(end)
    carried_end = np.empty_like(start)
    for row in range(len(gates)):
        # One evaluation turns no gate, and leaves both vectors in the workspace.
        one = slice(row, row + 1)
        problem = _Problems(
            numbers[one], start[one], end[one], gates[one], cnots[None], goals=np.zeros(1)
        )
        _run(steps, problem, _ONE_EVALUATION, workspace)
        carried_start[row] = workspace.tape[-end.shape[1] :]
        carried_end[row] = workspace.pulled_to_start()[: start.shape[1]]
    return [_normalised(carried_start), _normalised(carried_end)]


@compiled
def _fill_matrices(gates: Array, cnots: Array, out: Array) -> None:
    """Let Python call `fill_matrices`, which only kernels can."""
    fill_matrices(gates, cnots, out)


def matrices_of(gates: Array, cnots: Array) -> Array:
    """Return the matrices (brick, 4, 4) of one target's gates (brick, 16)."""
    matrices = np.empty_like(gates)
    _fill_matrices(gates, cnots, matrices)
    return matrices.reshape(-1, 4, 4)
