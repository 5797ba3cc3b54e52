"""Record what a release promises: its public signatures, and files that its users may have stored.

From this checkout's root, with the release unpacked in another folder:

    PYTHONPATH=<that folder>:. python tests/released/record.py tests/released/<commit>

A release has the tests of its own day, so delete that folder's `tests` first.
"""

import inspect
import itertools
import json
import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import pennylane as qml
import torch

import pl_mpsprep as mp
from pl_mpsprep import paper

OBSERVABLES = [qml.Z(0) @ qml.X(3), qml.Y(2) + 0.5 * qml.Z(1)]
ANGLES = [0.3, -1.1]
FEATURES = torch.linspace(-1, 2, 32, dtype=torch.float64).reshape(2, 16)
WAVES = np.cos(np.outer([1.0, 1.3, 1.7], np.arange(16)))
ISING = qml.dot(
    [-1, -0.8, -0.6, 0.9, 0.5, 0.3, 0.7],
    [*(qml.Z(k) @ qml.Z(k + 1) for k in (1, 2, 3)), qml.X(1), qml.X(2), qml.X(3), qml.Z(4)],
)


def ansatz(angles):
    qml.RY(angles[0], 0)
    qml.CRX(angles[1], [2, 3])


def reuploading(inputs, angles):
    qml.RX(inputs[1], 1)
    ansatz(angles)


def tensors(bonds):
    rng = np.random.default_rng(len(bonds))
    return [rng.normal(size=(a, 2, b, 2)) @ [1, 1j] for a, b in zip(bonds, bonds[1:])]


CHAIN, RING, (CELL,) = tensors([1, 2, 3, 2, 1]), tensors([2] * 9), tensors([2, 2])


def parameters(function):
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def members(name, value):
    yield name, parameters(value) if callable(value) else None
    for cls in inspect.getmro(value) if inspect.isclass(value) else ():
        if cls.__module__.startswith("pl_mpsprep"):
            for member in [*vars(cls), *vars(cls).get("__annotations__", ())]:
                if not member.startswith("_"):
                    found = getattr(value, member, None)
                    yield f"{name}.{member}", parameters(found) if callable(found) else None


def signatures():
    """Return each public name with its parameters, or with None if it cannot be called."""
    found = dict(members("Resources", type(mp.plan(CHAIN).resources())))
    for module in (mp, mp.states, mp.data, mp.qpd, mp.qchem, mp.plot, paper):
        for name in module.__all__:
            found.update(members(f"{module.__name__}.{name}", getattr(module, name)))
    return found


def stored_objects():
    live = [torch.tensor(tensor, requires_grad=True) for tensor in CHAIN]
    states = {
        "chain": mp.MPS(CHAIN),
        "trainable": mp.MPS(live),
        "uniform": mp.MPS.uniform(CELL, 6),
        "compressed": mp.MPS.from_vector(FEATURES[0].numpy() ** 3, max_bond=2),
    }
    plans = {
        "sequential": mp.plan(CHAIN),
        "heralded": mp.plan(mp.MPS(RING, True), protocol="all_at_once", block_size=[4, 4]),
        "fitted": mp.plan(CHAIN, max_cnots=3, connectivity="line", noise=mp.Noise(0.001)),
        "truncated": mp.plan(CHAIN, protocol="sequential", min_fidelity=0.7),
    }
    model = OBSERVABLES, ansatz, {"angles": ANGLES}
    layers = {
        "trainable": mp.MPSLayer(CHAIN, *model, trainable=True),
        "uniform": mp.MPSLayer(mp.MPS.uniform(CELL, 6), *model, device="default.qubit"),
        "loading": mp.MPSLayer(None, *model, max_bond=4, dtype=torch.float64),
        "device": mp.MPSLayer(CHAIN, *model, device=qml.device("lightning.qubit", wires=4)),
        "qpd": mp.qpd.QPDLayer(mp.MPS.uniform(CELL, 6), *model, samples=256, block_size=6),
        "planned": mp.MPSLayer(plans["fitted"], *model),
    }
    layers["trainable"]().sum().backward()
    layers["loading"](FEATURES)
    return states, plans, layers


def record_data_set(folder):
    """Store a shared layout, its rows of angles, and the vectors that those prepare."""
    layout = mp.data.shared_plan(WAVES, max_cnots=4, effort=0.05)
    rows, fidelities = mp.data.encode(WAVES, layout)
    layout.save(folder / "layout.plan")
    vectors = mp.data.decode(rows, layout)
    np.savez(folder / "rows.npz", rows=rows, fidelities=fidelities, vectors=vectors)
    return layout, rows


def output(layers, name):
    return layers[name](FEATURES) if name in ("like", "probs") else layers[name]()


def record_models(folder, layout, rows):
    """Store ground states, and what is built on layouts, with the values that the layers give."""
    ground, fitted = mp.MPS.ground_state(ISING), mp.Plan.load(folder / "fitted.plan")
    model, double = (OBSERVABLES, ansatz, {"angles": ANGLES}), {"dtype": torch.float64}
    layers = {
        "angles": mp.MPSLayer(fitted, *model, trainable="angles"),
        "ground": mp.MPSLayer(ground, *model),
        "labelled": mp.MPSLayer(ground, ISING, trainable=True, wires=[1, 2, 3, 4]),
        "like": mp.MPSLayer(None, *model, like=layout, **double),
        "budget": mp.MPSLayer(CHAIN, *model, max_cnots=2, effort=0.05),
        "probs": mp.MPSLayer(CHAIN, qml.probs([2, 0]), reuploading, {"angles": ANGLES}),
        "mixed": mp.MPSLayer(CHAIN, *model, device=qml.device("default.mixed", wires=4)),
        "qpd": mp.qpd.QPDLayer(ground, *model, seed=0),
    }
    layers["angles"]().sum().backward()
    torch.optim.SGD(layers["angles"].parameters(), 0.1).step()
    stored = {
        "ground": ground,
        "amplitudes": mp.MPS.from_amplitudes({"0110": 3, "1001": -4j}),
        "plans": {
            "ground": mp.plan(ground),
            "layout": layout,
            "like": mp.plan(mp.MPS.from_vector(WAVES[1]), like=layout),
            "trained": layers["angles"].plan,
        },
        "operators": [
            mp.MPSStatePrep(CHAIN, range(4)),
            mp.MPSEmbedding(WAVES[0], range(4), max_bond=2),
            mp.MPSAnsatz(rows[0], layout, range(4)),
        ],
        "values": {name: output(layers, name).detach() for name in layers},
        "weights": {name: layer.state_dict() for name, layer in layers.items()},
        "layers": layers,
    }
    stored["plans"]["ground"].save(folder / "ground.plan")
    torch.save(stored, folder / "models.pt")


def record_decompositions(folder):
    """Store the stages of two templates, and the innermost operators of those."""
    ring = mp.plan(mp.MPS(RING, True), protocol="all_at_once", block_size=[4, 4])
    for name, plan in {"chain": mp.plan(CHAIN), "ring": ring}.items():
        stages = mp.MPSStatePrep(plan, range(plan.num_wires)).decomposition()
        leaves = [leaf for stage in stages for leaf in stage.decomposition()]
        (folder / f"{name}_stages.pkl").write_bytes(pickle.dumps([stages, leaves]))


def record_qpd(folder):
    """Store samples with their exact and their sampled results, and what those combine to."""
    stored, observables = {}, [OBSERVABLES[0], OBSERVABLES[1] + 2 * qml.Identity(0)]
    for name, state in {"blocks": mp.MPS.uniform(CELL, 8), "whole": CHAIN}.items():
        options = {"samples": 4, "block_size": 4, "heavy": 0.1, "max_overhead": 1e9, "seed": 0}
        samples = mp.qpd.sample(state, observables, circuit=lambda: ansatz(ANGLES), **options)
        runs = [mp.qpd.run(samples, shots=shots, seed=0) for shots in (None, 20)]
        stored[name] = samples, [(run, run.values, mp.qpd.combine(samples, run)) for run in runs]
    (folder / "qpd.pkl").write_bytes(pickle.dumps(stored))


def varied_objects():
    """Return by name one of each kind of thing that a user may pickle, each after some use."""
    found = {}
    live = [torch.tensor(tensor, requires_grad=True) for tensor in RING]
    states = {
        "ring": mp.MPS(RING, True),
        "live": mp.MPS(live, True),
        "sectors": mp.states.majumdar_ghosh(8),
        "short": mp.MPS(CHAIN),
    }
    options = {"samples": 4, "block_size": 4, "heavy": 0.1, "max_overhead": 1e30, "seed": 0}
    for name, isometry in itertools.product(states, ("seq", "tree", "bell")):
        if (name, isometry) != ("live", "tree"):
            with torch.no_grad():  # samples with a gradient for the tensors cannot be pickled
                samples = mp.qpd.sample(
                    states[name], OBSERVABLES, circuit=fixed_ansatz, isometry=isometry, **options
                )
            runs = [mp.qpd.run(samples, shots=shots, seed=0) for shots in (None, 200)]
            estimates = [mp.qpd.combine(samples, run) for run in runs]
            samples.cnot_depth()
            found[f"qpd {name} {isometry}"] = samples, runs, estimates, samples.circuits
    choices = {
        "amplified": {"protocol": "amplified", "block_size": 4},
        "split": {"protocol": "split", "block_size": 4, "connectivity": "ring", "min_success": 0},
        "approximate": {"protocol": "approximate", "block_size": 4},
        "line": {"protocol": "sequential", "connectivity": "line"},
        "fitted": {"max_cnots": 9, "connectivity": "ring", "effort": 0.02},
    }
    for name, choice in choices.items():
        template = mp.MPSStatePrep(states["ring"], range(8), **choice)
        stages = template.decomposition()
        leaves = [leaf for stage in stages for leaf in stage.decomposition()]
        found[f"template {name}"] = template, stages, leaves, template.plan.resources()
    layout = mp.data.shared_plan(WAVES, max_cnots=4, effort=0.05)
    controlled = qml.ctrl(mp.MPSStatePrep(CHAIN, range(4)).decomposition()[1], 4)
    batch = mp.MPSEmbedding(WAVES, range(4), max_bond=2)
    found["operators"] = [
        mp.MPSStatePrep(mp.MPS(live, True), range(8)),
        mp.MPSEmbedding(WAVES[0], range(4), like=layout),
        mp.MPSEmbedding(WAVES[0], range(4), max_cnots=3, effort=0.02),
        batch,
        *batch.decomposition(),
        *mp.MPSStatePrep(mp.MPS(live, True), range(8)).decomposition(),
        controlled,
        *controlled.base.decomposition(),
        *mp.lower(qml.tape.QuantumScript([found["template split"][0]]))[0],
    ]
    model = paper.CostModel(mp.states.aklt(100))
    found["paper"] = model, model.best_split()
    return found


def fixed_ansatz():
    ansatz(ANGLES)


def main(folder):
    states, plans, layers = stored_objects()
    rows = (f" {json.dumps(name)}: {json.dumps(found)}" for name, found in signatures().items())
    (folder / "signatures.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    (folder / "states.pkl").write_bytes(pickle.dumps(states))
    (folder / "plans.pkl").write_bytes(pickle.dumps(plans))
    torch.save(layers, folder / "layers.pt")
    torch.save({name: layer.state_dict() for name, layer in layers.items()}, folder / "weights.pt")
    for name, plan in plans.items():
        plan.save(folder / f"{name}.plan")
    facts = {name: [plan.fidelity, plan.resources().cnot_count] for name, plan in plans.items()}
    (folder / "plans.json").write_text(json.dumps(facts) + "\n")
    record_models(folder, *record_data_set(folder))
    record_decompositions(folder)
    record_qpd(folder)
    (folder / "varied.pkl.xz").write_bytes(lzma.compress(pickle.dumps(varied_objects())))


if __name__ == "__main__":
    # Pickles name a circuit by its module, which must not be __main__.
    from tests.released import record

    record.main(Path(sys.argv[1]))
