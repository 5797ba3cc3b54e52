"""The one circuit description, and what is derived from it.

description       a tree of steps, and the odds of its heralds
compiler          its gates
rewriting         those as a person would write them, with the same CNOTs
wiring            the check of their CNOTs against the connectivity
resources         their counts, which `budget` ranks
branch            unitaries that stand in for heralds on a simulator
ansatz            a circuit without heralds as CNOTs and a row of angles
verifier          the fidelity of the gates with the target, by `tracer` or by `sweep`
tracer            steps as a network of tensors, which `network` contracts
reflection_check  the test of a reflection's gates, on which `tracer` relies
sweep             two-qubit gates contracted from the first wire to the last
cuts              which gates such a sweep takes in before the end of each wire
"""
