"""The two warm-start demos in their small forms."""

from demos import molecule, warm_start


def run(demo, folder):
    results = demo.main(folder, small=True)
    assert [path.read_bytes()[1:4] for path in folder.glob("*.png")] == [b"PNG"]
    return results


def test_warm_start(tmp_path):
    errors = run(warm_start, tmp_path)
    assert 0 < errors["warm"] < 0.01 < errors["cold last"] < errors["cold first"]
    assert (tmp_path / "warm_start.qasm").read_text().startswith("OPENQASM")


def test_molecule(tmp_path):
    results = run(molecule, tmp_path)
    peers = results["UCCSD"], results["ADAPT-VQE"]
    assert 0 < results["warm"] <= molecule.CHEMICAL_ACCURACY < min(peers)
    assert max(peers) < results["Hartree-Fock"] < 300
    assert results["electron error"] < 0.01 and results["spin"] < 0.05
    assert results["fidelity"] > 0.99 and results["layouts"] == 1
