"""Sphinx's settings for `make docs`. The extensions of our own are in site/."""

import sys
from pathlib import Path

import pysysid

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "pysysid"
release = pysysid.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "numpydoc",
    "api_pages",
    "checkout_files",
    "mathml",
]

myst_heading_anchors = 4
myst_fence_as_directive = ["math"]
smartquotes = False
highlight_language = "pycon"

default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pysysid {release}"
html_math_renderer = "mathml"
html_static_path = ["site/manual.css"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
