"""Record what some hundreds of calls give, or compare with such a record. For reshaping the code.

    PYTHONPATH=<the old source>:. python tests/released/compare.py record FILE
    PYTHONPATH=. python tests/released/compare.py check FILE [GROUP ...]

Gates must be the same to the bit, and values and gradients to rounding. A synthesis follows the
machine's rounding, so a record holds only where it was made, and none is kept in the repository.
A kernel's rounding follows what was compiled before it, so for the group `budgets` start both
sources with an empty cache of kernels.
"""

import hashlib
import itertools
import pickle
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
import torch
from scipy import stats
from threadpoolctl import threadpool_limits

import pl_mpsprep as mp
from pl_mpsprep import paper
from tests import states

OBSERVABLES = [qml.Z(0) @ qml.X(3), qml.Y(2) + 0.5 * qml.Z(1)]
WAVES = np.cos(np.outer([1.0, 1.3, 1.7, 2.1], np.arange(32)))


def tensors(bonds, levels=2):
    rng = np.random.default_rng(sum(bonds))
    return [rng.normal(size=(a, levels, b, 2)) @ [1, 1j] for a, b in itertools.pairwise(bonds)]


STATES = {
    "chain": lambda: mp.MPS(tensors([1, 2, 3, 4, 3, 2, 1])),
    "qutrits": lambda: mp.MPS(tensors([1, 2, 3, 2, 1], 3)),
    "ring": lambda: mp.MPS(tensors([2] * 13), periodic=True),
    "long": lambda: mp.states.haar(48, 2, seed=1),
    "uniform": lambda: mp.states.haar_uniform(40, 2, seed=2),
    "aklt": lambda: mp.states.aklt(12),
    "ghz": lambda: mp.states.ghz(12),
    "sectors": lambda: mp.states.majumdar_ghosh(24),
    "dimers": lambda: mp.states.majumdar_ghosh(8),
    "cluster": lambda: mp.states.cluster(12, periodic=True),
    "w": lambda: mp.states.w(9),
    "heisenberg": lambda: states.heisenberg(8),
    "molecule": states.molecule,
    "picture": states.picture,
}
EXACT = [
    {},
    {"objective": "cnots"},
    {"connectivity": "line"},
    {"connectivity": "ring", "min_success": 1},
    {"protocol": "sequential", "synthesis": "analytic"},
    {"protocol": "all_at_once", "block_size": 6},
    {"protocol": "all_at_once", "block_size": 6, "connectivity": "line", "min_success": 0},
    {"protocol": "split", "block_size": 6, "split_size": 2},
    {"protocol": "split", "block_size": 6, "amplify_splits": True},
    {"protocol": "amplified", "block_size": 6},
    {"protocol": "approximate", "error": 0.2},
    {"isometry": "tree", "block_size": 12, "min_success": 0},
    {"isometry": "seq_aa", "block_size": 12, "min_success": 0},
    {"isometry": "ren_aa", "block_size": 12, "min_success": 0},
]
BUDGETS = [
    {"max_cnots": 14},
    {"max_depth": 6, "connectivity": "line"},
    {"min_fidelity": 0.9, "connectivity": "ring"},
    {"min_fidelity": 0.9, "objective": "cnots"},
    {"noise": mp.Noise(0.01, 0.001)},
    {"min_fidelity": 0.8, "protocol": "sequential"},
    {"min_fidelity": 0.999, "max_cnots": 2},
]


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()


def described(plan):
    facts = str(plan), plan.protocol, plan.blocks, plan.splits, repr(plan.resources())
    return facts, digest(plan.to_qasm()), np.array([plan.estimate(), plan.fidelity, plan.verify()])


def planned(name, **options):
    return described(mp.plan(STATES[name](), **options))


def lowered(operator):
    (tape,), _ = mp.lower(qml.tape.QuantumScript([operator]))
    gates = [(gate.name, gate.wires.labels) for gate in tape.operations]
    angles = [float(angle) for gate in tape.operations for angle in gate.data]
    return digest(repr(gates)), np.array(angles)


def exact():
    for name, options in itertools.product(STATES, EXACT):
        if STATES[name]().max_bond <= 2 or "block_size" not in options:
            yield f"{name} {options}", partial(planned, name, **options)


def estimates():
    def chosen(length, bond, periodic, options):
        plan = mp.plan(mp.states.haar(length, bond, periodic=periodic, seed=3), **options)
        return str(plan), plan.blocks, plan.splits, np.array(plan.estimate())

    def optima(isometry):
        model = paper.CostModel(mp.states.aklt(1000))
        best = model.best_all_at_once, model.best_split, partial(model.approximate, 0.01)
        return np.array([[one or 0 for one in find(isometry)] for find in best])

    options = [{}, {"min_success": 1}, {"protocol": "split"}, {"connectivity": "line"}]
    for case in itertools.product([70, 300], [2, 3], [False, True], options):
        yield str(case), partial(chosen, *case)
    for isometry in ("seq", "tree", "seq_aa", "ren_aa"):
        yield f"paper {isometry}", partial(optima, isometry)


def budgets():
    names = "chain", "qutrits", "ring", "heisenberg", "molecule", "picture", "long"
    for name, options in itertools.product(names, BUDGETS):
        yield f"{name} {options}", partial(planned, name, effort=0.01, **options)

    def refitted():
        layout = mp.plan(states.ising(8), max_cnots=10, effort=0.02)
        plan = mp.plan(states.heisenberg(8), like=layout, effort=0.1)
        return described(plan), described(plan.with_angles(plan.angles + 0.01))

    def encoded():
        layout = mp.data.shared_plan(WAVES, max_cnots=5, effort=0.02)
        rows, fidelities = mp.data.encode(WAVES, layout)
        return described(layout), digest(repr(rows.tolist())), mp.data.decode(rows, layout)

    yield "like", refitted
    yield "encode", encoded
    yield "frontier", lambda: [*map(described, mp.frontier(STATES["chain"](), effort=0.01))]


def circuit(angles):
    qml.RY(angles[0], 0)
    qml.CRX(angles[1], [2, 3])
    qml.IsingXY(angles[2], [1, 2])
    qml.ctrl(qml.adjoint(qml.Rot(*angles, wires=3)), [0, 1], [1, 0])


def trained(make, inputs=None):
    layer = make(OBSERVABLES, circuit, {"angles": [0.3, -1.1, 0.7]})
    given = () if inputs is None else (torch.tensor(inputs, requires_grad=True),)
    values = layer(*given)
    values.sum().backward()
    gradients = [one.grad for one in (*layer.parameters(), *given) if one.grad is not None]
    return values.detach().numpy(), [gradient.numpy() for gradient in gradients]


def layers():
    def layer(name, *model, **settings):
        return mp.MPSLayer(name and STATES[name](), *model, **settings)

    def fitted(name, *model, **settings):
        return mp.MPSLayer(mp.plan(STATES[name](), max_depth=4, effort=0.01), *model, **settings)

    for name, device in itertools.product(STATES, ["lightning.qubit", "default.qubit"]):
        make = partial(layer, name, trainable=True, device=device)
        yield f"{name} {device}", partial(trained, make)
    for name in ("chain", "long", "heisenberg"):
        yield f"angles {name}", partial(trained, partial(fitted, name, trainable="angles"))
    noisy = qml.noise.insert(qml.device("default.mixed", wires=6), qml.BitFlip, 0.001)
    devices = {"mixed": {"device": "default.mixed"}, "shots": {"shots": 50, "seed": 1}}
    for name, settings in {**devices, "noisy": {"device": noisy}}.items():
        yield name, partial(trained, partial(layer, "chain", **settings))
    for limits in ({}, {"max_bond": 2}, {"max_error": 0.05}):
        make = partial(layer, None, dtype=torch.float64, **limits)
        yield f"loading {limits}", partial(trained, make, WAVES**3)


def templates():
    def prepared(name, **options):
        mps = STATES[name]()
        return lowered(mp.MPSStatePrep(mps, range(mps.num_wires), **options))

    def differentiated(method, device):
        live = [torch.tensor(one, requires_grad=True) for one in tensors([1, 2, 2, 2, 1])]

        @qml.qnode(qml.device(device, wires=4), diff_method=method)
        def value():
            mp.MPSStatePrep(live, range(4))
            return qml.expval(OBSERVABLES[0])

        value().backward()
        return [one.grad.numpy().astype(np.complex64).round(4) for one in live]

    def exported(name):
        plan = mp.plan(STATES[name](), min_success=1)
        with tempfile.TemporaryDirectory() as folder:
            plan.save(f"{folder}/saved")
            loaded = mp.Plan.load(f"{folder}/saved")
        gates = [(one.name, one.params) for one in loaded.to_qiskit().data]
        return digest(plan.to_qasm(version=2)), digest(repr(gates)), loaded.angles

    for name in ("chain", "ring", "aklt", "ghz", "molecule"):
        yield name, partial(prepared, name)
        yield f"{name} exported", partial(exported, name)
    yield "heralded", partial(prepared, "uniform", protocol="split", block_size=8)
    yield "measured", lambda: digest(mp.plan(mp.states.ghz(64)).to_qasm(reference="measured"))
    yield "embedding", lambda: lowered(mp.MPSEmbedding(WAVES[0] ** 3, range(5), max_bond=2))
    yield "backprop", partial(differentiated, "backprop", "default.qubit")
    yield "adjoint", partial(differentiated, "adjoint", "lightning.qubit")


def qpd():
    def layer(name, *model, **settings):
        return mp.qpd.QPDLayer(STATES[name](), *model, seed=0, max_overhead=1e30, **settings)

    def drawn(name, isometry):
        options = {"samples": 12, "block_size": 4, "seed": 0, "max_overhead": 1e30}
        samples = mp.qpd.sample(STATES[name](), OBSERVABLES, isometry=isometry, **options)
        estimate = mp.qpd.combine(samples, mp.qpd.run(samples, shots=20, seed=0))
        facts = samples.blocks, samples.wires, len(samples.circuits), samples.cnot_depth()
        return facts, np.array(samples.overhead), estimate.value.numpy(), estimate.stderr.numpy()

    for name, isometry in itertools.product(["ring", "cluster", "dimers"], ["seq", "tree", "bell"]):
        yield f"{name} {isometry} shots", partial(drawn, name, isometry)
        make = partial(layer, name, isometry=isometry, block_size=4, samples=12)
        for method in ("auto", "circuits"):
            yield f"{name} {isometry} {method}", partial(trained, partial(make, method=method))
        yield f"{name} {isometry} trained", partial(trained, partial(make, trainable=True))
    for name in ("long", "uniform", "chain", "w"):
        yield name, partial(trained, partial(layer, name, samples=50, trainable=True))


def inputs():
    def vector(make, *arguments, **options):
        mps = make(*arguments, **options)
        return np.asarray(mps.to_vector()), np.array(mps.truncation_error), repr(mps)

    def molecule(orbitals):
        places = np.outer(1.2 * np.arange(4), [0, 0, 1.0])
        atoms = qml.qchem.Molecule(["H"] * 4, places, unit="angstrom")
        hamiltonian, mps, basis = mp.qchem.ground_state(atoms, orbitals)
        return np.array(hamiltonian.terms()[0]), mps.to_vector(), basis

    def long_ground_state():
        hamiltonian = qml.spin.transverse_ising("chain", [24], h=1.5)
        mps = mp.MPS.ground_state(hamiltonian, max_bond=8)
        return mp.MPSLayer(mps, hamiltonian)().numpy()

    for name, make in STATES.items():
        if make().num_wires < 20:
            yield f"{name} vector", partial(vector, make)
            yield f"{name} compressed", lambda m=make: vector(m().compress, max_bond=2)
            yield f"{name} sum", lambda m=make: vector(mp.MPS.superpose, [m(), m()], [1, 2j])
        yield f"{name} fidelity", lambda m=make: np.array(m().fidelity(m().compress(1)))
    spins = qml.spin.heisenberg("chain", [8])
    fermions = qml.spin.fermi_hubbard("chain", [4], hopping=1, coulomb=4)
    yield "spins", partial(vector, mp.MPS.ground_state, spins, max_bond=6)
    yield "fermions", partial(vector, mp.MPS.ground_state, fermions, start="10011001")
    yield "dmrg", long_ground_state
    for orbitals in ("canonical", "natural", "lowdin"):
        yield orbitals, partial(molecule, orbitals)
    amplitudes = {"0110": 3, "1001": -4j, "1111": 1}
    yield "amplitudes", partial(vector, mp.MPS.from_amplitudes, amplitudes, max_bond=2)
    for bits in (6, 18):
        yield f"function {bits}", partial(vector, mp.data.from_function, np.cos, (0, 9), bits)
        for law in (stats.lognorm(0.5), stats.poisson(4)):
            make = partial(mp.data.from_distribution, law, (0, 16), bits)
            yield f"{law.dist.name} {bits}", partial(vector, make)
    image = np.cos(np.outer(np.arange(8), np.arange(8))) ** 2
    for order, encoding in itertools.product(["interleaved", "row_major"], ["amplitude", "frqi"]):
        make = partial(mp.data.from_image, image, order=order, encoding=encoding)
        yield f"{order} {encoding}", partial(vector, make, max_bond=3)


GROUPS = {
    group.__name__: group for group in (exact, estimates, budgets, layers, templates, qpd, inputs)
}


def outcome(call):
    try:
        return call()
    except ValueError as error:
        return f"refused: {error}"


def agree(old, new):
    if isinstance(old, np.ndarray):
        return np.shape(new) == old.shape and np.allclose(old, new, rtol=1e-9, atol=1e-11)
    if isinstance(old, list | tuple):
        return type(new) is type(old) and len(old) == len(new) and all(map(agree, old, new))
    return type(new) is type(old) and old == new


def main(action, path, *groups):
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    torch.set_num_threads(1)
    record = pickle.loads(Path(path).read_bytes()) if action == "check" else {}
    failures = 0
    for group in groups or GROUPS:
        begun = time.process_time()
        found = {name: outcome(call) for name, call in GROUPS[group]()}
        seconds = time.process_time() - begun
        recorded, before = record.setdefault(group, (found, seconds))
        changed = [name for name in recorded if not agree(recorded[name], found[name])]
        refused = sum(isinstance(one, str) and one.startswith("refused") for one in found.values())
        print(f"{group}: {len(found)} calls, {refused} refused, {len(changed)} changed,", end=" ")
        print(f"{seconds:.1f} CPU s against {before:.1f}", *changed, sep="\n  ", flush=True)
        failures += len(changed)
    if action == "record":
        Path(path).write_bytes(pickle.dumps(record))
    return failures > 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
