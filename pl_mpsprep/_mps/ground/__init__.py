"""The ground state of a qubit Hamiltonian: by SciPy in a small space, and else by TeNPy's DMRG."""
