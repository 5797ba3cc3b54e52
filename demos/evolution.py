"""Shorten the circuits of a quench and of a scattering sequence, beside plain Trotter steps."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

import pl_mpsprep as mp
from demos import dynamics
from demos.common import command_line, figure, save

_QUENCH_STEP = 0.6  # the time between two points of the picture
_QUENCH_EFFORT = 0.25  # which is plenty, since a refit of Trotter steps is most of the gain
_BOND = 128  # of the states that plain Trotter steps make
_PLAIN_STEPS = 1, 2, 3  # that are tried after the ground state


class Job(NamedTuple):
    """A chain's length, the steps of its evolution, and the CNOT depth that circuits may have."""

    sites: int
    steps: int
    depth: int


class Curves(NamedTuple):
    """The fidelities at some times."""

    times: list[float]
    plain: list[float]
    ours: list[float]


def trotter_depth(steps: int) -> int:
    """Return the CNOT depth of second-order Trotter steps."""
    return 3 * (2 * steps + 1)


def quench(job: Job) -> Curves:
    """Plan the state at each time, with as many Trotter steps as the depth allows for a guess."""
    steps = (job.depth // 3 - 1) // 2
    curves = Curves([], [], [])
    for time in _QUENCH_STEP * np.arange(1, job.steps + 1):
        state = dynamics.quench_state(job.sites, time)
        circuit = dynamics.quench_circuit(job.sites, time, steps)
        plan = mp.plan(
            state, guess=circuit, max_depth=job.depth, connectivity="line", effort=_QUENCH_EFFORT
        )
        curves.times.append(time)
        curves.plain.append(state.fidelity(mp.MPS.from_circuit(circuit, max_bond=_BOND)))
        curves.ours.append(plan.fidelity)
    return curves


def planned_in_turn(states: list[mp.MPS], job: Job) -> list[mp.Plan]:
    """Plan each state from the plan before it, with and without the step's gates."""
    step = dynamics.scattering_step(job.sites)
    plans = [mp.plan(states[0], max_depth=job.depth, connectivity="line")]
    for state in states[1:]:
        last = plans[-1]
        stepped = [mp.MPSStatePrep(last, range(job.sites)), *step]
        plan = mp.plan(state, guess=[last, stepped], max_depth=job.depth, connectivity="line")
        plans.append(plan)
    return plans


def after_plain_steps(states: list[mp.MPS], job: Job, steps: int) -> list[float]:
    """Return the fidelities of some Trotter steps, after a plan of the depth that they leave."""
    first = mp.plan(states[0], max_depth=job.depth - trotter_depth(steps), connectivity="line")
    start = mp.MPS.from_circuit(mp.MPSStatePrep(first, range(job.sites)), max_bond=_BOND)
    fidelities = []
    for number, state in enumerate(states[1:], 1):
        gates = dynamics.trotter(job.sites, number * dynamics.SCATTERING_STEP, steps)
        evolved = mp.MPS.from_circuit(gates, start=start, max_bond=_BOND)
        fidelities.append(state.fidelity(evolved))
    return fidelities


def scattering(job: Job) -> Curves:
    """Follow the sequence. Plain Trotter steps get the best of several shares of the depth."""
    states = dynamics.scattering_states(job.sites, job.steps)
    plans = planned_in_turn(states, job)
    affordable = [steps for steps in _PLAIN_STEPS if trotter_depth(steps) < job.depth]
    plain = np.max([after_plain_steps(states, job, steps) for steps in affordable], axis=0)
    times = dynamics.SCATTERING_STEP * np.arange(1, job.steps + 1)
    return Curves(times.tolist(), plain.tolist(), [plan.fidelity for plan in plans[1:]])


def draw(axes: Axes, name: str, job: Job, curves: Curves) -> None:
    """Plot and print one job."""
    title = f"{name}: {job.sites} sites, CNOT depth {job.depth}"
    axes.plot(curves.times, curves.ours, "o-", label="plan with a guess")
    axes.plot(curves.times, curves.plain, "s--", label="plain Trotter steps")
    axes.set(title=title, xlabel="time", ylabel="fidelity", xlim=(0, None), ylim=(0, 1.03))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    print(title)
    for time, plain, ours in zip(*curves):
        print(f"  time {time:.1f}: Trotter steps {plain:.4f}, plan {ours:.4f}")


def main(output: Path, small: bool = False) -> dict[str, Curves]:
    """Plot fidelity against time, for plain Trotter steps and for plans of the same depth."""
    quench_job = Job(8, 2, 9) if small else Job(50, 7, 21)
    scattering_job = Job(6, 2, 13) if small else Job(30, 10, 43)
    results = {"scattering": scattering(scattering_job), "quench": quench(quench_job)}
    picture, (left, right) = figure(2)
    draw(left, "Quench", quench_job, results["quench"])
    draw(right, "Scattering", scattering_job, results["scattering"])
    save(picture, output, "evolution")
    return results


if __name__ == "__main__":
    command_line(main)
