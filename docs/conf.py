"""Sphinx's settings for the manual."""

import sys
from pathlib import Path

import dtmec_ray

sys.path.insert(0, str(Path(__file__).with_name("_sphinx")))

project, release = "dtmec-ray", dtmec_ray.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml", "references"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3

default_role = "code"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# As plain lists, since our fields carry array shapes that Sphinx would take for names.
napoleon_custom_sections, napoleon_use_param = [("Attributes", "params_style")], False

html_theme, html_title = "furo", project
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path, html_css_files = ["_sphinx/static"], ["manual.css"]
