"""Show a circuit to the outside.

    plan          `Plan`, and the functions that make and remember one
    planning      the public `plan` and `frontier`
    guesses       their option `guess`, as gates on a state's wires
    likeness      their option `like`, where it has a state's labels in another order
    summary       the table that `print(plan)` shows
    storage       a plan's file: its layout, its checks, and writing it safely
    serialising   the objects of a plan as the JSON and the arrays of that file, and back
    exports       a plan as OpenQASM, or for Qiskit; it chooses among these writers:
      exported_gates   the gates' names, and one pass that measures each herald
      qasm             those gates as OpenQASM 2 or 3
      qasm_loops       OpenQASM 3 with loops that retry
      qiskit_export    Qiskit's circuit
    lowering      the transform that takes our operators to real gates and measurements

Each public operator has a file: `template` (MPSStatePrep), `embedding`, `ansatz` and `oaai`. What
they decompose into is in `_operators`.
"""
