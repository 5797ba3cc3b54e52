"""The site: these pages, a reference from the docstrings, and the walk-throughs as notebooks."""

import base64
import inspect
import re
import shutil
from pathlib import Path

import nbformat.v4 as notebooks
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode
from sphinx.writers.html5 import HTML5Translator

import pl_mpsprep as mp
from pl_mpsprep import paper

project = html_title = "pl_mpsprep"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "literal"
smartquotes = False  # a docstring's "depth" is a value to copy
autosummary_generate = False
autodoc_member_order = "bysource"
autodoc_default_options = {"exclude-members": "compute_decomposition, queue"}  # PennyLane's hooks
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar = True
maximum_signature_line_length = 90
python_use_unqualified_type_names = True
python_display_short_literal_types = True
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_static_path = html_css_files = ["site.css"]

DOCS = Path(__file__).parent
GENERATED = DOCS / "generated"
WALK_THROUGHS = ("data", "warm-starts", "qpd")
ALIASES = ("State", "Wires", "Observables", "Device", "Workers", "PlanOptions")
MODULES = (mp, mp.states, mp.data, mp.qchem, mp.qpd, mp.plot, paper)
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if callable(value := getattr(module, name))
}


def write_reference() -> None:
    """Write a page for each public name, and one that lists them by module."""
    index = "Reference\n=========\n"
    for module in MODULES:
        path = module.__name__
        names = [name for name in module.__all__ if f"{path}.{name}" in PUBLIC]
        index += f"\n{path}\n{'-' * len(path)}\n\n.. automodule:: {path}\n\n.. autosummary::\n"
        index += "   :nosignatures:\n\n" + "".join(f"   {name}\n" for name in names)
        index += "\n.. toctree::\n   :hidden:\n\n"
        for name in names:
            value, title = PUBLIC[f"{path}.{name}"], f"{path}.{name}".replace(project, "mp")
            kind = "class" if inspect.isclass(value) else "function"
            page = f"{title}\n{'=' * len(title)}\n\n.. auto{kind}:: {path}.{name}\n"
            file = f"{title}-{kind}"  # mp.plan and mp.Plan differ only in case
            (GENERATED / f"{file}.rst").write_text(page + "   :members:\n" * (kind == "class"))
            index += f"   {file}\n"
    (GENERATED / "reference.rst").write_text(index)


def write_notebook(name: str) -> None:
    """Make a cell of each example and of the text between. Pictures travel in the file."""
    parts = re.split(r"```python\n(.*?)```", (DOCS / f"{name}.md").read_text("utf-8"), flags=re.S)
    cells = []
    for number, part in enumerate(map(str.strip, parts)):
        if number % 2:
            cells.append(notebooks.new_code_cell(part))
        elif part:
            pictures = {
                file: {"image/png": base64.b64encode((DOCS / file).read_bytes()).decode()}
                for file in re.findall(r"\]\(([\w-]+\.png)\)", part)
            }
            text = re.sub(r"\]\((?=[\w-]+\.png\))", "](attachment:", part)
            text = re.sub(r"\[([^][]+)\]\((?!http|attachment:)[^)]+\)", r"\1", text)
            cells.append(notebooks.new_markdown_cell(text, attachments=pictures))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = notebooks.new_notebook(cells=cells, metadata={"kernelspec": kernel})
    (GENERATED / f"{name}.ipynb").write_text(notebooks.writes(notebook), "utf-8")


def complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Add what only the site has: the README as its first page, and links to the notebooks."""
    if name == "index":
        readme = (DOCS.parent / "README.md").read_text("utf-8")
        readme = re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = f"{readme}\n{source[0]}"
    elif name in WALK_THROUGHS:
        link = f"{{download}}`This page as a notebook <generated/{name}.ipynb>`"
        source[0] = source[0].replace("\n", f"\n\n{link}\n", 1)


def escape_kets(app: Sphinx, what: str, name: str, *rest: object) -> None:
    """Keep reStructuredText from taking a ket's bar for a substitution."""
    lines = rest[-1]
    lines[:] = [re.sub(r"(?<!\S)\|(?=[^\s\\]*>)", r"\\|", line) for line in lines]


def spellings() -> dict[str, str]:
    """Map each way in which the pages write a public name to that name, where only one fits."""
    found: dict[str, set[str]] = {}
    for name, value in PUBLIC.items():
        members = [one for one in vars(value) if one[0] != "_"] if inspect.isclass(value) else []
        for full in (name, *(f"{name}.{member}" for member in members)):
            parts = ["mp", *full.split(".")[1:]]
            ways = [".".join(parts[k:]) for k in range(len(parts) - 1)]
            # A bare word in lower case may as well be an argument.
            is_plain = parts[-1].islower() and not (full == name and "_" in parts[-1])
            for way in (*ways, *map(str.lower, ways[1:]), parts[-1] + "()" * is_plain):
                found.setdefault(way, set()).add(full)
    return {way: names.pop() for way, names in found.items() if len(names) == 1}


SPELLINGS = spellings()


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """Link public names in code font to the reference."""
    for code in list(tree.findall(nodes.literal)):
        text = code.astext()
        target = SPELLINGS.get(text) or SPELLINGS.get(text.partition("(")[0])
        if target and not isinstance(code.parent, nodes.title | nodes.reference | pending_xref):
            link = pending_xref(
                "", code.deepcopy(), refdomain="py", reftype="obj", reftarget=target
            )
            code.replace_self(link)


def link_alias(app: Sphinx, env: object, link: pending_xref, text: nodes.Element) -> object:
    """Link a signature's aliases to the page that explains them."""
    if link["reftarget"].rpartition(".")[2] in ALIASES:
        return make_refnode(app.builder, "generated/reference", "api", "types", text)
    return None


def typeset(writer: HTML5Translator, node: nodes.Element) -> None:
    """Write maths as MathML, which browsers typeset with no script to fetch."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    write_reference()
    for name in WALK_THROUGHS:
        write_notebook(name)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", escape_kets)
    app.connect("missing-reference", link_alias)
    app.connect("doctree-read", link_names)
