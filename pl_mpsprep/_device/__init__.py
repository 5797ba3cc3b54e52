"""A device: its qubits, the edges that take a CNOT, and their error rates.

graph    the qubits and edges, read from a user's graph
noise    the public `Noise`, with one rate for all CNOTs or one for each edge
paths    the search for a path of qubits that suits some CNOTs
"""
