"""Circuits of two-qubit bricks, fitted to a whole state by contraction.

    bricks    the circuit: which wires each brick joins, its CNOTs and its matrices
    network   its overlap with the target, as a program of small matrix products
    kernels   that program, its gradient and L-BFGS, compiled by numba
    moves     fitting every angle, and adding or removing a layer
    trading   adding and removing single CNOTs, at the price that `market` sets
    search    which moves to make for a goal, within a bounded amount of work

Only `search` is used from outside. It is imported when a budget first needs it, since numba is slow
to load.
"""
