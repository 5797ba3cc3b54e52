"""The ground state of a qubit Hamiltonian.

    paulis.py            operators as sums of Pauli words
    symmetries.py        what a start has to keep, as given or as inferred
    charges.py           the basis states that diagonal operators allow, and the lowest of them
    diagonalisation.py   the exact solver
    dmrg.py              TeNPy's DMRG, from several starts
    solve.py             the choice among these, and the checks of the result

A sector is a list of conditions. Each is an operator less its eigenvalue on the start, so the
states of the sector are those that every condition sends to zero.
"""
