"""Exact, shallow and trainable preparation of matrix product states in PennyLane.

The method is that of Murota, Sauvage, Ballarin, Matos and Rinaldi, "Exact log-depth preparation of
highly entangled matrix product states".

The examples take `import pl_mpsprep as mp` for granted, and likewise `np`, `qml` and `torch`.
"""

import pkgutil as _pkgutil
import sys as _sys
from types import ModuleType as _Module

from pl_mpsprep import data, plot, qchem, qpd, states
from pl_mpsprep._circuit.budget import Noise
from pl_mpsprep._interface.ansatz import MPSAnsatz
from pl_mpsprep._interface.embedding import MPSEmbedding
from pl_mpsprep._interface.lowering import lower
from pl_mpsprep._interface.oaai import OAAI
from pl_mpsprep._interface.plan import Plan, frontier, plan
from pl_mpsprep._interface.template import MPSStatePrep
from pl_mpsprep._mps.value import MPS
from pl_mpsprep._training.layer import MPSLayer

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
]

_MOVED: dict[str, str] = {
    "_interface.loading:Loading": "_interface.embedding:Loading",
    "qpd._layer:QPDLayer": "qpd._expval:QPDLayer",
}
"""For each private name that a release's pickles hold and that has moved, where it is now.

A row reads "_old.module:OldName": "_new.module:NewName".
"""


def _keep_old_names(moved: dict[str, str]) -> None:
    """Put each object where pickle looks for it, in an empty module if the old one is gone."""
    for old, new in moved.items():
        path, name = f"{__name__}.{old}".split(":")
        try:
            module = _pkgutil.resolve_name(f"{path}:")
        except ModuleNotFoundError:
            module = _sys.modules[path] = _Module(path)
        setattr(module, name, _pkgutil.resolve_name(f"{__name__}.{new}"))


_keep_old_names(_MOVED)
