"""The loops that numba compiles: one overlap with its derivatives, and a descent on that.

    descent        the entry points: L-BFGS on the angles of some bricks
    lbfgs          its memory, and the displacement that it proposes
    contraction    the overlap, forwards and backwards along a list of steps
    steps          one such step
    geometry       a brick's matrix, and the slopes and the metric of its angles
    packs          sixteen numbers as one value, which all of these compute with

numba is slow to load, so this package is imported only when a fit is first needed.
"""
