"""The protocols and the isometries, each giving steps of the one circuit description.

    protocols       the whole circuit, from a `Blueprint`
    reference       the pairs on the cuts
    assembly        one block's correction and isometry
    block           a block's map, which `factor` splits into small isometries
    amplification   makes certain what would only succeed sometimes

A block keeps its left bond α on its first wires and its right bond β on its last wires, each with
the most significant bit outermost. Pairs therefore join neighbouring wires.
"""
