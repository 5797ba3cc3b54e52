"""Today's pickles name nothing private, and old ones find every name that they hold."""

import copy
import io
import pickle
import sys

import numpy as np
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep import _old_pickles, _pickling, paper
from tests.marks import noisy
from tests.released import record
from tests.released.test_promises import RELEASES, varied


class Naming(pickle.Unpickler):
    def __init__(self, value, protocol):
        super().__init__(io.BytesIO(pickle.dumps(value, protocol)))
        self.names = set()

    def find_class(self, module, name):
        if module.startswith("pl_mpsprep"):
            self.names.add(f"{module}.{name}")
        return super().find_class(module, name)


def private_names(value, protocol=pickle.HIGHEST_PROTOCOL):
    reader = Naming(value, protocol)
    reader.load()
    return reader.names - {"pl_mpsprep._pickling.revive"}


class Scaled(mp.MPSLayer):
    def forward(self):
        return 2 * super().forward()


@noisy
@pytest.mark.parametrize("protocol", [2, 5])  # torch's, and the latest
def test_new_objects_are_pickled_by_stored_names_alone(brief_search, protocol):
    made = record.stored_objects(), record.varied_objects(), mp.MPS.from_amplitudes({"01": 1})
    assert private_names(made, protocol) == set()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_so_are_old_ones_once_they_are_opened(release):
    files = {"layers.pt", "models.pt"} & {path.name for path in release.iterdir()}
    layers = [torch.load(release / name, weights_only=False) for name in files]
    paths = set(release.glob("*.pkl")) - {release / "ring_stages.pkl"}  # the first one is refused
    others = [pickle.loads(path.read_bytes()) for path in paths]
    assert private_names((layers, others, varied())) == set()


def test_no_old_name_has_been_taken_by_something_else():
    for module, name, stored_name in _old_pickles.old_names():
        assert getattr(sys.modules[module], name) is _pickling.STORED[stored_name]


def test_a_later_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_pickling, "FORMAT", _pickling.FORMAT + 1)
        later = pickle.dumps(mp.states.w(3))
    with pytest.raises(ValueError, match="Upgrade pl_mpsprep"):
        pickle.loads(later)


def test_an_earlier_format_is_upgraded_once(monkeypatch):
    earlier = pickle.dumps(mp.Noise(0.01))
    doubled = {("Noise", _pickling.FORMAT): lambda old: {**old, "cnot": 2 * old["cnot"]}}
    monkeypatch.setattr(_pickling, "UPGRADES", doubled)
    monkeypatch.setattr(_pickling, "FORMAT", _pickling.FORMAT + 1)
    assert copy.deepcopy(pickle.loads(earlier)) == mp.Noise(0.02)


def test_so_are_the_fields_of_a_named_tuple(monkeypatch):
    earlier = pickle.dumps(paper.Optimum(1.0, 2, 3))
    swapped = {("Optimum", _pickling.FORMAT): lambda old: (old[0], old[2], old[1])}
    monkeypatch.setattr(_pickling, "UPGRADES", swapped)
    monkeypatch.setattr(_pickling, "FORMAT", _pickling.FORMAT + 1)
    assert pickle.loads(earlier) == (1.0, 3, 2)


def test_a_class_of_a_later_release_asks_for_an_upgrade():
    later = pickle.dumps(mp.Noise(0.01)).replace(b"Noise", b"Later")
    with pytest.raises(ValueError, match="Upgrade pl_mpsprep"):
        pickle.loads(later)


def test_a_users_subclass_keeps_its_class_and_its_options():
    layer = Scaled(record.CHAIN, record.OBSERVABLES, connectivity="line", effort=0.5)
    twin = pickle.loads(pickle.dumps(layer))
    assert type(twin) is Scaled and twin.plan == layer.plan
    assert np.allclose(twin(), 2 * mp.MPSLayer(record.CHAIN, record.OBSERVABLES)())


@pytest.mark.parametrize("name", ["flatten_image", "unflatten_image"])
def test_an_old_pipeline_finds_the_functions_of_images(name):
    by_name = f"cpl_mpsprep.data._states\n{name}\n.".encode()
    assert pickle.loads(by_name) is getattr(mp.data, name)
