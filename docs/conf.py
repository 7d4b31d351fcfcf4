"""Sphinx's settings for the manual. `make docs` builds it into `site/`."""

import sys
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent / "_sphinx"), str(Path(__file__).parents[1])]

project = html_title = "tomrl"
extensions = [
    *("myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"),
    *("command_flags", "mathml", "public_names"),
]
nitpicky = True
nitpick_ignore_regex = [("py:class", ".*")]  # The types of other libraries, in signatures.

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 4  # The anchors that GitHub makes, so a link works in both places.

default_role = "literal"  # Docstrings mark code as Markdown does.
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Docstrings give shapes, which say more than `Array`.
napoleon_attr_annotations = False
napoleon_use_ivar = True

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["_sphinx/manual.css"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = False
