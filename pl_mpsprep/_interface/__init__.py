"""Show a circuit to the outside.

    plan          `Plan`, and the functions that make one
    storage       a plan as a file
    exports       a plan as OpenQASM, or for Qiskit
    operators     a circuit's steps as PennyLane's operators
    lowering      the transform that takes those to real gates and measurements
    internals     workarounds that lean on PennyLane's insides

Each public operator has a file: `template` (MPSStatePrep), `embedding`, `ansatz` and `oaai`.
"""
