"""Late imports of the optional libraries."""

import importlib
from typing import Any

_ON_PYPI = {"PIL": "pillow", "SimpleITK": "simpleitk", "libsbml": "python-libsbml"}

#: The oldest versions that have what we call.
_OLDEST = {"pyvista": (0, 47)}


def optional(module: str, purpose: str) -> Any:
    """Import a module, or say how to install it."""
    library = _imported(module, purpose)
    oldest = _OLDEST.get(module)
    if oldest and tuple(map(int, library.__version__.split(".")[:2])) < oldest:
        raise ImportError(
            f"{purpose} needs {module} {oldest[0]}.{oldest[1]} or later, but "
            f"{library.__version__} is installed; upgrade it"
        )
    return library


def _imported(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        # From conda-forge, these may replace dolfinx 0.11 with an older one.
        name = "pillow" if top == "PIL" else top
        conda = f" or 'conda install -c conda-forge {name}'" * (
            top not in ("imagecodecs", "SimpleITK", "antimony", "libsbml")
        )
        raise ImportError(
            f"{purpose} needs {top}, which could not be imported; install it with "
            f"'pip install {_ON_PYPI.get(top, top)}'{conda}"
        ) from error
