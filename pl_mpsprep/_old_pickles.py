"""All that it takes to open the pickles of earlier releases. Importing this module sets it up.

The releases up to 0.4 pickled private classes by their modules' names. `_OLD_NAMES` lists those,
and is complete for good, since later pickles hold only the stored names of `_pickling`. The
functions below take the attributes of format 0 to format 1. Format 0 covers four releases, so they
tell a release by the attributes that it had.

An upgrade returns the new attributes. It may also change `old`, which is a shallow copy made for
it.
"""

import importlib
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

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
from pl_mpsprep.qpd._building import WholeExperiment
from pl_mpsprep.qpd._preparations import SequentialPreparation
from pl_mpsprep.qpd._weighting import ShotErrors, Weighting
from pl_mpsprep.qpd._window import whole_window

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
    "data._states": "unflatten_image",
    "paper": "CostModel, Optimum",
    "qpd._blocks": "Blocks",
    "qpd._circuits": "Circuits",
    "qpd._combining": "Estimate",
    "qpd._draw": "Corrections, Draw",
    "qpd._experiment": "Experiment, ShotNoise as OldShotErrors",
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
"""For each module, the names that pickles hold. "A as B" says that A's stored name is B."""


class OldName(NamedTuple):
    """Where an old pickle looks for a class or a function, and the stored name of what it gets."""

    module: str
    name: str
    stored_name: str


def old_names() -> list[OldName]:
    """Return every entry of `_OLD_NAMES`, with its module's full path."""
    found = []
    for module, entries in _OLD_NAMES.items():
        for entry in entries.split(", "):
            name, _, stored_name = entry.partition(" as ")
            if not stored_name:
                stored_name = name
            found.append(OldName(f"pl_mpsprep.{module}", name, stored_name))
    return found


def _keep_old_names() -> None:
    """Put each object where pickle looks for it, in an empty module if the old one is gone.

    This changes `sys.modules`, and adds to our modules the old names that they lack.
    """
    for module in {old.module for old in old_names()}:
        try:
            importlib.import_module(module)  # which also gives its classes their stored names
        except ModuleNotFoundError:
            sys.modules[module] = ModuleType(module)
    for old in old_names():
        namespace = vars(sys.modules[old.module])
        namespace.setdefault(old.name, STORED[old.stored_name])


# Classes and functions that are gone. Pickle calls a named tuple's `__new__` with its fields.


@stored_as("OldNoise")
class _OldNoise:
    """Opens the variances of shots, (circuit, observable, …), as one row of deviations."""

    def __new__(cls, experiment: WholeExperiment, variances: Array, *_: object) -> Any:
        # Any further columns were those of gradients.
        deviations = np.sqrt(np.atleast_3d(variances)[:, :, 0])
        # Today's outputs end with the share that passed, whose deviation nothing reads.
        outputs = np.pad(deviations, [(0, 0), (0, 1)])
        return ShotErrors(experiment.weighting, torch.tensor(outputs)[:, None, None])


@stored_as("OldShotErrors")
class _OldShotErrors:
    """Opens deviations that came with their whole experiment, and keeps only its weighting."""

    def __new__(cls, experiment: WholeExperiment, deviations: torch.Tensor) -> Any:
        return ShotErrors(experiment.weighting, deviations)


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
    """Return a decorator that makes a function the upgrade from format 0 of some stored names."""

    def register(upgrade: Upgrade) -> Upgrade:
        for name in names:
            UPGRADES[name, 0] = upgrade
        return upgrade

    return register


def _without(old: Attributes, *names: str) -> Attributes:
    return {name: value for name, value in old.items() if name not in names}


@_upgrades("Options")
def _options(old: Attributes) -> Attributes:
    """Return the attributes of today's `Options`, from old ones that were a user's keywords."""
    return vars(Options.of_keywords(old))


@_upgrades("Compiler")
def _compiler(old: Attributes) -> Attributes:
    """Return an old compiler's attributes, with a `Style` that holds a `Connectivity`.

    The old style named its connectivity by a string, and 0.1 had only `_synthesis`. That entry and
    the cache `spans` are removed from `old` in place.
    """
    old.pop("spans", None)  # which is found again, as `unit_widths`
    if "style" in old:
        synthesis, connectivity = old["style"]
    else:  # 0.1 had no connectivity
        synthesis = old.pop("_synthesis", "auto")
        connectivity = "all"
    return {**old, "style": Style(synthesis, Connectivity.of(connectivity))}


@_upgrades("Piece", "Projection", "StandIn")
def _named_unitary(old: Attributes) -> Attributes:
    """Return the attributes with `arguments`. Their name in 0.1 is popped from `old` in place."""
    arguments = old.pop("_arguments", ())  # the name in 0.1
    return {"arguments": arguments, **old}


@_upgrades("Part")
def _part(old: Attributes) -> Attributes:
    """Rename a part's `moves` to `unitaries` in `old`, in place, and return it.

    A herald of 0.1 stored neither and cannot be rebuilt, so it raises ValueError.
    """
    if "moves" in old:
        old["unitaries"] = old.pop("moves")
    if isinstance(old["step"].operation, Herald) and "unitaries" not in old:
        raise ValueError(
            "A herald that version 0.1 pickled cannot be opened. Decompose its template again."
        )
    return old


@_upgrades("QPDLayer")
def _without_hooks(old: Attributes) -> Attributes:
    """Delete our own hooks for loading a state_dict from `old`, in place, and return it.

    The user's hooks stay. Torch wraps each hook, and one of ours is a partial.
    """
    hooks = old["_load_state_dict_pre_hooks"]
    for key, wrapped in list(hooks.items()):
        function = getattr(wrapped.hook, "func", wrapped.hook)
        if function is _old_hook:
            del hooks[key]
    return old


@_upgrades("MPSLayer")
def _layer(old: Attributes) -> Attributes:
    """Return an old layer's attributes without our hooks, and with what early layers lacked.

    The options and the plan of 0.1 and 0.2 are gathered in a `Preparation`. `old` is changed in
    place.
    """
    if "_preparation" not in old:  # 0.1 and 0.2
        old["_preparation"] = Preparation(old.pop("_options"), old.pop("_plan", None))
    return {"_readouts": {}, "_executor": None, **_without_hooks(old)}


@_upgrades("Scheme")
def _scheme(old: Attributes) -> Attributes:
    """Return an old scheme's attributes, with `layout` renamed to `partition`.

    `kinds` is left out: it was a cache, of what `roles` now computes. `old` is changed in place.
    """
    if "layout" in old:
        old["partition"] = old.pop("layout")
    return _without(old, "kinds")


@_upgrades("SampledPairs")
def _sampled_pairs(old: Attributes) -> Attributes:
    """Drop what was needed only to number the states."""
    return _without(old, "_places", "_numbers", "_halves")


@_upgrades("Blocks")
def _blocks(old: Attributes) -> Attributes:
    """Drop a second reference to the partition's blocks."""
    return _without(old, "_plain")


@_upgrades("Bell")
def _bell(old: Attributes) -> Attributes:
    """Give two attributes their present names in `old`, in place, and return it."""
    for before, now in [("_left", "_alpha_width"), ("_correction", "_global_phase")]:
        if before in old:
            old[now] = old.pop(before)
    return old


@_upgrades("Draw")
def _draw(old: Attributes) -> Attributes:
    """Bring an old draw's attributes up to date in `old`, in place, and return it.

    Before 0.4, a draw lacked the user's operators and measurements. They are made anew from its
    matrices and Pauli words.
    """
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


@_upgrades("Circuits")
def _sampled_preparation(old: Attributes) -> Attributes:
    """Keep what gives the gates. The upgrade of its experiment adds the `bond_states`."""
    kept = "labels", "flags", "compiler", "_pairs", "_halves", "_reference", "_isometries"
    return {name: old[name] for name in kept}


@_upgrades("Experiment")
def _experiment(old: Attributes) -> Attributes:
    """Return an old experiment's attributes, sorted into a preparation and a weighting.

    The old preparation, `old["_circuits"]`, is given its `bond_states` in place.

    Every old experiment opens as a whole one. That of a single cone was pickled only beside its
    shots' errors, which take its weighting and drop the rest. None had trainable tensors, since
    those could not be pickled.
    """
    draw = old["_draw"]
    preparation = old["_circuits"]
    if preparation is None:
        preparation = SequentialPreparation(whole_window(draw.state))
    else:
        preparation.bond_states = old["_around"].numbers[old["_firsts"]]
    every_gate = set(range(len(draw.circuit.gates)))
    return {
        "_draw": draw,
        "_cone": old["_cone"]._replace(gates=every_gate),
        "preparation": preparation,
        "weighting": Weighting.without_probes(old["which"], old["outside"], old["norms"]),
        "labels": old["labels"],
        "_position": old["_position"],
    }


@_upgrades("Results")
def _results(old: Attributes) -> Attributes:
    """Rename 0.2's `_measured` to `_noise` in `old`, in place, and return it."""
    if "_measured" in old:  # 0.2 did not record its method
        old["_noise"] = old.pop("_measured")
        old["method"] = None
    return old


_keep_old_names()
