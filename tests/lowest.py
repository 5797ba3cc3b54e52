"""Print the requirements of `make test-lowest`.

Each of pyproject.toml's is pinned to its lower bound. The tools of requirements-dev.txt lose their
versions, so that pip can choose ones which suit those.
"""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    root = Path(__file__).parent.parent
    project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        print(*(line.split(",")[0].replace(">=", "==") for line in group), sep="\n")
    print(re.sub(r"[~=]=\d[\d.]*", "", (root / "requirements-dev.txt").read_text("utf-8")))
