import hashlib
import io
import json
import os
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_mpsprep as mp
from pl_mpsprep._circuit import compiler
from pl_mpsprep._interface import plan as planning
from tests import oracle

RING = mp.MPS(oracle.random_tensors(8, 2, periodic=True), periodic=True)
REQUESTS = [
    {},
    {"protocol": "split", "block_size": 4},
    {"protocol": "amplified", "block_size": [8], "isometry": "seq_aa"},
    {"max_cnots": 6, "noise": mp.Noise(0.01, idle=0.001), "effort": 0.05},
    {"protocol": "sequential", "min_fidelity": 0.1},
]


@pytest.mark.parametrize("options", REQUESTS, ids=str)
def test_a_saved_plan_keeps_its_gates(options, tmp_path, monkeypatch):
    plan = mp.plan(RING, **options)
    plan.save(path := tmp_path / "state.plan")
    for module, name in ((compiler, "synthesise"), (planning, "choose"), (pickle, "loads")):
        monkeypatch.setattr(module, name, None)
    loaded = mp.Plan.load(path)
    assert loaded == plan and loaded.to_qasm() == plan.to_qasm()
    assert (loaded.resources(), str(loaded)) == (plan.resources(), str(plan))
    gates, _ = oracle.assert_within(RING, loaded)
    tape = qml.tape.QuantumScript([mp.MPSStatePrep(loaded, range(8))], [qml.state()])
    (vector,) = qml.execute([tape], qml.device("default.qubit", wires=8))
    assert np.allclose(vector * plan.success_probability**0.5, oracle.simulate(gates, range(8)))
    assert pickle.load(io.BytesIO(pickle.dumps(loaded))).to_qasm() == plan.to_qasm()


@pytest.mark.parametrize("name", ["split", "fitted"])
def test_format_1_stays_loadable(name):
    plan = mp.Plan.load(Path(__file__).parent / f"format_1_{name}.plan")
    assert plan.protocol == name
    oracle.assert_within(RING, plan)


def _rewritten(data, change):
    arrays = dict(np.load(io.BytesIO(data)))
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "damaged"),
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:], "damaged"),
        (lambda data: pickle.dumps([1]), "not a saved plan"),
        (lambda data: _rewritten(data, lambda h, a: a["reals"].fill(0.5)), "checksum"),
        (lambda data: _rewritten(data, lambda h, a: a.update(reals=np.array([{}]))), "damaged"),
        (lambda data: _rewritten(data, lambda h, a: h.update(version=2)), "format 2.*Upgrade"),
    ],
)
def test_damaged_or_newer_file(damage, message, tmp_path):
    mp.plan(RING).save(path := tmp_path / "state.plan")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"state.plan.*{message}"):
        mp.Plan.load(path)


@pytest.mark.parametrize("entry", ["header", "reals", "extra", "alone"])
def test_a_file_of_packed_zeros_is_refused_unopened(entry, tmp_path):
    mp.plan(RING).save(path := tmp_path / "state.plan")
    with np.load(path) as saved:
        arrays = {} if entry == "alone" else dict(saved)
    with path.open("wb") as file:
        np.savez_compressed(file, **{**arrays, entry: np.zeros(2_000_000)})
    tracemalloc.start()
    with pytest.raises(ValueError, match="not a saved plan"):
        mp.Plan.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000


def test_the_limit_on_size_is_stated(tmp_path):
    mp.plan(RING).save(path := tmp_path / "state.plan")
    with pytest.raises(ValueError, match="limit of 1,000.*max_bytes"):
        mp.Plan.load(path, max_bytes=1000)


def test_saving_replaces_a_file_whole_or_not_at_all(tmp_path, monkeypatch):
    old, new = mp.plan(mp.states.ghz(2)), mp.plan(mp.states.ghz(3))
    old.save(path := tmp_path / "state.plan")
    path.chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)

    def full(descriptor):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full)
        new.save(path)
    assert mp.Plan.load(path) == old and set(tmp_path.iterdir()) == {path, link}
    new.save(link)
    assert mp.Plan.load(path) == new and link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    with pytest.raises(FileNotFoundError, match="state.plan"):
        new.save(tmp_path / "missing" / "state.plan")


def test_a_folder_that_takes_no_new_file_leaves_the_old_one(tmp_path, monkeypatch):
    mp.plan(mp.states.ghz(2)).save(path := tmp_path / "state.plan")
    old, opened = path.read_bytes(), Path.open

    def only_existing(file, *args, **kwargs):  # since root may write in any folder
        if not file.exists():
            raise PermissionError(13, "Permission denied")
        return opened(file, *args, **kwargs)

    monkeypatch.setattr(Path, "open", only_existing)
    monkeypatch.setattr(os, "access", lambda file, mode: file != tmp_path)
    with pytest.raises(PermissionError, match="same folder.*state.plan"):
        mp.plan(mp.states.ghz(3)).save(path)
    assert path.read_bytes() == old


def test_any_flipped_bit_is_refused_or_harmless():
    plan = mp.plan(mp.states.aklt(6), protocol="all_at_once", block_size=3)
    whole = plan._file_bytes()
    for place in [*range(200), *range(len(whole) - 250, len(whole))]:
        for bit in range(8) if place < 200 else [place % 8]:
            damaged = bytearray(whole)
            damaged[place] ^= 1 << bit
            try:
                assert planning.restored(bytes(damaged)) == plan
            except ValueError as error:
                assert "Upgrade" not in str(error)


def _fields(header, kind):
    return next(fields for name, fields in header["objects"] if name == kind)


@pytest.mark.parametrize(
    "news",
    [
        lambda header: _fields(header, "Options").update(new=None),
        lambda header: _fields(header, "Options").update(connectivity="grid"),
        lambda header: _fields(header, "Gates").update(new=1),
        lambda header: _fields(header, "Stored")["choices"].append(["new", 1]),
        lambda header: _fields(header, "Stored").update(wires={"set": [1]}),
        lambda header: header["objects"].append(["New", {}]),
    ],
    ids=["option", "value", "field", "choice", "kind of value", "class"],
)
def test_a_sound_file_with_something_new_asks_for_an_upgrade(news):
    def change(header, arrays):
        news(header)
        pools = b"".join(arrays[name].tobytes() for name in ("complexes", "reals", "integers"))
        text = json.dumps([header["objects"], header["root"]]).encode()
        header["checksum"] = hashlib.sha256(text + pools).hexdigest()

    with pytest.raises(ValueError, match="Upgrade"):
        planning.restored(_rewritten(mp.plan(mp.states.ghz(3))._file_bytes(), change))
