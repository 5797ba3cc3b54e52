"""Circuits of two-qubit bricks, fitted to a whole state by contraction.

    search       which attempts are made, within a fixed amount of work
    attempt      one of them: grow a circuit until it is good enough, then cut it back
    growth, residue, pruning, depth    the moves that add and remove CNOTs
    refit        new angles for a given layout
    fitter       runs the kernels on `bricks`, `targets` and their `network`, and counts the work
    descent, contraction, geometry     the kernels, which numba compiles from `packs`

numba is slow to load, so this package is imported only when a fit is first needed. Its cache looks
at a kernel's own file alone: after editing another that it calls, delete the `__pycache__` here.
"""
