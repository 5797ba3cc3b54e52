import numpy as np
import pytest

import pl_mpsprep as mp
from pl_mpsprep._interface.plan import compiler_of
from tests import oracle
from tests.marks import slow

EXACT = [
    {"protocol": "all_at_once"},
    {"protocol": "split"},
    {"protocol": "split", "amplify_splits": True},
    {"protocol": "amplified"},
]
ISOMETRIES = ["seq", "tree", "seq_aa", "ren_aa"]


def named(options):
    return "-".join(map(str, options.values()))


def chain(kind, blocks):
    if kind == "uniform":
        return mp.MPS.uniform(oracle.random_tensors(1, 2, periodic=True, seed=3)[0], sum(blocks))
    return mp.MPS(oracle.random_tensors(sum(blocks), 2, periodic=kind == "ring"), kind == "ring")


def assert_chain_prepares(mps, **options):
    gates, plan = oracle.gates_of(mps, **options)
    overlap, success = oracle.ChainSimulator(gates, mps.num_wires).compare(mps.tensors)
    assert abs(overlap - 1) < 1e-6 and 1 - abs(overlap) ** 2 < 1e-10
    assert success == pytest.approx(plan.success_probability, rel=1e-6)
    assert plan.verify() == pytest.approx(1, abs=1e-10)
    return plan


@pytest.mark.parametrize("isometry", ISOMETRIES)
@pytest.mark.parametrize("options", EXACT, ids=named)
@pytest.mark.parametrize(
    ("kind", "blocks"), [("open", (2, 8, 3)), ("ring", (7, 8)), slow("uniform", (8, 7))]
)
def test_every_pair_is_exact_on_uneven_blocks(kind, blocks, options, isometry):
    _, plan = oracle.assert_prepares(
        chain(kind, blocks), block_size=blocks, isometry=isometry, **options
    )
    assert (plan.protocol, plan.isometry, plan.blocks) == (options["protocol"], isometry, blocks)
    assert plan.verify() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("options", EXACT, ids=named)
@pytest.mark.parametrize("kind", ["open", "ring", "uniform"])
def test_many_short_blocks(kind, options):
    blocks = (3, 3, 4, 3)
    splits = {"split_size": 2} if options["protocol"] == "split" else {}
    _, plan = oracle.assert_prepares(chain(kind, blocks), block_size=blocks, **options, **splits)
    assert plan.verify() == pytest.approx(1, abs=1e-10)
    assert (plan.success_probability == 1) == (options["protocol"] == "amplified")


@pytest.mark.parametrize("isometry", ISOMETRIES)
@pytest.mark.parametrize(("bond", "physical", "blocks"), [(3, 2, (1, 11, 2)), (2, 3, (1, 4, 1))])
def test_padded_bonds_and_sites(bond, physical, blocks, isometry):
    mps = mp.MPS(oracle.random_tensors(sum(blocks), bond, physical=physical))
    oracle.assert_prepares(mps, protocol="all_at_once", block_size=blocks, isometry=isometry)


@pytest.mark.parametrize(("blocks", "rounds"), [((12,), 1), ((3, 3, 3, 3), 4)])
def test_amplified_ancillas_read_zero_without_measurement(blocks, rounds):
    mps = mp.states.haar_uniform(12, 2, correlation_length=5, seed=0)
    gates, _ = oracle.assert_prepares(mps, protocol="amplified", block_size=blocks)
    stages = mp.MPSStatePrep(
        mps, range(12), protocol="amplified", block_size=blocks
    ).decomposition()
    assert sum(stage.name == "ZeroReflection" for stage in stages) == 2 * rounds
    overlap = np.vdot(oracle.state(mps.tensors), oracle.simulate(gates, range(12)))
    assert abs(overlap) ** 2 > 1 - 1e-10


@pytest.mark.parametrize(
    ("periodic", "options"),
    [
        (False, {}),
        (False, {"protocol": "sequential"}),
        slow(False, {"protocol": "split"}),
        slow(True, {}),
    ],
)
def test_two_hundred_sites_by_tensor_contraction(periodic, options):
    mps = mp.MPS(oracle.random_tensors(200, 2, periodic=periodic), periodic)
    plan = assert_chain_prepares(mps, **options)
    assert (plan.success_probability < 1) == (plan.protocol != "sequential")


def test_long_ring_in_sequence():
    assert_chain_prepares(mp.states.haar_uniform(70, 2, seed=0), protocol="sequential")


@pytest.mark.parametrize(
    ("isometry", "size"), [("seq", 3), ("tree", 3), ("seq_aa", 5), ("ren_aa", 7)]
)
def test_small_block_names_the_size_that_would_do(isometry, size):
    options = {"protocol": "all_at_once", "isometry": isometry}
    mps = chain("uniform", [size, size - 1])
    with pytest.raises(ValueError, match=f"block_size={size} or more"):
        mp.plan(mps, block_size=[size, size - 1], **options)
    assert mp.plan(chain("uniform", [size] * 2), block_size=size, **options).blocks == (size, size)


@pytest.mark.parametrize("isometry", ISOMETRIES)
@pytest.mark.parametrize("kind", ["open", "uniform"])
def test_approximate_reports_its_true_distance(kind, isometry):
    blocks = (2, 8, 3) if kind == "open" else (7, 7)
    mps = chain(kind, blocks)
    gates, plan = oracle.gates_of(mps, protocol="approximate", block_size=blocks, isometry=isometry)
    fidelity = abs(np.vdot(oracle.state(mps.tensors), oracle.simulate(gates, range(len(mps))))) ** 2
    assert 0 < plan.error == pytest.approx(np.sqrt(1 - fidelity), rel=1e-5)
    assert plan.verify() == pytest.approx(fidelity, abs=1e-10)


@pytest.mark.parametrize("error", [0.3, 1e-2, 1e-4])
def test_approximate_takes_the_smallest_block(error):
    mps = mp.states.haar_uniform(2000, 2, correlation_length=2, seed=0)
    plan = mp.plan(mps, protocol="approximate", error=error)
    assert np.sqrt(1 - plan.verify()) <= error
    with pytest.raises(ValueError, match="above error="):
        mp.plan(mps, protocol="approximate", error=error, block_size=min(plan.blocks) - 1)


def test_verify_notices_wrong_gates():
    plan = mp.plan(chain("ring", (5, 5)), protocol="all_at_once", block_size=5)
    pieces = compiler_of(plan).pieces
    piece = max(pieces, key=lambda one: len(pieces[one].gates))
    pieces[piece] = pieces[piece].inverse()
    assert plan.verify() < 0.9
    mp.plan(chain("ring", (5, 5)), protocol="all_at_once", block_size=5)  # replaces it in the cache
