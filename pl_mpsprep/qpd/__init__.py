"""Unbiased expectation values from the quasi-probabilistic decomposition of each correction.

`expval` is `sample`, `run` and `combine` in turn. `OPERATIONS` holds the matrices of the 16
one-qubit operations, `channel` their gates, and `decompose` writes a correction in terms of them.
"""

# The files, in the order of an estimate. (The docstring above is public, so the map is here.)
#
# _expval, _layer        all three steps in one call, and as a torch module
#
# _sampling              step 1, which hands the others a `Draw` (_draw)
#   _choosing              chooses the isometry and the blocks, by _depths and within _widths
#   _window                or the part of an open chain that is prepared exactly instead
#   _scheme_search         finds the gauge of some blocks, which makes them a `Scheme` (_scheme)
#   _isometries, _bell     a block as a circuit, and the correction that is left to sample
#   _basis, _mixture       the 16 operations, and a correction as a signed mixture of them
#   _terms                 chooses terms: one product of operations for each block
#   _pairs                 what each term makes of the pairs
#   _blocks                the blocks as torch tensors
#   _live_chain, _slopes   if the tensors train: the blocks as functions of them, and their changes
#   _live_tree             and a tree that carries those changes
#   _shot_count            about how many shots a precision would take
#
# _running               step 2, by one of two methods
#   _contraction           all terms at once, from one run of each light cone
#   _executing             or every circuit, on a device; for that:
#     _grouping              chooses one experiment, or one for each group of Pauli words
#     _building              builds an experiment's circuits
#     _preparations          their part before the user's gates, from _wiring and _probes
#     _weighting             takes the circuits' readings to the terms' values
#
# _combining             step 3
#   _statistics            the weighted sum, and the errors of its value and its gradient
#   _ranges                the sizes of observables, against which those errors are judged

from pl_mpsprep.qpd._basis import OPERATIONS, channel, decompose
from pl_mpsprep.qpd._combining import Estimate, combine
from pl_mpsprep.qpd._expval import expval
from pl_mpsprep.qpd._layer import QPDLayer
from pl_mpsprep.qpd._running import Results, run
from pl_mpsprep.qpd._sampling import Samples, sample

__all__ = [
    "OPERATIONS",
    "Estimate",
    "QPDLayer",
    "Results",
    "Samples",
    "channel",
    "combine",
    "decompose",
    "expval",
    "run",
    "sample",
]
