"""Run the benchmarks named on the command line, or all of them."""

import os
import platform
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    budgets,
    circuits,
    compression,
    data,
    evolution,
    functions,
    molecules,
    planning,
    qpd,
    queries,
    scoreboard,
    training,
)
from benchmarks.harness import fill
from benchmarks.headline import headline

DOCS = Path(__file__).parent.parent / "docs"


def machine() -> str:
    """Describe the hardware and the versions."""
    names = ("pennylane", "qiskit", "mps-to-circuit", "torch", "numpy")
    versions = ", ".join(f"{name} {version(name)}" for name in names)
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    return f"Measured on {cores} with Python {platform.python_version()}, {versions}."


SECTIONS = {
    "machine": machine,
    "budgets": partial(budgets.frontiers, DOCS),
    "compression": compression.compression,
    "search": budgets.search_against_length,
    "scoreboard": scoreboard.scoreboard,
    "digits": data.digits,
    "scaling": data.scaling,
    "classifier": partial(data.classifier, DOCS),
    "kernel": data.kernel,
    "functions": partial(functions.functions, DOCS),
    "molecules": molecules.molecules,
    "peers": circuits.against_peers,
    "length": partial(circuits.depth_against_length, DOCS),
    "line": circuits.on_a_line,
    "crossover": circuits.crossover,
    "paper": circuits.against_the_paper,
    "planning": planning.planning,
    "large_bonds": planning.large_bonds,
    "large_budget": planning.large_budget,
    "determinants": planning.determinants,
    "real_tensors": planning.real_tensors,
    "evolution": evolution.evolution,
    "gauge": planning.gauge,
    "training": training.training,
    "batches": training.batches,
    "cones": training.cones,
    "distant_words": queries.distant_words,
    "queries": queries.queries,
    "qpd_depth": qpd.qpd_depth,
    "qpd_gradients": partial(qpd.qpd_gradients, DOCS),
    "qpd_coverage": qpd.qpd_coverage,
    "qpd_variance": qpd.qpd_variance,
    "qpd_cost": qpd.qpd_cost,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        text = SECTIONS[name]()
        print(text, end="\n\n", flush=True)
        (page,) = (p for p in DOCS.glob("*.md") if f"<!-- {name} -->" in p.read_text("utf-8"))
        fill(page, name, text)
        fill(DOCS.parent / "README.md", "headline", headline(DOCS / "benchmarks.md"))
