"""The main job: a DMRG ground state becomes a circuit, exact or within a budget."""

from collections.abc import Collection
from pathlib import Path

import pennylane as qml

import pl_mpsprep as mp
from demos import peers
from demos.common import OUTPUT, command_line, figure, save
from demos.models import ground_state, heisenberg

ROW = "  {:<28}{:>7,}{:>7,.0f}{:>11.6f}"
HEAD = f"  {'':<28}{'CNOTs':>7}{'depth':>7}{'fidelity':>11}"


def draw(plans: Collection[mp.Plan], output: Path, name: str) -> None:
    """Draw circuits side by side."""
    plot, panels = figure(len(plans))
    for plan, axes in zip(plans, panels):
        mp.plot.layout(plan, axes)
    save(plot, output, name)


def real_state(length: int, budget: int, output: Path) -> dict[str, float]:
    """Prepare a Heisenberg ground state in three ways, and measure each on lightning.qubit."""
    chain = heisenberg(length)
    dmrg_energy, state = ground_state(chain, bond=8)
    mps = mp.MPS.from_quimb(state)

    @qml.qnode(qml.device("lightning.qubit", wires=length))
    def energy(plan: mp.Plan) -> qml.measurements.ExpectationMP:
        mp.MPSStatePrep(plan, wires=range(length))
        return qml.expval(chain.observable())

    plans = {
        "exact": mp.plan(mps),
        f"max_cnots={budget}, by truncation": mp.plan(mps, max_cnots=budget, protocol="sequential"),
        f"max_cnots={budget}": mp.plan(mps, max_cnots=budget),
    }
    print(
        f"Heisenberg chain of {length} sites, DMRG energy {dmrg_energy:.6f}\n{HEAD}{'energy':>11}"
    )
    for name, plan in plans.items():
        counted = plan.resources()
        row = ROW.format(name, counted.cnot_count, counted.cnot_depth, plan.verify())
        print(f"{row}{energy(plan):11.6f}")
    draw(plans.values(), output, "prepare_heisenberg")
    exact, truncated, fitted = plans.values()
    return {
        "energy error": abs(float(energy(exact)) - dmrg_energy),
        "gain": (1 - truncated.fidelity) / (1 - fitted.fidelity),
    }


def random_state(length: int, output: Path) -> dict[str, float]:
    """Prepare a Haar-random chain exactly, beside qml.MPSPrep."""
    mps = mp.states.haar(length, 2, seed=0)
    plans = {f"objective={name!r}": mp.plan(mps, objective=name) for name in ("depth", "cnots")}
    print(f"\nHaar-random chain of {length} sites at bond 2; depths include retries\n{HEAD}")
    for name, plan in plans.items():
        counted = plan.resources()
        print(ROW.format(name, counted.cnot_count, counted.expected_depth, plan.verify()))
    count, depth = peers.cnots(peers.lowered(peers.mps_prep(peers.right_canonical(mps.tensors))))
    print(f"  {'qml.MPSPrep':<28}{count:7,}{depth:7,}")
    draw(plans.values(), output, "prepare_haar")
    shallow = plans["objective='depth'"]
    return {"fidelity": shallow.verify(), "depth ratio": shallow.resources().expected_depth / depth}


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Prepare a real state within a budget, and a long random one in logarithmic depth."""
    sites, budget, long = (8, 12, 48) if small else (16, 40, 100)
    return real_state(sites, budget, output) | random_state(long, output)


if __name__ == "__main__":
    command_line(main)
