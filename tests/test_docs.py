"""Run every example in the README and the docs. A print's comment is what it must print."""

import re
from pathlib import Path

import pytest

import pl_mpsprep as mp
from benchmarks.headline import headline
from pl_mpsprep import paper

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
FIGURE = re.compile(r"-?\d+(?:\.\d+)?")


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL))


def is_near(printed, shown):
    """A count may be off by a third, an infidelity by a factor, and any other last digit by 3."""
    value, aim, digits = float(printed), float(shown), len(shown.partition(".")[2])
    if not digits:
        return abs(value - aim) <= abs(aim) / 3 + 1
    if 0.9 <= aim <= 1:
        return (1 - aim) / 5 - 10**-digits <= 1 - value <= 2 * (1 - aim) + 2.5 * 10**-digits
    return abs(value - aim) < 3.5 * 10**-digits


def agrees(printed, comment):
    """After a ≈, the figures come from a search or from sampling, and may vary."""
    shown = comment.removeprefix("≈ ")
    if shown == comment:
        return printed == shown
    figures = zip(FIGURE.findall(printed), FIGURE.findall(shown))
    return FIGURE.split(printed) == FIGURE.split(shown) and all(is_near(*two) for two in figures)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in PAGES[p]], ids=lambda p: p.name
)
def test_examples(page, capsys):
    code = examples(page)
    if "from pyscf" in code:
        pytest.importorskip("pyscf")
    exec(compile(code, page.name, "exec"), {})
    expected = re.findall(r"^print\(.*\)(?:  |\n)# (.*)$", code, re.MULTILINE)
    printed = capsys.readouterr().out.splitlines()
    assert expected and len(printed) == len(expected), printed
    assert [pair for pair in zip(printed, expected) if not agrees(*pair)] == []


@pytest.mark.parametrize(
    "printed, is_right",
    [
        ("27 CNOTs, fidelity 0.992, energy -16.9", True),
        ("27 CNOTs, fidelity 0.940, energy -16.9", False),
        ("27 CNOTs, fidelity 0.970, energy -16.1", False),
        ("60 CNOTs, fidelity 0.980, energy -16.8", False),
        ("30 gates, fidelity 0.980, energy -16.8", False),
    ],
)
def test_only_marked_figures_may_vary_and_only_a_little(printed, is_right):
    shown = "30 CNOTs, fidelity 0.980, energy -16.8"
    assert agrees(printed, f"≈ {shown}") == is_right and not agrees(printed, shown)


def test_links_lead_somewhere():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", PAGES[p])]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_file_that_the_architecture_names_exists():
    names = set(re.findall(r"[\w/]+\.py\b", PAGES[ROOT / "docs/architecture.md"]))
    tops = "pl_mpsprep", "tests", "benchmarks"
    files = [path for top in tops for path in (ROOT / top).rglob("*.py")]
    assert names and [name for name in names if not any(f.match(name) for f in files)] == []


def test_the_readmes_table_is_that_of_the_benchmarks():
    assert headline(ROOT / "docs/benchmarks.md") in PAGES[ROOT / "README.md"]


def test_commits_are_named_only_in_the_table_of_releases():
    texts = PAGES | {path: path.read_text("utf-8") for path in ROOT.glob("pl_mpsprep/**/*.py")}
    commits = [path.parent.name for path in ROOT.glob("tests/released/*/signatures.json")]
    named = [(path.name, one) for path in texts for one in commits if one in texts[path]]
    assert sorted(named) == sorted(("architecture.md", one) for one in commits)
    assert f"| {mp.__version__.removesuffix('.0')} |" in PAGES[ROOT / "docs/architecture.md"]


def test_api_page_lists_every_public_name():
    modules = mp, mp.states, mp.data, mp.qchem, mp.qpd, mp.plot, paper
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if f"{name}`" not in PAGES[ROOT / "docs/api.md"]] == []
