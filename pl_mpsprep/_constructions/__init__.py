"""The protocols and the isometries, each giving steps of the one circuit description.

A block keeps its left bond α on its first wires and its right bond β on its last wires, each with
the most significant bit outermost. Pairs therefore join neighbouring wires.
"""
