"""Random Hamiltonians under each solver, against dense diagonalisation.

For a longer run set PL_MPSPREP_HAMILTONIANS to the number of cases, and give pytest -s.
"""

import itertools
import os
import warnings
from collections import Counter

import numpy as np
import pytest
from pennylane.pauli import PauliSentence, PauliWord

import pl_mpsprep as mp
from tests import oracle
from tests.mps.hamiltonians import MAPPINGS, SOLVERS, Fermions, force


def words(*terms):
    total = PauliSentence()
    for value, letters, wires in terms:
        total += float(value) * PauliWord(dict(zip(wires, letters)))
    return total


def edges_of(rng, width):
    pairs = list(itertools.combinations(range(width), 2))
    chain = [(k, k + 1) for k in range(width - 1)]
    extra = [pairs[k] for k in rng.choice(len(pairs), rng.choice([0, 0, 2, width]))]
    return chain + extra


def couplings(rng, count):
    """Draw uniform couplings, signs or Gaussians. The first two leave degenerate states."""
    signs = rng.choice([-1, 1], count)
    return [np.full(count, signs[0]), signs, rng.normal(size=count)][rng.integers(3)]


def magnet(rng, is_classical):
    """Return a Hamiltonian, a start, its symmetries, and the ones that are kept by default."""
    width = int(rng.integers(4, 8))
    edges, wires = edges_of(rng, width), range(width)
    bits, ones = rng.integers(2, size=width), words(*((1, "Z", [k]) for k in wires))
    kind = "classical" if is_classical else rng.choice(["xxz", "su2", "xyz", "ising", "any"])
    bonds = list(zip(couplings(rng, len(edges)), edges))
    fields = list(zip(rng.choice([0, 0.1, 1]) * couplings(rng, width), wires))

    def two(**weights):
        return words(*((c * w, pair, edge) for pair, w in weights.items() for c, edge in bonds))

    def one(letter):
        return words(*((value, letter, [k]) for value, k in fields))

    start = [np.eye(2)[bit].reshape(1, 2, 1) for bit in bits]
    parity = words((1, "Z" * width, wires))
    if kind == "classical":
        return two(ZZ=1) + one("Z"), start, [ones, parity, words((1, "ZZ", [0, 2]))], [ones]
    if kind == "xxz":
        twist = rng.choice([0, 0.5])
        hops = two(XX=1, YY=1, ZZ=3 * rng.normal(), XY=twist, YX=-twist)
        return hops + one("Z"), start, [ones, parity], [ones]
    if kind == "su2":  # singlets, and then wires in |0>
        pairs = itertools.combinations(wires, 2)
        total = words(*((1, 2 * letter, pair) for pair in pairs for letter in "XYZ"))
        singlet, count = [np.eye(2)[None], np.array([[0, 1], [-1, 0]])[..., None]], sum(bits) // 2
        start = singlet * count + [np.eye(2)[0].reshape(1, 2, 1)] * (width - 2 * count)
        return two(XX=1, YY=1, ZZ=1), start, [ones, total], [ones]
    if kind == "xyz":
        return two(XX=1, YY=rng.uniform(-0.9, 0.9), ZZ=rng.normal()) + one("Z"), start, [parity], []
    if kind == "ising":
        start = [np.array([1, 1 - 2 * bit]).reshape(1, 2, 1) for bit in bits]
        return two(ZZ=1) + one("X"), start, [words((1, "X" * width, wires))], []
    drawn = [(rng.normal(), rng.choice(list("XYZ"), 2), edge) for edge in edges * 2]
    return words(*drawn, *((0.3, "X", [k]) for k in wires)), start, [], []


def electrons(rng):
    """Likewise for a Hubbard model or a molecule with random integrals, of any charge and spin."""
    size = int(rng.choice([2, 3, 3, 3, 4]))
    modes = Fermions(size, rng.choice(list(MAPPINGS)), in_blocks=rng.random() < 0.5)
    one, two = np.diag(rng.normal(size=size)), np.zeros((size,) * 4)
    if size == 4 or rng.random() < 0.5:
        phase = rng.choice([1, np.exp(0.4j)]).item()
        hops = sum(np.outer(*np.eye(size)[[j, k]]) for j, k in edges_of(rng, size))
        hops = phase * hops
        one, two[(range(size),) * 4] = one - hops - hops.conj().T, rng.choice([-2, 0, 4, 10])
    else:
        factors = rng.normal(size=(4, size, size))
        factors += factors.swapaxes(1, 2)
        one, two = one + factors[0], 0.2 * np.einsum("kpq,krs->pqrs", factors[1:], factors[1:])
    down, up = sorted(rng.integers(size + 1, size=2))
    start = [np.eye(2)[bit].reshape(1, 2, 1) for bit in modes.start(up, down)]
    return modes.hamiltonian(one, two), start, modes.symmetries(), modes.symmetries()


def run_case(seed):
    """Return whether the energy is right, and whether it came with a warning."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(["spin", "spin", "classical", "fermions", "fermions"])
    drawn = electrons(rng) if kind == "fermions" else magnet(rng, kind == "classical")
    hamiltonian, start, symmetries, kept = drawn
    wires, options = range(len(start)), {"start": start}
    if (mode := seed // len(SOLVERS) % 3) == 0:
        options, kept = {}, []
    elif mode == 1:
        kept = options["conserve"] = [operator for operator in symmetries if rng.random() < 0.7]

    def dense(operator):
        return (operator + PauliSentence({PauliWord({}): 0.0})).to_mat(wires)

    first, space = oracle.state(start), np.eye(1 << len(start))
    for matrix in map(dense, kept):
        values, vectors = np.linalg.eigh(space.conj().T @ matrix @ space)
        space = space @ vectors[:, np.abs(values - np.vdot(first, matrix @ first)) < 1e-6]
    matrix = dense(hamiltonian)
    wanted = np.linalg.eigvalsh(space.conj().T @ matrix @ space)[0]
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        force(SOLVERS[seed % len(SOLVERS)], patch)
        found = oracle.state(mp.MPS.ground_state(hamiltonian, wires=wires, **options).tensors)
    if mode == 1 and not caught:
        assert np.linalg.norm(space.conj().T @ found) > 1 - 1e-6, seed
    return abs(np.vdot(found, matrix @ found) - wanted) < 1e-5, bool(caught)


def test_the_energy_is_right_or_comes_with_a_warning():
    count = int(os.environ.get("PL_MPSPREP_HAMILTONIANS", 24))
    results = [run_case(seed) for seed in range(count)]
    tally = Counter((SOLVERS[k % len(SOLVERS)], *map(bool, r)) for k, r in enumerate(results))
    print("cases by (solver, right, warned):", sorted(tally.items()))
    assert [seed for seed, result in enumerate(results) if not any(result)] == []
    assert sum(has_warned for _, has_warned in results) < count / 4
