"""Sphinx's settings. `build.py` gathers the pages and runs it."""

from docutils import nodes
from latex2mathml.converter import convert

import mdpbuild
from api_pages import link_names

project = "mdpbuild"
release = mdpbuild.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only: quotes stay as they are typed.
highlight_language = "text"
# A block may elide output with "...", which a lexer rejects. It is then still shown in full.
suppress_warnings = ["misc.highlighting_failure"]

default_role = "code"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mdpbuild {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_copy_source = False
html_use_index = False
html_domain_indices = False
html_math_renderer = "mathml"


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so a formula needs no script and no font from elsewhere."""
    if isinstance(node, nodes.math_block):
        formula = convert(node.astext(), display="block")
        translator.body.append(f'<div class="formula">{formula}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", link_names)
