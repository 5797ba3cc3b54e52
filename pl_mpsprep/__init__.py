"""Exact, shallow and trainable preparation of matrix product states in PennyLane.

The method is that of Murota, Sauvage, Ballarin, Matos and Rinaldi, "Exact log-depth preparation of
highly entangled matrix product states".

The examples take `import pl_mpsprep as mp` for granted, and likewise `np`, `qml` and `torch`.
"""

from pl_mpsprep import _old_pickles, data, plot, qchem, qpd, states  # noqa: F401
from pl_mpsprep._device.noise import Noise
from pl_mpsprep._interface.ansatz import MPSAnsatz
from pl_mpsprep._interface.embedding import MPSEmbedding
from pl_mpsprep._interface.lowering import lower
from pl_mpsprep._interface.oaai import OAAI
from pl_mpsprep._interface.plan import Plan
from pl_mpsprep._interface.planning import frontier, plan
from pl_mpsprep._interface.template import MPSStatePrep
from pl_mpsprep._state.mps import MPS
from pl_mpsprep._training.layer import MPSLayer
from pl_mpsprep._version import __version__ as __version__
from pl_mpsprep._warm.start import warm_start

__all__ = [
    "MPS",
    "OAAI",
    "MPSAnsatz",
    "MPSEmbedding",
    "MPSLayer",
    "MPSStatePrep",
    "Noise",
    "Plan",
    "data",
    "frontier",
    "lower",
    "plan",
    "plot",
    "qchem",
    "qpd",
    "states",
    "warm_start",
]
