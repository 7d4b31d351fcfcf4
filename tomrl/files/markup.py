"""XML without its namespaces, and without entities that could expand or fetch anything."""

import re
from pathlib import Path
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from tomrl.errors import InputError
from tomrl.files.text import MAX_DEPTH, too_deep

MAX_TAGS = 4_000_000
DECLARATION = re.compile(r"^\s*<\?xml[^>]*>")


def parse(path: Path, text: str) -> Element:
    """Prefixes are cut off and never looked up, as many programs forget to declare theirs."""
    if text.count("<") > MAX_TAGS:
        raise InputError(f"{path} holds more than the limit of {MAX_TAGS:,} tags")

    def refuse_entity(*_: object) -> NoReturn:
        raise InputError(f"{path} defines entities, which are not read; remove them")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler = lambda tag, values: builder.start(tag.rpartition(":")[2], values)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    try:
        # The text is decoded already, whatever its declaration says.
        parser.Parse(DECLARATION.sub("", text), True)
    except expat.ExpatError as error:
        raise InputError(f"{path} is not valid XML: {error}") from None
    level = [root := builder.close()]
    for _ in range(MAX_DEPTH):
        if not (level := [child for element in level for child in element]):
            return root
    raise too_deep(path)
