"""What help() and an editor show of the public names."""

import inspect
import re
import subprocess
import sys
from typing import Literal, get_args, get_origin

import pytest

import pl_mpsprep as mp
from pl_mpsprep import paper
from pl_mpsprep._planning.options import Options
from pl_mpsprep._types import PlanOptions, QPDSettings
from tests.test_docs import PAGES, ROOT, examples

MODULES = mp, mp.states, mp.data, mp.qchem, mp.qpd, mp.plot, paper
MADE_BY_US = mp.Plan, mp.qpd.Samples, mp.qpd.Results, mp.qpd.Estimate, paper.Optimum
PUBLIC = [one for m in MODULES for name in m.__all__ if callable(one := getattr(m, name))]
MISTAKES = """
import pl_mpsprep as mp
mp.plan(mp.states.w(2), max_cnot=3)
mp.MPSStatePrep(mp.states.w(2), [0, 1], protocol="fast")
mp.MPSEmbedding([1, 0], 0, max_depth="3")
mp.MPSLayer(3, [])
mp.qpd.QPDLayer(mp.states.w(2), [], method="quick")
"""
UNCOMMON = """
from pathlib import Path
import numpy as np, pennylane as qml, torch
from distributed import Client
import pl_mpsprep as mp
plan = mp.plan(np.ones((3, 2, 2, 2)), max_cnots=np.int64(3), block_size=range(3), executor=Client())
mp.MPSStatePrep((torch.eye(2) for _ in "ab"), "ab", like=plan, min_success=1)
mp.MPSEmbedding([1, 0], 0, pad_with=0, normalize=True)
mp.MPSLayer(None, (qml.Z(0), qml.probs(0)), wires=np.arange(2), device=qml.device("default.qubit"))
mp.qchem.ground_state(Path("FCIDUMP"), np.eye(2))
"""


def undocumented(function):
    listed = re.findall(r"^    ([*\w,\s]+):", inspect.getdoc(function), re.MULTILINE)
    names = set(inspect.signature(function).parameters) - {"self"}
    return names - set(re.findall(r"\w+", " ".join(listed)))


@pytest.mark.parametrize("value", PUBLIC, ids=lambda value: value.__name__)
def test_docstrings_give_arguments_errors_and_an_example(value):
    if value not in MADE_BY_US:
        assert not undocumented(value) and "Raises:" in value.__doc__ and ">>>" in value.__doc__
    if inspect.isclass(value) and not hasattr(value, "decomposition"):  # PennyLane's own hooks
        methods = [getattr(value, name) for name in vars(value) if not name.startswith("_")]
        assert [one for one in methods if inspect.isroutine(one) and undocumented(one)] == []


def test_typed_options_are_those_that_run():
    assert set(PlanOptions.__annotations__) == set(Options().keywords())
    settings = list(inspect.signature(mp.qpd.expval).parameters)[3:]
    assert {*QPDSettings.__annotations__, "seed"} == set(settings)
    for name, kind in PlanOptions.__annotations__.items():
        if get_origin(kind) is Literal:
            with pytest.raises(ValueError, match=f"use one of {', '.join(get_args(kind))}\\."):
                mp.plan(mp.states.w(2), **{name: "?"})


@pytest.mark.slow
def test_mypy_takes_the_manual_and_finds_mistakes(tmp_path):
    programs = {page.stem.replace("-", "_"): examples(page) for page in PAGES}
    for name, code in {**programs, "uncommon": UNCOMMON, "mistakes": MISTAKES}.items():
        (tmp_path / f"page_{name}.py").write_text(code, "utf-8")
    flags = "--check-untyped-defs", "--allow-untyped-defs", "--ignore-missing-imports"
    command = [sys.executable, "-m", "mypy", *flags, "--follow-imports=silent", str(tmp_path)]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    errors = re.findall(r"page_(\w+)\.py:(\d+): error: (.*)", report)
    foreign = re.compile(r'"(Tensor|NodeIndices) \| None"')  # torch's .grad, and rustworkx's path
    found = sorted({(page, line) for page, line, text in errors if not foreign.search(text)})
    assert found == [("mistakes", str(line)) for line in range(3, 8)], report
