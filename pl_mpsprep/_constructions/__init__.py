"""The protocols and the isometries, each giving steps of the one circuit description.

    protocols              the whole circuit, from a `Blueprint`
    reference              the pairs on the cuts
    assembly               one block's correction and isometry, from a `Recipe`
    amplified_isometries   the isometries `seq_aa` and `ren_aa`
    block                  a block, as the map J from its two bonds to its wires
    skeleton               which small isometries make up a block, from its ranks alone
    factor                 the matrices of those isometries
    block_encoding         any matrix as steps that succeed when an ancilla reads 0
    amplification          makes certain what would only succeed sometimes

A block keeps its left bond α on its first wires and its right bond β on its last wires, each with
the most significant bit outermost. Pairs therefore join neighbouring wires.
"""
