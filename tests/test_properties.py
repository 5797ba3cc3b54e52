"""Drawn shapes, gauges, ranks, spectra, boundaries and options: the right state, or a clear error.

Set PL_MPSPREP_CASES for a longer run.
"""

import os
import re

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pl_mpsprep as mp
from tests import oracle

DOCUMENTED = re.compile(
    "too small for the bond registers|below min_success|too small to herald|is past a limit"
    "|cancel to a norm near zero|limited to a bond dimension|cannot be laid on a"
)
MAX_WIRES = 11


def _graded(rng, shape, smallest):
    return oracle.gaussian(rng, *shape) * np.geomspace(1, smallest, shape[2])


def _gauge(draw, rng, size):
    kind = draw(st.sampled_from(["none", "dense", "scaled"]))
    if kind == "scaled":
        return np.diag(10.0 ** rng.uniform(-6, 6, size))
    return oracle.gaussian(rng, size, size) if kind == "dense" else np.eye(size)


@st.composite
def chains(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    periodic, smallest = draw(st.booleans()), 10.0 ** -draw(st.sampled_from([0, 0, 2, 6, 9, 12]))
    levels = rng.choice([2, 2, 2, 2, 2, 2, 1, 3, 4], draw(st.integers(1, MAX_WIRES))).tolist()
    levels[0] = max(2, levels[0])
    while sum((d - 1).bit_length() for d in levels) > MAX_WIRES:
        levels.pop()
    ranks = rng.integers(
        draw(st.integers(1, 2)), 1 + draw(st.integers(2, 4 - periodic)), len(levels)
    )
    bonds = ranks + draw(st.integers(0, 1)) * rng.integers(0, 3, len(levels))
    if not periodic:
        ranks[0] = bonds[0] = 1
    gauges = [_gauge(draw, rng, bond) for bond in bonds]
    real = draw(st.booleans())
    tensors = []
    for k, level in enumerate(levels):
        j = (k + 1) % len(levels)
        core = _graded(rng, (ranks[k], level, ranks[j]), smallest)
        left, right = np.linalg.inv(gauges[k])[:, : ranks[k]], gauges[j][: ranks[j]]
        tensors.append(np.tensordot(left, core.real if real else core, 1) @ right)
    tensors[0] = tensors[0] * 10.0 ** draw(st.sampled_from([0, -120, 120]))
    return mp.MPS(tensors, periodic)


@st.composite
def uniform_rings(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    smallest = 10.0 ** -draw(st.sampled_from([0, 0, 3, 12]))
    sizes = draw(st.sampled_from([[1], [2], [3], [1, 1], [1, 1, 1], [2, 1], [2, 2]]))
    parts = [_graded(rng, (size, 2, size), smallest) for size in sizes]
    kind, length = (
        draw(st.sampled_from(["sum", "repeat", "triangular", "periodic"])),
        draw(st.integers(1, MAX_WIRES)),
    )
    if kind == "repeat" and sizes[0] < 3:
        parts = [parts[0], np.exp(0.3j) * parts[0]]
    tensor = oracle.direct_sum(*parts)
    first = len(parts[0])
    if kind == "triangular":
        tensor[:first, :, first:] = oracle.gaussian(rng, first, 2, len(tensor) - first)
    if kind == "periodic" and len(parts) == 2:
        tensor = oracle.gaussian(rng, *tensor.shape) * (tensor == 0)
        length = max(2, length // 2 * 2)
    gauge = _gauge(draw, rng, len(tensor))
    return mp.MPS.uniform(np.tensordot(np.linalg.inv(gauge), tensor, 1) @ gauge, length)


@st.composite
def requests(draw):
    mps = draw(st.one_of(chains(), chains(), uniform_rings()))
    protocol = draw(st.sampled_from(["all_at_once", "auto", "sequential", "split", "amplified"]))
    options = {"protocol": protocol, "synthesis": draw(st.sampled_from(["analytic", "auto"]))}
    if protocol != "sequential":
        options["isometry"] = draw(st.sampled_from(["seq", "auto", "tree", "seq_aa", "ren_aa"]))
        cuts = draw(st.sets(st.integers(1, max(1, len(mps) - 1)), max_size=2))
        sizes = np.diff(sorted({0, len(mps), *cuts})).tolist()
        options["block_size"] = draw(st.sampled_from([None, sizes, len(mps) // 2 + 1, 3, 5]))
        options["min_success"] = draw(st.sampled_from([None, None, 0, 0.5, 1]))
    if protocol == "split":
        options["amplify_splits"] = draw(st.booleans())
        options["split_size"] = draw(st.sampled_from([None, 1, 2]))
    options["objective"] = draw(st.sampled_from(["depth", "cnots"]))
    options["connectivity"] = draw(st.sampled_from(["all", "all", "line", "ring"]))
    if options["connectivity"] != "all" and draw(st.integers(0, 9)):
        options.update(isometry="auto", amplify_splits=False)  # else it is mostly refused
    return mps, options | draw(st.one_of(st.just({}), st.just({}), budgets()))


def budgets():
    rates = st.sampled_from([0, 1e-3, 0.03])
    limits = {
        "min_fidelity": st.sampled_from([0, 0.5, 0.9, 0.99, 1]),
        "max_cnots": st.integers(0, 30),
        "max_depth": st.integers(0, 12),
        "noise": st.builds(mp.Noise, rates, rates, rates),
    }
    plain = st.sampled_from([{}, {"protocol": "auto", "isometry": "auto", "block_size": None}])
    drawn = st.fixed_dictionaries({}, optional=limits).filter(bool)
    return st.builds(lambda limits, rest: limits | rest | {"effort": 0.02}, drawn, plain)


@settings(
    max_examples=int(os.environ.get("PL_MPSPREP_CASES", 120)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(requests())
def test_right_state_or_documented_error(case):
    mps, options = case
    if options["protocol"] != "split":
        options = {name: value for name, value in options.items() if "split" not in name}
    limited = options.keys() & {"max_cnots", "max_depth"}
    try:
        plan = mp.plan(mps, **options)
    except ValueError as error:
        assert DOCUMENTED.search(str(error)) or (limited and "No circuit" in str(error)), error
        return
    assert options["protocol"] in ("auto", plan.protocol)
    assert options.get("isometry", "auto") in ("auto", plan.isometry)
    assert plan.success_probability >= (options.get("min_success") or 0)
    if limited or options.keys() & {"min_fidelity", "noise"}:
        oracle.assert_within(mps, plan, **options)
        assert plan.expected_fidelity <= plan.fidelity + 1e-12
    else:
        oracle.assert_prepares(mps, **options)
        assert abs(plan.verify() - 1) < 1e-9
