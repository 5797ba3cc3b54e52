"""Print the requirements of `make test-lowest`.

Each of pyproject.toml's is pinned to its lower bound. The Makefile's other requirements lose
their versions, so that pip can choose ones which suit those.
"""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    root = Path(__file__).parent.parent
    project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        print(*(line.split(",")[0].replace(">=", "==") for line in group), sep="\n")
    for name in ("requirements-demo.txt", "requirements-dev.txt"):
        print(re.sub(r"[~=]=\d[\d.]*|-r .*", "", (root / name).read_text("utf-8")))
