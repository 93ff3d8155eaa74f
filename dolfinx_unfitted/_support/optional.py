"""Late imports of the optional libraries."""

import importlib
from typing import Any

_ON_PYPI = {"PIL": "pillow", "SimpleITK": "simpleitk"}


def optional(module: str, purpose: str) -> Any:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        # From conda-forge, these may replace dolfinx 0.11 with an older one.
        name = "pillow" if top == "PIL" else top
        conda = f" or 'conda install -c conda-forge {name}'" * (
            top not in ("imagecodecs", "SimpleITK")
        )
        raise ImportError(
            f"{purpose} needs {top}, which could not be imported; install it with "
            f"'pip install {_ON_PYPI.get(top, top)}'{conda}"
        ) from error
