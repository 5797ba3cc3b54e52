"""Mutual information, the orders that it suggests, and the swaps that reach them."""

import itertools

import networkx as nx
import numpy as np
import pytest

from pl_mpsprep._checks import Refusal
from pl_mpsprep._mps.arrangement import arranged
from pl_mpsprep._mps.canonical import right_canonical
from pl_mpsprep._mps.information import mutual_information
from pl_mpsprep._mps.swaps import crossings, nearly_reordered, reordered
from tests import oracle


def entropy(vector, wires):
    rows = np.moveaxis(vector, wires, range(len(wires))).reshape(2 ** len(wires), -1)
    weights = np.linalg.svd(rows, compute_uv=False) ** 2
    return -weights @ np.log(weights)


def decaying(graph):
    """Return information that falls with the distance on a graph, whose nodes are shuffled."""
    nodes = list(graph)
    np.random.default_rng(0).shuffle(nodes)
    information = 0.3 ** nx.floyd_warshall_numpy(graph, nodes)
    np.fill_diagonal(information, 0)
    return nodes, information


def test_mutual_information_is_that_of_the_vector():
    tensors = oracle.random_tensors(7, 4)
    vector = oracle.state(tensors).reshape((2,) * 7)
    expected = np.zeros((7, 7))
    for a, b in itertools.permutations(range(7), 2):
        expected[a, b] = entropy(vector, [a]) + entropy(vector, [b]) - entropy(vector, [a, b])
    assert np.allclose(mutual_information(right_canonical(tensors)), expected)


def test_a_distant_partner_is_found_past_many_others():
    middle = [np.kron(np.eye(2)[:, None], site) for site in oracle.random_tensors(80, 2)]
    chain = right_canonical([np.eye(2)[None], *middle, np.eye(2)[:, :, None]])
    assert mutual_information(chain)[0, -1] == pytest.approx(2 * np.log(2))


@pytest.mark.parametrize(
    ("graph", "longest_edge"),
    [
        (nx.path_graph(200), 1),
        (nx.disjoint_union(nx.path_graph(20), nx.path_graph(20)), 1),
        (nx.grid_2d_graph(2, 30), 2),
        (nx.grid_2d_graph(3, 12), 5),
    ],
    ids=["chain", "two chains", "ladder", "strip"],
)
def test_neighbours_end_up_close(graph, longest_edge):
    nodes, information = decaying(graph)
    order, share = arranged(information)
    places = {nodes[wire]: place for place, wire in enumerate(order)}
    assert max(abs(places[a] - places[b]) for a, b in graph.edges) <= longest_edge
    assert share < 0.5


@pytest.mark.parametrize("decay", [0, 0.3, 1], ids=["product", "chain", "GHZ"])
def test_a_good_order_stays(decay):
    distances = abs(np.subtract.outer(range(12), range(12)))
    assert arranged(decay**distances - np.eye(12))[1] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(4))
def test_swaps_transpose_the_vector(seed):
    tensors = oracle.random_tensors(7, 3, periodic=seed == 0, seed=seed)
    order = np.random.default_rng(seed).permutation(7).tolist()
    expected = oracle.state(tensors).reshape((2,) * 7).transpose(order).ravel()
    assert np.allclose(oracle.state(reordered(tensors, order)), expected)


def test_an_order_that_does_not_suit_the_state_is_refused():
    order = np.random.default_rng(0).permutation(60).tolist()
    with pytest.raises(Refusal, match="bonds grow too large"):
        reordered(oracle.random_tensors(60, 4), order, max_work=1e8)


def test_capped_swaps_tell_what_they_lose():
    tensors = [
        0.3 * site + np.eye(*site.shape[::2])[:, None] for site in oracle.random_tensors(12, 6)
    ]
    order = [*range(0, 12, 2), *range(1, 12, 2)]
    expected = oracle.state(tensors).reshape((2,) * 12).transpose(order).ravel()
    chain, lost = nearly_reordered(tensors, order, work=8e5)
    assert max(map(len, chain)) == 8 and lost > 1e-4
    assert lost == pytest.approx(1 - abs(np.vdot(expected, oracle.state(chain))) ** 2, rel=0.2)
    assert (crossings(order), crossings(range(12))) == (3, 1)
