"""Run every example in the README and the docs. A print's comment is what it must print."""

import re
from pathlib import Path

import pytest

import pl_mpsprep as mp
from pl_mpsprep import paper

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in PAGES[p]], ids=lambda p: p.name
)
def test_examples(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL))
    exec(compile(code, page.name, "exec"), {})
    expected = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert expected and capsys.readouterr().out.splitlines() == expected


def test_links_lead_somewhere():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", PAGES[p])]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_api_page_lists_every_public_name():
    modules = mp, mp.states, mp.data, mp.qchem, mp.qpd, paper
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if f"{name}`" not in PAGES[ROOT / "docs/api.md"]] == []
