"""XML without its namespaces, and without entities that could expand or fetch anything."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import defusedxml
import defusedxml.ElementTree

from tomrl.errors import InputError
from tomrl.files.text import MAX_DEPTH, too_deep

MAX_TAGS = 4_000_000


def parse(path: Path, text: str) -> Element:
    if text.count("<") > MAX_TAGS:
        raise InputError(f"{path} holds more than the limit of {MAX_TAGS:,} tags")
    try:
        # The text is decoded already, whatever its declaration says.
        root: Element = defusedxml.ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ParseError as error:
        raise InputError(f"{path} is not valid XML: {error}") from None
    except defusedxml.DefusedXmlException:
        raise InputError(f"{path} defines entities, which are not read; remove them") from None
    level = [root]
    for _ in range(MAX_DEPTH):
        for element in level:
            element.tag = element.tag.rpartition("}")[2]
        if not (level := [child for element in level for child in element]):
            return root
    raise too_deep(path)
