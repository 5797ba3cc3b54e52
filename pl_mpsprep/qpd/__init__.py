"""Unbiased expectation values from the quasi-probabilistic decomposition of each correction.

`expval` is `sample`, `run` and `combine` in turn. `OPERATIONS` holds the matrices of the 16
one-qubit operations, `channel` their gates, and `decompose` writes a correction in terms of them.
"""

from pl_mpsprep.qpd._basis import OPERATIONS, channel, decompose
from pl_mpsprep.qpd._combining import Estimate, combine
from pl_mpsprep.qpd._expval import QPDLayer, expval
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
