"""Prints the requirements in pyproject.toml, extras included, that this Python lacks."""

import importlib.util
import re
import tomllib
from pathlib import Path

MODULES = {
    "pillow": "PIL",
    "python-libsbml": "libsbml",
    "pytest-xdist": "xdist",
    "simpleitk": "SimpleITK",
}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
groups = [project["dependencies"], *project["optional-dependencies"].values()]
for requirement in sorted({requirement for group in groups for requirement in group}):
    name = re.split("[<>=]", requirement)[0]
    if importlib.util.find_spec(MODULES.get(name, name.replace("-", "_"))) is None:
        print(requirement)
