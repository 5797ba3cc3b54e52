"""Circuits of two-qubit bricks, fitted to a whole state by contraction.

    bricks    the circuit: which wires each brick joins, its CNOTs and its matrices
    network   its overlap with the target, as a program of small matrix products
    kernels   that program, its gradient and L-BFGS, compiled by numba
    residue   the layer that a circuit most lacks
    moves     fitting every angle, and adding or removing a layer
    trading   adding and removing single CNOTs, at the price that `market` sets
    lineage   one start, and its next step
    outlook   which lineages deserve more work
    search    the race between them, within a bounded amount of work

Only `search` and its `Problem` are used from outside. They are imported when a budget first needs
them, since numba is slow to load.
"""
