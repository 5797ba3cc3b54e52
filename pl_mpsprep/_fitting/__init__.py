"""Circuits of two-qubit bricks, fitted to a whole state by contraction.

    search       which attempts are made, within a counted amount of work
    families     the kinds of circuit that it grows, and the next move of each
    attempt      one successor: make a move and fit it, and then perhaps cut the circuit back
    growth, insertion    the moves that add CNOTs
    pruning      the moves that remove them
    refit        new angles for a given layout
    fitter       runs the kernels on `bricks`, `targets` and their `network`, and counts the work
    columns      one-qubit gates as their first columns, and as a layout's angles
    descent, lbfgs, contraction, steps, geometry     the kernels, which numba compiles from `packs`

numba is slow to load, so this package is imported only when a fit is first needed.
"""
