"""Sphinx's settings. `make docs` builds the site, with warnings as errors."""

import os

from hydiprep import __version__

os.environ.update(NIPYPE_NO_ET="1", NO_ET="1")  # or importing Nipype would call home

project, release, copyright = "hydiprep", __version__, "the hydiprep developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"hydiprep {release}"
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types, with their shapes
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
napoleon_use_rtype = False
