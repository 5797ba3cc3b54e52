"""What the docstrings' examples take for granted."""

import os

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(autouse=True)
def usual_imports(doctest_namespace: dict[str, object], request: pytest.FixtureRequest) -> None:
    if request.node.name.endswith("MPS.from_pyblock3"):
        pytest.importorskip("pyblock3.hamiltonian")  # which has wheels for few platforms
    doctest_namespace.update(mp=mp, np=np, qml=qml, torch=torch)
