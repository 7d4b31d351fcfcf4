"""Typesets mathematics as MathML when the site is built, so that reading it needs no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator


def _typeset(latex: str, display: str) -> str:
    """Browsers leave no space after a function's name unless it is an operator."""
    spaced = r'<mo lspace="0.15em" rspace="0.15em">\1</mo>'
    return re.sub("<mi>(log|exp)</mi>", spaced, convert(latex, display=display))


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_typeset(node.astext(), "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(_typeset(node.astext(), "block"))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
