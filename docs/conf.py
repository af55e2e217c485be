"""The settings with which `make docs` builds the manual as a site, by Sphinx."""

import jaxqn

project, release = "jaxqn", jaxqn.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The source folder is the whole checkout, so that each link also works among the plain files.
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks keep their outputs

default_role = "code"  # docstrings quote code in single backticks
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
autodoc_inherit_docstrings = False

html_theme = "furo"
html_title = f"jaxqn {release}"
html_show_copyright = html_show_sourcelink = False


def _without_constructor(app, kind, name, item, options, signature, annotation):
    """Users are given these, and never build them."""
    outputs = jaxqn.Result, jaxqn.Fit, jaxqn.State, jaxqn.InverseHessian, jaxqn.Status
    return ("", None) if item in outputs else None


def setup(app):
    app.connect("autodoc-process-signature", _without_constructor)
