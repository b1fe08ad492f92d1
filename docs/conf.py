"""Sphinx's settings for `make docs`. The site loads nothing from the network."""

import sys
from pathlib import Path

import reducedkf

sys.path.insert(0, str(Path(__file__).parent / "_tools"))

project = "reducedkf"
release = reducedkf.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "links",
    "notebooks",
    "results",
]
templates_path = ["_tools/templates"]
exclude_patterns = ["_tools"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
highlight_language = "text"  # for the formulas in docstrings
autodoc_typehints = "none"  # the docstrings say in words what each argument takes
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"reducedkf {release}"
html_static_path = ["_tools/static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
