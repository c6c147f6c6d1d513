"""Sphinx settings. Build with ``sphinx-build -W docs build/manual``."""

import sm_synth

project = "sm_synth"
release = sm_synth.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_custom_sections = [("Attributes", "params_style")]
html_theme_options = {"page_width": "1100px"}
