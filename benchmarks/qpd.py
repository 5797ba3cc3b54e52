"""The noise and the cost of QPD."""

from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
import torch

import pl_mpsprep as mp
from benchmarks.harness import isolated, median_time, table, timed
from demos.common import figure, save
from demos.models import ground_state, ising

OBSERVABLE = qml.sum(*(qml.Z(k) @ qml.X(k + 1) for k in range(24, 48, 4)))

ISING_CHAINS = ((60, 1.5), (200, 1.5), (200, 1.1))
ENERGY_PRECISION = 0.1
FITTED_DEPTH = 6


def _plan_row(name: str, plan: mp.Plan, shots: int, bias: float = 0.0) -> list[object]:
    """Return a plan's row. Each shot that is kept takes 1 / (its success probability) attempts."""
    resources = plan.resources()
    attempts = shots / plan.success_probability
    return [name, resources.cnot_depth, _rounded(attempts), 1.0, bias]


def _rounded(shots: float) -> int:
    return int(float(f"{shots:.2g}"))


def _chain_rows(length: int, field: float) -> list[list[object]]:
    chain = ising(length, field)
    energy, found = ground_state(chain, bond=2)
    state = mp.MPS.from_quimb(found)
    hamiltonian = chain.observable()
    uncorrected = mp.qpd.sample(state, hamiltonian, block_size=length)
    plain_shots = uncorrected.shots_for(ENERGY_PRECISION).total
    fitted = mp.plan(state, max_depth=FITTED_DEPTH)
    fitted_bias = mp.MPSLayer(fitted, hamiltonian)().item() - energy
    rows = [
        _plan_row("exact, no heralds", mp.plan(state, min_success=1), plain_shots),
        _plan_row("exact, heralds", mp.plan(state, protocol="all_at_once"), plain_shots),
        _plan_row("fitted", fitted, plain_shots, fitted_bias),
    ]
    for name, max_overhead in (("QPD", None), ("QPD, `max_overhead=1.1`", 1.1)):
        drawn = mp.qpd.sample(state, hamiltonian, max_overhead=max_overhead, seed=0)
        shots = drawn.shots_for(ENERGY_PRECISION).total
        rows.append([name, drawn.cnot_depth(), _rounded(shots), drawn.overhead, 0.0])
    return rows


def qpd_depth() -> str:
    """Tabulate the depth and the shots of an Ising energy, by QPD and by exact and fitted plans."""
    rows = []
    for length, field in ISING_CHAINS:
        first, *others = _chain_rows(length, field)
        rows.append([f"{length} sites, field {field}", *first])
        rows += [["", *row] for row in others]
    return table(["chain", "circuit", "CNOT depth", "shots", "overhead", "bias"], rows)


def _decomposition_time() -> float:
    noise = np.random.default_rng(0).normal(size=(64, 64))
    return timed(lambda: mp.qpd.decompose(np.eye(64) + 0.01 * noise))[0]


def _sampling_time() -> float:
    mps = mp.states.haar_uniform(1000, 8, correlation_length=3.3, seed=0)
    return timed(lambda: mp.qpd.sample(mps, qml.Z(0), block_size=50, seed=0))[0]


def _method_rows() -> list[list[object]]:
    cases = {
        "Z on an AKLT ring of 100 sites": (mp.states.aklt(100), qml.Z(0), None),
        "Ising energy, 40 Haar sites at χ = 2": (
            mp.states.haar(40, 2, seed=0),
            ising(40, 1.5).observable(),
            6,
        ),
    }
    rows = []
    for name, (mps, observable, size) in cases.items():
        drawn = mp.qpd.sample(mps, observable, samples=200, block_size=size, isometry="seq", seed=0)
        (slow, first), (quick, second) = (
            timed(partial(mp.qpd.run, drawn, method=method))
            for method in ("circuits", "contraction")
        )
        rows.append([name, len(drawn), slow, quick, float(abs(first.values - second.values).max())])
    return rows


def qpd_cost() -> str:
    """Time the largest correction, and the two methods on the same samples."""
    cases = {
        "`decompose`": _decomposition_time,
        "`sample`, 1,000 sites in blocks of 50": _sampling_time,
    }
    rows = [[name, *isolated(work)[:2]] for name, work in cases.items()]
    header = ["200 samples", "circuits", '"circuits", s', '"contraction", s', "largest difference"]
    tables = table(["at χ = 8", "time, s", "peak memory, MB"], rows), table(header, _method_rows())
    return "\n\n".join(tables)


def qpd_variance() -> str:
    """Compare the variance over seeds with that of plain sampling, one circuit for each draw."""
    cases = {
        "AKLT, 8 sites, q = 4": (mp.states.aklt(8), 4),
        "AKLT, 100 sites, q = 5": (mp.states.aklt(100), 5),
        "Haar ring, χ = 2, 24 sites, q = 12": (
            mp.states.haar_uniform(24, 2, correlation_length=3.3, seed=0),
            12,
        ),
    }
    rows = []
    for name, (mps, size) in cases.items():
        ours, plain = (
            [
                mp.qpd.expval(
                    mps, qml.Z(0) @ qml.Z(2), block_size=size, samples=200, heavy=heavy, seed=seed
                )
                for seed in range(40)
            ]
            for heavy in (0.005, 1)
        )
        variances = [float(np.var([one.value.item() for one in runs])) for runs in (ours, plain)]
        circuits = float(np.mean([one.circuits for one in ours]))
        rows.append(
            [
                name,
                ours[0].overhead,
                circuits,
                *variances,
                variances[0] * circuits / (variances[1] * 200),
            ]
        )
    header = ["overhead", "circuits", "variance", "plain variance", "ratio at equal circuits"]
    return table(["state", *header], rows)


def _gradient(layer: torch.nn.Module) -> torch.Tensor:
    return torch.cat([one.flatten() for one in torch.autograd.grad(layer(), [*layer.parameters()])])


def _call(mps: mp.MPS, trainable: bool, seed: int) -> torch.nn.Module:
    return mp.qpd.QPDLayer(
        mps, OBSERVABLE, trainable=trainable, samples=200, max_overhead=3, isometry="seq", seed=seed
    )


def qpd_gradients(folder: Path) -> str:
    """Plot the error of the tensors' gradient against the circuits, and tabulate 200 samples."""
    plot, (axes,) = figure(1)
    rows = []
    for bond in (2, 4):
        for kind, make in (("uniform", mp.states.haar_uniform), ("distinct", mp.states.haar)):
            mps, points = make(72, bond, seed=0), {}
            exact = _gradient(mp.MPSLayer(mps, OBSERVABLE, trainable=True))
            for samples in (50, 200, 800):
                settings = {"samples": samples, "max_overhead": 3, "isometry": "seq"}
                layer = mp.qpd.QPDLayer(mps, OBSERVABLE, trainable=True, seed=0, **settings)
                errors = torch.stack([(_gradient(layer) - exact).norm() for _ in range(6)])
                drawn = mp.qpd.sample(mps, OBSERVABLE, seed=0, **settings)
                points[samples] = len(drawn), float(errors.square().mean().sqrt() / exact.norm())
            axes.loglog(*zip(*points.values(), strict=True), "o-", label=f"χ = {bond}, {kind}")
            fixed, live = (median_time(partial(_call, mps, one)) for one in (False, True))
            rows.append([bond, kind, drawn.overhead, *points[200], live, live / fixed])
    axes.set(xlabel="circuits", ylabel="relative error of the tensors' gradient")
    save(plot, folder, "qpd_gradients")
    header = ["overhead", "circuits", "relative error", "call, s", "against fixed tensors"]
    return table(["χ", "tensors", *header], rows)


def qpd_coverage() -> str:
    """Count how often 95% intervals hold the exact energy and gradient, over 100 seeds."""
    mps, energy = mp.states.haar_uniform(32, 2, seed=1), ising(32, 1.5).observable()
    exact = mp.MPSLayer(mps, energy, trainable=True)
    value, gradient = exact().item(), _gradient(exact)
    layer = mp.qpd.QPDLayer(mps, energy, trainable=True, samples=120, max_overhead=3, seed=0)
    values, entries = [], []
    for _ in range(100):
        estimate, (errors,) = layer(), layer.gradient_stderr().values()
        (slopes,) = torch.autograd.grad(estimate, [*layer.parameters()])
        values.append(bool(abs(estimate - value) <= 1.96 * layer.stderr))
        entries += ((slopes.flatten() - gradient).abs() <= 1.96 * errors.flatten()).tolist()
    return table(["energy", "entries of its gradient"], [[np.mean(values), np.mean(entries)]])
