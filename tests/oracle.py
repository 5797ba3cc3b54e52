"""Plain contraction and plain simulation, which share no code with the library."""

import numpy as np
import pennylane as qml
import torch

import pl_mpsprep as mp

GATES = {"CNOT", "RX", "RY", "RZ", "GlobalPhase", "MidMeasureMP"}
ZERO = np.diag([1.0, 0.0])


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_tensors(length, bond, *, periodic=False, physical=2, seed=0):
    """Complex tensors in no canonical form. `bond` and `physical` may be lists."""
    rng = np.random.default_rng(seed)
    inner = [bond] * (length - 1 + periodic) if isinstance(bond, int) else list(bond)
    bonds = [inner[-1], *inner] if periodic else [1, *inner, 1]
    levels = np.broadcast_to(physical, length)
    return [gaussian(rng, bonds[k], levels[k], bonds[k + 1]) for k in range(length)]


def scrambled(tensor, seed=0):
    gauge = gaussian(np.random.default_rng(seed), len(tensor), len(tensor))
    return np.einsum("ab,bsc,cd->asd", np.linalg.inv(gauge), tensor, gauge)


def direct_sum(*tensors):
    size = sum(len(tensor) for tensor in tensors)
    result, start = np.zeros((size, tensors[0].shape[1], size), complex), 0
    for tensor in tensors:
        stop = start + len(tensor)
        result[start:stop, :, start:stop], start = tensor, stop
    return result


def torch_state(tensors):
    """The normalised state of the wires, differentiable in the tensors."""
    total = torch.eye(tensors[0].shape[0], dtype=torch.complex128)[:, None, :]
    for tensor in tensors:
        site = tensor if isinstance(tensor, torch.Tensor) else torch.tensor(np.array(tensor))
        site = site.to(torch.complex128)
        missing = (1 << (site.shape[1] - 1).bit_length()) - site.shape[1]
        site = torch.nn.functional.pad(site / site.detach().abs().max(), (0, 0, 0, missing))
        total = torch.einsum("axb,bsc->axsc", total, site).flatten(1, 2)
    vector = torch.einsum("axa->x", total)
    return vector / torch.linalg.vector_norm(vector)


def state(tensors):
    return torch_state(tensors).detach().numpy()


def expectations(vector, observables, circuit=lambda: None, wires=None):
    """Expectation values by dense matrices, differentiable in the vector and the circuit."""
    wires = list(range(len(vector).bit_length() - 1)) if wires is None else wires
    for op in qml.tape.make_qscript(circuit)().operations:
        vector = _torch_apply(op, vector, wires)
    return torch.stack(
        [torch.vdot(vector, _torch_apply(o, vector, wires)).real for o in observables]
    )


def _torch_apply(op, vector, wires):
    matrix = torch.as_tensor(qml.matrix(op)).to(torch.complex128)
    axes = [wires.index(wire) for wire in op.wires]
    moved = vector.reshape([2] * len(wires)).movedim(axes, list(range(len(axes))))
    result = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
    return result.movedim(list(range(len(axes))), axes).flatten()


def lowered(*operators):
    (tape,), _ = qml.transforms.decompose(qml.tape.QuantumScript(operators), gate_set=GATES)
    assert {op.name for op in tape.operations} <= GATES
    return tape.operations


def gates_of(mps, **options):
    op = mp.MPSStatePrep(mps, range(mps.num_wires), **options)
    return lowered(op), op.plan


def one_qubit_matrix(op):
    if op.name == "MidMeasureMP":
        assert op.postselect == 0
        return ZERO
    cos, sin = np.cos(op.data[0] / 2), np.sin(op.data[0] / 2)
    pauli = {"RX": [[0, 1], [1, 0]], "RY": [[0, -1j], [1j, 0]], "RZ": [[1, 0], [0, -1]]}[op.name]
    return cos * np.eye(2) - 1j * sin * np.array(pauli)


def simulate(gates, wires, start=None):
    """Run lowered gates. Heralds project without renormalising."""
    wires = list(wires)
    vector = np.eye(1, 1 << len(wires), dtype=complex)[0] if start is None else start + 0j
    for op in gates:
        if op.name == "GlobalPhase":
            vector = vector * np.exp(-1j * op.data[0])
        elif op.name == "CNOT":
            control, target = (wires.index(wire) for wire in op.wires)
            ones = np.moveaxis(vector.reshape([2] * len(wires)), (control, target), (0, 1))[1]
            ones[:] = ones[::-1].copy()
        else:
            (a, b), (c, d) = one_qubit_matrix(op)
            low, high = vector.reshape(1 << wires.index(op.wires[0]), 2, -1).swapaxes(0, 1)
            vector = np.stack([a * low + b * high, c * low + d * high], axis=1).ravel()
    return vector


def cnot_depth(gates):
    """Return the CNOT count, their depth, and the depth at the last measurement."""
    times, count, herald = {}, 0, 0
    for op in gates:
        now = max((times.get(wire, 0) for wire in op.wires), default=0)
        if op.name == "CNOT":
            times.update(dict.fromkeys(op.wires, now + 1))
            count += 1
        elif op.name == "MidMeasureMP":
            herald = max(herald, now)
    return count, max(times.values(), default=0), herald


def assert_prepares(mps, expected=None, **options):
    """Check the lowered gates: the state with its phase, the wires, and the probability."""
    gates, plan = gates_of(mps, **options)
    vector = simulate(gates, range(mps.num_wires))
    success = np.vdot(vector, vector).real
    expected = state(mps.tensors) if expected is None else expected
    assert np.linalg.norm(vector / np.sqrt(success) - expected) < 1e-6
    assert abs(success / plan.success_probability - 1) < 1e-6
    assert (plan.success_probability == 1) == all(op.name != "MidMeasureMP" for op in gates)
    assert_connected(gates, range(mps.num_wires), options.get("connectivity", "all"))
    return gates, plan


def assert_within(mps, plan=None, **options):
    """Check the lowered gates of any plan: the overlap with its phase, the limits, the counts."""
    wires = range(mps.num_wires)
    plan = plan or mp.plan(mps, **options)
    gates = lowered(mp.MPSStatePrep(plan, wires))
    overlap = np.vdot(state(mps.tensors), simulate(gates, wires)) / plan.success_probability**0.5
    assert abs(overlap - plan.fidelity**0.5) < 1e-7 and abs(plan.verify() - plan.fidelity) < 1e-9
    assert plan.fidelity >= options.get("min_fidelity", 0)
    count, depth, _ = cnot_depth(gates)
    assert (count, depth) == (plan.resources().cnot_count, plan.resources().cnot_depth)
    assert count <= options.get("max_cnots", count) and depth <= options.get("max_depth", depth)
    assert_connected(gates, wires, options.get("connectivity", "all"))
    return gates, plan


def assert_connected(gates, wires, connectivity):
    wires = list(wires)
    apart = {abs(np.subtract(*map(wires.index, op.wires))) for op in gates if op.name == "CNOT"}
    assert connectivity == "all" or apart <= {1, len(wires) - 1 if connectivity == "ring" else 1}


class ChainSimulator:
    """Runs lowered gates on an open MPS, for circuits too wide for a vector."""

    def __init__(self, gates, width):
        self.sites, self.centre, self.phase = [np.eye(2)[:1, :, None] + 0j] * width, 0, 1
        for op in gates:
            if op.name == "GlobalPhase":
                self.phase *= np.exp(-1j * op.data[0])
            elif op.name == "CNOT":
                self._cnot(*op.wires)
            else:
                if op.name == "MidMeasureMP":
                    self._move(op.wires[0])
                self.sites[op.wires[0]] = one_qubit_matrix(op) @ self.sites[op.wires[0]]

    def _move(self, stop):
        while self.centre != stop:
            k, step = self.centre, 1 if stop > self.centre else -1
            here, there = (self.sites[j] if step > 0 else self.sites[j].T for j in (k, k + step))
            u, s, vh = np.linalg.svd(here.reshape(-1, here.shape[2]), full_matrices=False)
            rank = int((s > 1e-9 * s[0]).sum())
            here = u[:, :rank].reshape(len(here), 2, rank)
            there = np.tensordot(s[:rank, None] * vh[:rank], there, 1)
            self.sites[k], self.sites[k + step] = (t if step > 0 else t.T for t in (here, there))
            self.centre += step

    def _cnot(self, control, target):
        first, last = sorted((control, target))
        self._move(first)
        parts = {control: (ZERO, np.eye(2) - ZERO), target: (np.eye(2), np.eye(2)[::-1])}
        for k in range(first, last + 1):
            a, b = (part @ self.sites[k] for part in parts.get(k, (np.eye(2),) * 2))
            rows = np.concatenate([a, 0 * b], axis=2), np.concatenate([0 * a, b], axis=2)
            both = sum(rows) if k == first else np.concatenate(rows)
            self.sites[k] = np.concatenate([a, b]) if k == last else both
        self._move(last)
        self._move(first)

    def compare(self, tensors):
        """Return <target|state> for normalised states, and the state's squared norm."""
        cross, own, norm = (
            log_overlap(*pair)
            for pair in ((tensors, self.sites), (self.sites,) * 2, (tensors,) * 2)
        )
        return self.phase * np.exp(cross - own.real / 2 - norm.real / 2), np.exp(own.real)


def log_overlap(bras, kets):
    """The complex logarithm of <bras|kets>."""
    total, log = np.eye(len(bras[0]) * len(kets[0])).reshape(-1, len(bras[0]), len(kets[0])), 0
    for bra, ket in zip(bras, kets):
        total = np.einsum("xasd,asb->xbd", np.tensordot(total, ket, 1), bra.conj())
        log += np.log(size := np.linalg.norm(total))
        total = total / size
    return log + np.log(total.reshape(len(total), -1).trace() + 0j)


def schmidt_loss(tensors, blocks):
    """Return -ln p of an open chain's blocks in the plain Schmidt gauge."""
    sites, values = list(tensors), [np.ones(1)]
    for k in reversed(range(1, len(sites))):
        q, r = np.linalg.qr(sites[k].reshape(len(sites[k]), -1).T)
        sites[k], sites[k - 1] = q.T.reshape(-1, *sites[k].shape[1:]), sites[k - 1] @ r.T
    carry = np.ones((1, 1))
    for k, site in enumerate(sites):
        u, s, vh = np.linalg.svd(np.tensordot(carry, site, 1).reshape(-1, site.shape[2]), False)
        s = s[s > 1e-12 * s[0]] / np.linalg.norm(s)
        sites[k], carry = u[:, : len(s)].reshape(len(carry), -1, len(s)), s[:, None] * vh[: len(s)]
        values.append(s)
    loss = 0
    for stop, size in zip(np.cumsum(blocks)[1:-1], blocks[1:-1], strict=True):
        block = np.diag(1 / values[stop - size])[:, None, :]
        for site in sites[stop - size : stop]:
            block = np.tensordot(block, site, 1).reshape(len(block), -1, site.shape[2])
        loss += 2 * np.log(np.linalg.norm(block.swapaxes(0, 1).reshape(block.shape[1], -1), 2))
    return loss
