"""The documentation site. docs/contributing.md has the command that builds it."""

import os

import rankreg

os.environ["TQDM_DISABLE"] = "1"  # a progress bar would stay on the page

project = "rankreg"
version = release = rankreg.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
default_role = "code"

html_theme = "furo"
html_title = f"rankreg {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "error"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
