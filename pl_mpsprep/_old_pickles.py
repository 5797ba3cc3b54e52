"""All that it takes to open the pickles of earlier releases. Importing this module sets it up.

The releases up to 0.4 pickled private classes by their modules' names. `_OLD_NAMES` lists those,
and is complete for good, since later pickles hold only the stored names of `_pickling`. The
functions below take the attributes of format 0 to format 1. Format 0 covers four releases, so they
tell a release by the attributes that it had.
"""

import importlib
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import torch
from pennylane.operation import Operator

from pl_mpsprep._circuit.description import Herald
from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._linalg import Array
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._pickling import STORED, UPGRADES, Attributes, Upgrade, stored_as
from pl_mpsprep._planning.options import Options
from pl_mpsprep._reading.circuits import matrix_circuit
from pl_mpsprep._reading.gates import device_operators
from pl_mpsprep._reading.observables import measurement_of
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep._training.preparation import Preparation
from pl_mpsprep.qpd._experiment import Experiment, ShotErrors

_OLD_NAMES = {
    "_circuit.branch": "Unitary, Move as Unitary",
    "_circuit.budget": "Noise",
    "_circuit.compiler": "Compiler",
    "_circuit.description": "Amplified, Branch, Circuit, Damping, Fixed, Herald, Isometry, Odds, "
    "Reflection, Routine, Step, Tangent",
    "_circuit.odds": "Odds",
    "_circuit.resources": "Resources",
    "_constructions.block": "Block",
    "_interface.ansatz": "MPSAnsatz",
    "_interface.embedding": "Embedding, Loading, MPSEmbedding, _ForSimulators as BatchStep",
    "_interface.leaves": "ControllablePiece, HeraldMeasurement, Piece, Projection, StandIn",
    "_interface.loading": "Loading",
    "_interface.oaai": "OAAI",
    "_interface.operators": "ControllablePiece, HeraldMeasurement, Part, Piece, Projection, "
    "StageOperator, StandIn",
    "_interface.plan": "Plan, remembered as PlanOfRequest, restored as PlanOfFile",
    "_interface.stages": "Part, Stage as StageOperator, StageOperator",
    "_interface.template": "MPSStatePrep, Request",
    "_mps.chain": "Bond, Chain",
    "_mps.tensors": "Tensors",
    "_mps.value": "MPS",
    "_planning.blocks.layout": "Layout as Partition",
    "_planning.blocks.partition": "Partition",
    "_planning.options": "Options",
    "_synthesis.gates": "Gate, Gates",
    "_synthesis.target": "Register, Shape, Style",
    "_training.cones": "Cone, Summand, Term as Summand",
    "_training.execution": "Outcome as OldRecord",
    "_training.gates": "Gates as OldGates, MatrixCircuit, MatrixGate, Turn",
    "_training.layer": "MPSLayer",
    "_training.module": "_check_format as OldHook",
    "_training.observables": "Marginal, Readout, Summand",
    "_training.preparation": "Preparation, check_layout as OldHook",
    "_training.windows": "Strand",
    "paper": "CostModel, Optimum",
    "qpd._blocks": "Blocks",
    "qpd._circuits": "Circuits",
    "qpd._combining": "Estimate",
    "qpd._draw": "Corrections, Draw",
    "qpd._experiment": "Experiment, ShotNoise",
    "qpd._expval": "QPDLayer",
    "qpd._isometries": "Bell, Live, Realised",
    "qpd._layer": "QPDLayer",
    "qpd._mixture": "Mixture, Table",
    "qpd._pairs": "SampledPairs, Surroundings",
    "qpd._running": "Results, Measured as OldNoise, ShotNoise as OldNoise",
    "qpd._sampling": "Samples",
    "qpd._scheme": "Mixture, Scheme, Table",
    "qpd._terms": "Chosen",
}
"""For each module, the names that pickles hold, with the stored name where that is another."""


def old_names() -> list[tuple[str, str, str]]:
    """Return each old module and name, with its stored name."""
    found = []
    for module, entries in _OLD_NAMES.items():
        for entry in entries.split(", "):
            name, _, stored_name = entry.partition(" as ")
            found.append((f"pl_mpsprep.{module}", name, stored_name or name))
    return found


def _keep_old_names() -> None:
    """Put each object where pickle looks for it, in an empty module if the old one is gone."""
    for path in {path for path, _, _ in old_names()}:
        try:
            importlib.import_module(path)  # which also gives its classes their stored names
        except ModuleNotFoundError:
            sys.modules[path] = ModuleType(path)
    for path, name, stored_name in old_names():
        vars(sys.modules[path]).setdefault(name, STORED[stored_name])


# Classes and functions that are gone. Pickle calls a named tuple's `__new__` with its fields.


@stored_as("OldNoise")
class _OldNoise:
    """Opens the variances of shots, (circuit, observable, …), as one row of deviations."""

    def __new__(cls, experiment: Experiment, variances: Array, *_: object) -> Any:
        deviations = np.sqrt(np.atleast_3d(variances)[:, :, 0])
        with_the_norm = np.pad(deviations, [(0, 0), (0, 1)])
        return ShotErrors(experiment, torch.tensor(with_the_norm)[:, None, None])


@stored_as("OldGates")
class _OldGates:
    """Opens a user's operators as their matrices."""

    def __new__(cls, operators: Sequence[Operator], *_: object) -> Any:
        return matrix_circuit(operators)


@stored_as("OldRecord")
class _OldRecord:
    """Opens a record that nothing reads."""

    def __new__(cls, *_: object) -> Any:
        return None


@stored_as("OldHook")
def _old_hook(*_: object) -> None:
    """Stand for a layer's check of a state_dict, which is a method now."""


# Attributes that have changed.


def _upgrades(*names: str) -> Callable[[Upgrade], Upgrade]:
    def register(upgrade: Upgrade) -> Upgrade:
        for name in names:
            UPGRADES[name, 0] = upgrade
        return upgrade

    return register


@_upgrades("Options")
def _options(old: Attributes) -> Attributes:
    return vars(Options.of_keywords(old))


@_upgrades("Compiler")
def _compiler(old: Attributes) -> Attributes:
    if "style" not in old:  # 0.1 had no connectivity
        old["style"] = old.pop("_synthesis", "auto"), "all"
    synthesis, connectivity = old["style"]
    return {**old, "style": Style(synthesis, Connectivity.of(connectivity))}


@_upgrades("Piece", "Projection", "StandIn")
def _named_unitary(old: Attributes) -> Attributes:
    arguments = old.pop("_arguments", ())  # the name in 0.1
    return {"arguments": arguments, **old}


@_upgrades("Part")
def _part(old: Attributes) -> Attributes:
    if "moves" in old:
        old["unitaries"] = old.pop("moves")
    if isinstance(old["step"].operation, Herald) and "unitaries" not in old:
        raise ValueError(
            "A herald that version 0.1 pickled cannot be opened. Decompose its template again."
        )
    return old


@_upgrades("QPDLayer")
def _without_hooks(old: Attributes) -> Attributes:
    """Drop our own hooks, and keep the user's. Torch wraps each, and one of ours is a partial."""
    hooks = old["_load_state_dict_pre_hooks"]
    for key, wrapped in list(hooks.items()):
        if getattr(wrapped.hook, "func", wrapped.hook) is _old_hook:
            del hooks[key]
    return old


@_upgrades("MPSLayer")
def _layer(old: Attributes) -> Attributes:
    if "_preparation" not in old:  # 0.1 and 0.2
        old["_preparation"] = Preparation(old.pop("_options"), old.pop("_plan", None))
    return {"_readouts": {}, "_executor": None, **_without_hooks(old)}


@_upgrades("Scheme")
def _scheme(old: Attributes) -> Attributes:
    if "layout" in old:
        old["partition"] = old.pop("layout")
    return old


@_upgrades("Draw")
def _draw(old: Attributes) -> Attributes:
    if "gates" in old:  # 0.2 ran on numbered wires
        old["circuit"] = old.pop("gates")
        old["wires"] = range(old["state"].num_wires)
        old["labels"] = {wire: wire for wire in old["labels"]}
    if "operators" in old:
        return old
    # Only matrices and Pauli words were kept, and not the user's own operators.
    labels = old["labels"]
    with unrecorded():
        old["operators"] = device_operators(old["circuit"].gates, labels)
    old["measurements"] = [
        measurement_of(observable.map_wires(labels) + constant, old["wires"][0])
        for observable, constant in zip(old["observables"], old["constants"])
    ]
    # No pickle holds the graph that joined the angles to the user's parameters.
    old["circuit"] = old["circuit"].fixed()
    return old


@_upgrades("Experiment")
def _experiment(old: Attributes) -> Attributes:
    if "_is_whole" in old:
        return old
    # Of the experiments from before 0.4, only the whole one runs again.
    old.pop("_template", None)
    every_gate = set(range(len(old["_draw"].circuit.gates)))
    return {**old, "_is_whole": True, "_cone": old["_cone"]._replace(gates=every_gate)}


@_upgrades("Results")
def _results(old: Attributes) -> Attributes:
    if "_measured" in old:  # 0.2 did not record its method
        old["_noise"] = old.pop("_measured")
        old["method"] = None
    return old


_keep_old_names()
