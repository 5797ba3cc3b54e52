"""A user's PennyLane operators as numbers. Nothing here knows an `MPS` or a `Plan`.

circuits       the one way in: resolves wrappers and templates, and refuses what is no gate
matrices       the matrix of each innermost operator, and the angles that carry its derivative
derivatives    the same matrices under torch, and the Pauli words along which they can move
gates          the form that results, and its way back to operators
fixed          a whole circuit of any library's, with fixed matrices and its global phase
  tapes, qiskit_circuits, refusals    its reader for each library, and their errors
narrow         the same in gates on one or two wires, for a guess
observables    what is measured, as sums of Pauli words
words          the same for `MPS.expval`: any library's operators, on the sites of one state
fermions       a fermionic operator on a state's wires, with the strings of that state
"""
