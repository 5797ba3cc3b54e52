"""The state after a user's circuit, with a bound on what a cap on the bond has lost.

    gates.py      a gate with its controls, as a matrix or as a chain of operators
    schedule.py   the gates fused, and sorted into sweeps along the chain
    sweeping.py   the chain under those sweeps, with its cuts and their error

`evolution.after_gates` does less for the search: it swaps distant wires together, and its cuts are
not measured.
"""
