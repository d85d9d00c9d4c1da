"""Sphinx's settings for the manual."""

import sys
from pathlib import Path

import dtmec_ray

sys.path.insert(0, str(Path(__file__).with_name("_sphinx")))

project, release = "dtmec-ray", dtmec_ray.__version__
extensions = ["myst_parser", "mathml"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3

html_theme, html_title = "furo", project
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path, html_css_files = ["_sphinx/static"], ["manual.css"]
