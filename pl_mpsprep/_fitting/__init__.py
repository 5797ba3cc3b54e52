"""Circuits of two-qubit bricks, fitted to a whole state by `_kernels`.

    bricks, columns    a circuit, and its one-qubit gates
    targets            the states, and the cheaper models that stand in for them
    network            the contraction of the two, as a list of steps
    fitter             runs the kernels on those, and counts the work
    spans              runs them on a few bricks at a time
    refit              new angles for a given layout
    tuning             the numbers that were chosen by trial

A *move* makes a circuit's successor. `_search` decides which are made.

    growth, disentangling    add layers, or start many together
    insertion                adds single bricks
    mending                  shakes defects out of the angles
    pruning                  removes CNOTs
"""
