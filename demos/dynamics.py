"""Two jobs on the Heisenberg chain Σ S·S, as circuits and as the states that they aim at.

A *quench* lets the Néel state 0101… evolve. A *scattering sequence* turns the middle spin of the
ground state and then takes Trotter steps, as for a measurement of the dynamical structure factor.
"""

import warnings

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.linalg import expm

import pl_mpsprep as mp
from demos import models

SCATTERING_STEP = 0.6
"""The time of one step of the scattering sequence."""

_FINE_STEP = 0.1  # of the Trotter steps that stand for a quench's true evolution
_QUENCH_BOND = 64
_GROUND_BOND = 32
_SCATTERING_BOND = 128
_EXCHANGE = qml.matrix(models.heisenberg(2).observable(), wire_order=[0, 1])


def neel(sites: int) -> list[Operator]:
    """Return the flips that make 0101…."""
    return [qml.X(site) for site in range(1, sites, 2)]


def trotter(sites: int, time: float, steps: int) -> list[Operator]:
    """Return second-order Trotter steps, as 2 · steps + 1 layers of one `QubitUnitary` a bond.

    The layers take the even bonds and the odd ones in turn. The first and the last have half a
    step. Each gate takes three CNOTs.
    """
    step = time / steps
    durations = [step / 2, *[step] * (2 * steps - 1), step / 2]
    gates = []
    for layer, duration in enumerate(durations):
        matrix = expm(-1j * duration * _EXCHANGE)
        for site in range(layer % 2, sites - 1, 2):
            gates.append(qml.QubitUnitary(matrix, [site, site + 1]))
    return gates


def quench_circuit(sites: int, time: float, steps: int) -> list[Operator]:
    """Return the Néel state and some Trotter steps."""
    return neel(sites) + trotter(sites, time, steps)


def quench_state(sites: int, time: float) -> mp.MPS:
    """Return the state of a quench, by steps so short that their error hardly counts."""
    circuit = quench_circuit(sites, time, round(time / _FINE_STEP))
    return mp.MPS.from_circuit(circuit, max_bond=_QUENCH_BOND)


def scattering_step(sites: int) -> list[Operator]:
    """Return the gates that lead from one state of the scattering sequence to the next."""
    return trotter(sites, SCATTERING_STEP, 1)


def ground_state(sites: int) -> mp.MPS:
    """Return the ground state of an even number of sites, at a bond of 32 or less."""
    hamiltonian = models.heisenberg(sites).observable()
    magnetisation = qml.sum(*map(qml.Z, range(sites)))
    with warnings.catch_warnings(action="ignore"):  # that the bond limits the energy
        return mp.MPS.ground_state(
            hamiltonian, max_bond=_GROUND_BOND, start="01" * (sites // 2), conserve=[magnetisation]
        )


def scattering_states(sites: int, steps: int) -> list[mp.MPS]:
    """Return the ground state with its middle spin turned, and then the state after each step."""
    turn = qml.RZ(np.pi / 2, sites // 2 - 1)
    states = [mp.MPS.from_circuit([turn], start=ground_state(sites))]
    step = scattering_step(sites)
    for _ in range(steps):
        states.append(mp.MPS.from_circuit(step, start=states[-1], max_bond=_SCATTERING_BOND))
    return states
