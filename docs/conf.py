"""Sphinx's settings for the manual."""

import sys
from pathlib import Path

import dolfinx_unfitted

sys.path.append(str(Path(__file__).with_name("tools")))

project = "dolfinx_unfitted"
release = dolfinx_unfitted.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
extensions += ["demo_pages", "written_types"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
html_show_copyright = False
html_theme_options = {"page_width": "1360px", "sidebar_width": "310px", "body_max_width": "none"}
