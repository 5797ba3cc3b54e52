"""Isometries, dampings and reflections as CNOTs and one-qubit rotations.

target         what an isometry's gates have to do
isometry       chooses a method for a target, and checks the result; also dampings
numerical      one method: try patterns of CNOTs, and solve for the one-qubit gates between them
cnot_patterns  those patterns
tables         a pattern's matrix and its Jacobian, by index tables
analytic       the other method: split a matrix by recursion into small unitaries
cartan         a unitary on two wires, in closed form
fusion         a state's circuit of small matrices, in as few CNOTs as those need
clifford       Clifford gates around given CNOTs, for an isometry that allows them
tidying        gates without the rotations that do nothing
reflection     a phase on |0…0> alone
gates          the `Draft` that the methods write, and the finished `Gates` that all else reads
"""
