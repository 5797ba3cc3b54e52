"""The main job: a DMRG ground state becomes an exact, shallow circuit."""

from pathlib import Path

import pennylane as qml

import pl_mpsprep as mp
from demos import peers
from demos.common import OUTPUT, command_line
from demos.models import ground_state, ising


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Prepare Ising ground states: a short one on lightning.qubit, and a long one as gates."""
    short, long = (8, 48) if small else (16, 400)
    chain = ising(short, 1.5)
    dmrg_energy, state = ground_state(chain, bond=8)

    @qml.qnode(qml.device("lightning.qubit", wires=short))
    def energy() -> qml.measurements.ExpectationMP:
        mp.MPSStatePrep(state, wires=range(short))
        return qml.expval(chain.observable())

    circuit_energy = float(energy())
    print(f"Ising chain of {short} sites at field 1.5, bond dimension 8")
    print(f"  DMRG energy          {dmrg_energy:.12f}")
    print(f"  circuit energy       {circuit_energy:.12f}  (lightning.qubit)\n")

    mps = mp.MPS.from_quimb(ground_state(ising(long, 1.5), bond=2)[1])
    plan = mp.plan(mps)
    resources, fidelity = plan.resources(), plan.verify()
    _, peer_depth = peers.cnots(peers.lowered(peers.mps_prep(peers.right_canonical(mps.tensors))))
    print(plan)
    print(f"Compiled, with {resources.heralds} heralds and {resources.cnot_count:,} CNOTs")
    print(f"  verified fidelity    {fidelity:.12f}")
    print(f"  success probability  {plan.success_probability:.4f}")
    print(f"  CNOT depth           {resources.cnot_depth}")
    print(f"  with retries         {resources.expected_depth:.1f}")
    print(f"  qml.MPSPrep's depth  {peer_depth:,}")
    return {
        "energy error": abs(circuit_energy - dmrg_energy),
        "fidelity": fidelity,
        "heralds": resources.heralds,
        "depth ratio": resources.expected_depth / peer_depth,
    }


if __name__ == "__main__":
    command_line(main)
