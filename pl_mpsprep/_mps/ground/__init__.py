"""The ground state of a qubit Hamiltonian.

    paulis.py            operators as sums of Pauli words
    foreign.py           the terms of Qiskit's and OpenFermion's operators
    matrices.py          such a sum's action on amplitudes, with a stored matrix or without
    moments.py           its mean and mean square on a chain
    charges.py           conserved counts of bits, and chains that keep them
    basis_states.py      the basis states that diagonal operators allow, and the lowest of them
    spins.py             the spin of fermions, and whether a Hamiltonian's wires are fermions
    symmetries.py        what a start has to keep, as given or as inferred
    ordering.py          an order of the sites in which the couplings are short
    diagonalisation.py   the exact solver
    starts.py            the states from which DMRG sets out
    dmrg.py              TeNPy's DMRG, from several starts
    sweeps.py            a lower energy for a chain whose bonds were cut
    checks.py            whether a result keeps its sector, and the doubts that remain
    solve.py             the choice among the solvers

A symmetry sector is a list of conditions. Each is an operator less its eigenvalue on the start, so
the states of the sector are those that every condition sends to zero.
"""
