"""Isometries, dampings and reflections as CNOTs and one-qubit rotations.

`isometry` takes a `target`, has it solved by `fitted` or `analytic`, and checks the result. Those
two and `reflection` write a `Draft`, which `gates` finishes into the `Gates` that all else reads.
"""
