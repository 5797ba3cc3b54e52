"""A protocol, isometry or kind of step that the costs do not know is never priced as another."""

import pytest

import pl_mpsprep as mp
from pl_mpsprep._circuit.description import Circuit, Odds, Step, routine
from pl_mpsprep._mps.chain import chain_of
from pl_mpsprep._planning.blocks import isometry_costs
from pl_mpsprep._planning.blocks.partition import Partitions, requested_sizes
from pl_mpsprep._planning.blocks.priced_partition import PricedPartition
from pl_mpsprep._planning.blocks.protocol_costs import Variant
from pl_mpsprep._planning.exact import exact_candidates
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.piece_costs import circuit_cnots
from pl_mpsprep._state.mps import frozen
from pl_mpsprep._synthesis.target import Style


def ring(length):
    return frozen(mp.states.haar_uniform(length, 2, seed=0))


@pytest.fixture
def partitions():
    tensors = ring(16)
    return Partitions(chain_of(tensors), tensors.offsets, Style())


@pytest.mark.parametrize(("length", "block_size"), [(16, None), (16, 8), (1, None), (1, 1)])
def test_new_protocol_is_not_offered(length, block_size):
    with pytest.raises(NotImplementedError, match="protocol='new'"):
        exact_candidates(ring(length), Options(protocol="new", block_size=block_size))


def test_new_protocol_is_neither_priced_nor_built(partitions):
    priced = PricedPartition.of(partitions, partitions.partition(requested_sizes(8, 16)), "seq")
    with pytest.raises(NotImplementedError, match="protocol='new' has no price"):
        priced.stages.expected_depth(Variant("new", amplified=False), {})
    with pytest.raises(NotImplementedError, match="protocol='new' has no construction"):
        priced.circuit("new", Odds())


@pytest.mark.parametrize("block_size", [None, 8])
def test_new_isometry_is_not_offered(block_size):
    with pytest.raises(NotImplementedError, match="isometry='new'"):
        exact_candidates(ring(16), Options(isometry="new", block_size=block_size))


@pytest.mark.parametrize("is_listed_as_amplified", [False, True])
def test_new_isometry_is_not_priced(partitions, monkeypatch, is_listed_as_amplified):
    if is_listed_as_amplified:
        monkeypatch.setattr(isometry_costs, "is_amplified", lambda isometry: True)
    costs = partitions.costs
    for method in (costs.has_room, costs.least_depth, costs.price):
        with pytest.raises(NotImplementedError, match="isometry='new'"):
            method(costs.block(0, 8), "new")
    with pytest.raises(NotImplementedError, match="isometry='new'"):
        costs.least_sites("new")


def test_new_kind_of_step_is_not_free():
    class Teleport:
        pass

    stage = routine([Step(Teleport(), (0, 1))])
    with pytest.raises(NotImplementedError, match="Teleport"):
        circuit_cnots(Circuit(2, (), (), (stage,), (), Odds()), Style())
