"""Run the benchmarks named on the command line, or all of them."""

import os
import platform
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarks import circuits, planning, training
from benchmarks.harness import fill

DOCS = Path(__file__).parent.parent / "docs"


def machine() -> str:
    """Describe the hardware and the versions."""
    names = ("pennylane", "qiskit", "mps-to-circuit", "torch", "numpy")
    versions = ", ".join(f"{name} {version(name)}" for name in names)
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    return f"Measured on {cores} with Python {platform.python_version()}, {versions}."


SECTIONS = {
    "machine": machine,
    "peers": circuits.against_peers,
    "length": partial(circuits.depth_against_length, DOCS),
    "crossover": circuits.crossover,
    "paper": circuits.against_the_paper,
    "planning": planning.planning,
    "gauge": planning.gauge,
    "training": training.training,
    "qpd_variance": training.qpd_variance,
    "qpd_cost": training.qpd_cost,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        text = SECTIONS[name]()
        print(text, end="\n\n", flush=True)
        fill(DOCS / "benchmarks.md", name, text)
