"""The documentation site. docs/contributing.md has the command that builds it."""

from docutils import nodes
from latex2mathml.converter import convert

import rankreg

project = "rankreg"
version = release = rankreg.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
default_role = "code"

html_theme = "furo"
html_title = f"rankreg {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are stored with their outputs.
nb_output_stderr = "error"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False


def inline_math(translator, node):
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def displayed_math(translator, node):
    translator.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    """Write formulas as MathML, which browsers draw themselves. MathJax would need the internet."""
    app.add_html_math_renderer("mathml", (inline_math, None), (displayed_math, None))
