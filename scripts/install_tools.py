"""Installs requirements into a folder of their own. Usage: install_tools.py FOLDER REQUIREMENT...

`pip install --prefix` alone would uninstall the environment's copy of whatever it upgrades. So pip
first says what it would install, and then installs just that without looking at the environment.
"""

import importlib.metadata
import json
import subprocess
import sys

PIP = [sys.executable, "-m", "pip", "install", "--quiet"]

folder, *requirements = sys.argv[1:]
# dolfinx and petsc4py were built against this NumPy, so no other may come to shadow it.
if numpy := next(iter(importlib.metadata.distributions(name="numpy")), None):
    requirements.append(f"numpy=={numpy.version}")
report = subprocess.check_output([*PIP, "--dry-run", "--report", "-", *requirements])
needed = [item["metadata"] for item in json.loads(report)["install"]]
pinned = [f"{package['name']}=={package['version']}" for package in needed]
if pinned:
    subprocess.run(
        [*PIP, "--ignore-installed", "--no-deps", "--prefix", folder, *pinned], check=True
    )
