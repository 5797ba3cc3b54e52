"""Each demo in its small form."""

import pytest

from demos import evolution, noise, paper_figures, prepare, qpd, train_tensors


def run(demo, folder, plots=1):
    results = demo.main(folder, small=True)
    assert [path.read_bytes()[1:4] for path in folder.glob("*.png")] == [b"PNG"] * plots
    return results


def test_prepare(tmp_path, brief_search):
    results = run(prepare, tmp_path, plots=2)
    assert results["energy error"] < 1e-9 and results["fidelity"] > 1 - 1e-10
    assert results["gain"] > 1.2 and results["depth ratio"] < 0.3


def test_noise(tmp_path, brief_search):
    pytest.importorskip("mps_to_circuit")
    fidelities = run(noise, tmp_path)
    ours = fidelities["our choice"]
    assert ours > max(fidelities["our exact circuit"], fidelities["mps-to-circuit at its best"])
    assert abs(ours - fidelities["estimate"]) < 0.1


@pytest.mark.slow
def test_evolution(tmp_path, brief_search):
    for curves in run(evolution, tmp_path).values():
        assert all(ours >= plain for ours, plain in zip(curves.ours, curves.plain))
        assert curves.ours[-1] > max(0.9, curves.plain[-1])


def test_train_tensors(tmp_path):
    errors = run(train_tensors, tmp_path)
    assert 0 < errors["last"] < 0.01 * errors["first"]


def test_qpd(tmp_path):
    results = run(qpd, tmp_path)
    assert results["deviation"] < 4 and results["energy deviation"] < 4
    assert 0 < results["relative error"] < 0.03  # in half the steps of the full demo


def test_paper_figures(tmp_path):
    rings = run(paper_figures, tmp_path, plots=5)["rings"]
    assert rings[4, "S&C"][1000] < rings[4, "A@O"][1000] < rings[4, "ε = 0.001"][1000]
