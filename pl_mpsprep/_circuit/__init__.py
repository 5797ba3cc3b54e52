"""The one circuit description, and what is derived from it.

description   a tree of steps, and the odds of its heralds
compiler      its gates
resources     their counts, which `budget` ranks
verifier      their fidelity, by the contractions of `network` and `sweep`
branch        unitaries that stand in for heralds on a simulator
ansatz        a circuit without heralds as CNOTs and a row of angles
"""
