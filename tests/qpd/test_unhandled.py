"""A case that is accepted but not built must raise, and not be taken for another."""

import pennylane as qml
import pytest

import pl_mpsprep as mp
from pl_mpsprep.qpd import _running, _sampling


def test_a_new_isometry_is_not_built_as_another(monkeypatch):
    monkeypatch.setattr(_sampling, "ISOMETRIES", ("new",))
    with pytest.raises(NotImplementedError, match="isometry 'new'"):
        mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, isometry="new")


def test_a_new_method_is_not_run_as_another(monkeypatch):
    monkeypatch.setattr(_running, "METHODS", ("new",))
    samples = mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, samples=4)
    with pytest.raises(NotImplementedError, match="method 'new'"):
        mp.qpd.run(samples, method="new")
