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
    "_circuit.branch:Move": "_circuit.branch:Unitary",
    "_circuit.odds:Odds": "_circuit.description:Odds",
    "_interface.leaves:ControllablePiece": "_interface.operators:ControllablePiece",
    "_interface.leaves:HeraldMeasurement": "_interface.operators:HeraldMeasurement",
    "_interface.leaves:Piece": "_interface.operators:Piece",
    "_interface.leaves:Projection": "_interface.operators:Projection",
    "_interface.leaves:StandIn": "_interface.operators:StandIn",
    "_interface.stages:Part": "_interface.operators:Part",
    "_interface.stages:Stage": "_interface.operators:StageOperator",
    "_interface.stages:StageOperator": "_interface.operators:StageOperator",
    "_planning.blocks.layout:Layout": "_planning.blocks.partition:Partition",
    "_training.cones:Term": "_training.observables:Summand",
    "_training.gates:Gates": "qpd._experiment:_ReleasedGates",
    "qpd._running:Measured": "qpd._experiment:_ReleasedNoise",
    "_training.cones:Summand": "_training.observables:Summand",
    "_training.execution:Outcome": "qpd._experiment:_Unused",
    "qpd._layer:QPDLayer": "qpd._expval:QPDLayer",
    "qpd._mixture:Mixture": "qpd._scheme:Mixture",
    "qpd._mixture:Table": "qpd._scheme:Table",
    "qpd._running:ShotNoise": "qpd._experiment:_ReleasedNoise",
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
