"""Links code such as `tomrl.train` to the reference, and requires every public name to be there."""

import re
from types import ModuleType

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import tomrl


def _link(app: Sphinx, page: nodes.document) -> None:
    for code in list(page.findall(nodes.literal)):
        name = re.fullmatch(r"(tomrl(\.\w+)+)(\(.*\))?", code.astext())
        if name and not isinstance(code.parent, nodes.title | nodes.reference | pending_xref):
            link = pending_xref(refdomain="py", reftype="obj", reftarget=name[1], refwarn=True)
            link.source, link.line = code.source, code.line
            code.replace_self(link)
            link += code


def _is_bare_field(app: Sphinx, kind: str, name: str, member: object, *_: object) -> bool | None:
    """Python gives each field of a named tuple a docstring that says nothing."""
    return (member.__doc__ or "").startswith("Alias for field") or None


def _require_all(app: Sphinx, env: BuildEnvironment, module: ModuleType = tomrl) -> None:
    for name in module.__all__:
        if f"{module.__name__}.{name}" not in env.domains.python_domain.objects:
            logging.getLogger(__name__).warning("the reference lacks %s.%s", module.__name__, name)
        if isinstance(member := getattr(module, name), ModuleType):
            _require_all(app, env, member)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _link)
    app.connect("env-check-consistency", _require_all)
    app.connect("autodoc-skip-member", _is_bare_field)
