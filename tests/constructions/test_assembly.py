import pytest

import pl_mpsprep as mp
from pl_mpsprep._constructions import assembly
from pl_mpsprep._constructions.assembly import Recipe, assemble
from pl_mpsprep._constructions.block import schmidt_block
from pl_mpsprep._mps.chain import chain_of
from pl_mpsprep._state.mps import frozen


@pytest.fixture
def block():
    return schmidt_block(chain_of(frozen(mp.states.haar_uniform(16, 2, seed=0))), 0, 8)


@pytest.mark.parametrize("is_listed_as_amplified", [False, True])
def test_new_isometry_is_not_built_as_another(block, monkeypatch, is_listed_as_amplified):
    if is_listed_as_amplified:
        monkeypatch.setattr(assembly, "is_amplified", lambda isometry: True)
    with pytest.raises(NotImplementedError, match="isometry='new'"):
        assemble(Recipe(block, corrected=True, isometry="new"))


def test_only_seq_is_built_on_a_line(block):
    with pytest.raises(NotImplementedError, match="isometry='tree'.*on a line"):
        assemble(Recipe(block, corrected=True, isometry="tree", line=True))
