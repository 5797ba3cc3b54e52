"""What is asked for, how it is searched for, and what counts as a refusal."""

import numpy as np
import pennylane as qml
import pytest

import pl_mpsprep as mp
from pl_mpsprep._cache import fingerprint
from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.gates import Gate, Gates


def test_keywords_give_the_same_options_back():
    options = Options.parse({"connectivity": "ring", "effort": 3, "block_size": [2, 3]})
    again = Options.parse(options.keywords())
    assert (again, again.search) == (options, options.search) and again.search.effort == 3


def test_the_search_is_in_the_key_of_the_cache_but_not_in_a_plans_identity():
    def template(effort):
        return mp.MPSStatePrep(mp.states.w(4), range(4), effort=effort).plan

    assert template(1) is template(1) and template(1) is not template(2)
    assert template(1) == template(2)


def test_a_fingerprint_sees_every_number_and_refuses_what_it_cannot_read():
    def like(angle):
        return Options(like=Gates(1, (Gate("RY", (0,), angle),) * 2000))

    assert fingerprint(like(0.1)) == fingerprint(like(np.float64(0.1)))
    assert fingerprint(like(0.1)) != fingerprint(like(np.nextafter(0.1, 1)))
    with pytest.raises(TypeError, match="QuantumScript"):
        fingerprint(qml.tape.QuantumScript([qml.RX(0.1, 0)]))


@pytest.mark.parametrize(
    "name, pairs", [("line", "01 12 23"), ("ring", "01 03 12 23"), ("all", "01 02 03 12 13 23")]
)
def test_connectivities_join_their_pairs(name, pairs):
    joins = Connectivity.of(name).joins
    found = [f"{a}{b}" for a in range(4) for b in range(a + 1, 4) if joins(a, b, 4)]
    assert found == pairs.split()


@pytest.mark.parametrize("module", ["choice", "truncated"])
def test_a_bug_in_a_family_is_not_taken_for_a_refusal(module, monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(f"pl_mpsprep._planning.{module}.exact_candidates", broken)
    with pytest.raises(np.linalg.LinAlgError):
        mp.plan(mp.states.haar(6, 4, seed=0), max_cnots=8, protocol="sequential")
