"""The package without its optional libraries, in one new process, as that is slow to start."""

import subprocess
import sys

PROGRAM = """
import sys
sys.modules["quimb"] = None  # or PennyLane loads it
import numpy as np, pennylane as qml
del sys.modules["quimb"]

import pl_mpsprep as mp
extras = {"quimb", "tenpy", "qiskit", "pyscf"}
print("loaded:", sorted(extras & set(sys.modules)))

sys.modules.update(dict.fromkeys(extras))
mp.qchem.ground_state(qml.qchem.Molecule(["H", "H"], np.eye(3)[:2]), "turned")
mp.MPS.ground_state(qml.spin.transverse_ising("chain", [10]))
mp.MPS.ground_state(qml.spin.transverse_ising("chain", [40]))
"""


def test_import_loads_no_extra_and_only_a_large_problem_needs_one():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert result.stdout.strip() == "loaded: []", result.stderr
    assert "on 40 wires" in result.stderr and "pip install physics-tenpy" in result.stderr
