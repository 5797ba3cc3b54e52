"""The public `MPS`. It checks its arguments and keeps the labels, and `_mps` does the numerics.

It lies above `_reading`, so its methods may take a user's circuits and observables.

mps        the class, and the ways to its tensors
solving    a Hamiltonian's state and a circuit's, from the readers to the numerics
labels     which wire each site is
"""
