"""Load a photograph into 16 qubits, and classify digits with a hybrid model.

Both data sets ship with scikit-learn. The photograph is its flower.jpg (CC BY 2.0), which it
credits to danielbuechele and the Flickr account vultilion. The digits are the UCI set of
E. Alpaydin and C. Kaynak.
"""

from pathlib import Path

import numpy as np
import pennylane as qml
import torch
from sklearn.datasets import load_digits, load_sample_image
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import pl_mpsprep as mp
from demos import peers
from demos.common import OUTPUT, command_line, figure, save


def photograph(axes: list, small: bool) -> dict[str, float]:
    """Plot the fidelity of a loaded photograph against its CNOT count."""
    image = load_sample_image("flower.jpg").mean(axis=2)[85:341, 192:448]
    image = image[::16, ::16] if small else image
    counts, fidelities = [], []
    for bond in (2, 4) if small else (2, 4, 8, 16, 32):
        mps = mp.data.from_image(image, max_bond=bond)
        counts.append(mp.plan(mps, min_success=1).resources().cnot_count)
        fidelities.append(1 - mps.truncation_error)
        print(f"bond {bond:2}: fidelity {fidelities[-1]:.4f} with {counts[-1]:,} CNOTs")
    whole, budgets = mp.data.from_image(image), (6,) if small else (15, 40)
    plans = [mp.plan(whole, max_cnots=budget) for budget in budgets]
    fitted = [(plan.resources().cnot_count, plan.fidelity) for plan in plans]
    for count, fidelity in fitted:
        print(f"within a budget: fidelity {fidelity:.4f} with {count} CNOTs")
    vector = mp.data.flatten_image(image)
    exact, _ = peers.cnots(
        peers.lowered(qml.StatePrep(vector, range(mps.num_wires), normalize=True))
    )
    print(f"qml.StatePrep: fidelity 1 with {exact:,} CNOTs on {mps.num_wires} qubits")

    axes[0].imshow(mp.data.unflatten_image(mps.to_vector(), image.shape), cmap="gray")
    axes[0].set(title=f"Loaded at bond {bond}", xticks=[], yticks=[])
    axes[1].semilogx(counts, fidelities, "o-", label="MPSStatePrep, truncated")
    axes[1].semilogx(*zip(*fitted, strict=True), "^-", label="MPSStatePrep, max_cnots")
    axes[1].semilogx([exact], [1], "s", label="qml.StatePrep")
    axes[1].set(xlabel="CNOTs", ylabel="fidelity")
    return {"fidelity": fidelities[-1], "cnot ratio": counts[-1] / exact}


def ansatz(angles: torch.Tensor) -> None:
    """Queue layers of RY rotations and a ring of CNOTs."""
    qml.BasicEntanglerLayers(angles, wires=range(6), rotation=qml.RY)


def digits(axes: list, small: bool) -> dict[str, float]:
    """Train a quantum layer and a linear readout on batches of digits."""
    data = load_digits()
    count = 250 if small else len(data.target)
    split = train_test_split(data.images[:count], data.target[:count], random_state=0)
    flat = (np.array([mp.data.flatten_image(image) for image in part]) for part in split[:2])
    train, test = (torch.tensor(vectors, dtype=torch.float32) for vectors in flat)
    labels, held_out = (torch.tensor(part) for part in split[2:])
    baseline = LogisticRegression(max_iter=5000).fit(split[0].reshape(-1, 64), split[2])
    baseline_accuracy = baseline.score(split[1].reshape(-1, 64), split[3])

    torch.manual_seed(0)
    observables = [pauli(k) for k in range(6) for pauli in (qml.X, qml.Z)]
    pairs = [(a, b) for a in range(6) for b in range(a)]
    observables += [pauli(a) @ pauli(b) for a, b in pairs for pauli in (qml.X, qml.Z)]
    model = torch.nn.Sequential(
        mp.MPSLayer(None, observables, ansatz, {"angles": np.zeros((1, 6))}, max_bond=4),
        torch.nn.BatchNorm1d(len(observables)),
        torch.nn.Linear(len(observables), 10),
    )
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    accuracies = []
    for epoch in range(2 if small else 6):
        model.train()
        for batch in torch.randperm(len(train)).tensor_split(len(train) // 24):
            optimiser.zero_grad()
            scores = model(train[batch])
            torch.nn.functional.cross_entropy(scores, labels[batch]).backward()
            optimiser.step()
        with torch.no_grad():
            accuracies.append(float((model.eval()(test).argmax(dim=1) == held_out).double().mean()))
        print(f"epoch {epoch + 1}: held-out accuracy {accuracies[-1]:.3f}")
    print(f"logistic regression: held-out accuracy {baseline_accuracy:.3f}")

    axes[2].plot(range(1, len(accuracies) + 1), accuracies, "o-", label="hybrid model")
    axes[2].axhline(baseline_accuracy, color="gray", label="logistic regression")
    axes[2].set(xlabel="epoch", ylabel="held-out accuracy")
    return {"accuracy": accuracies[-1]}


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Load a photograph, and classify digits."""
    plot, axes = figure(3)
    results = photograph(axes, small) | digits(axes, small)
    save(plot, output, "data_loading")
    return results


if __name__ == "__main__":
    command_line(main)
