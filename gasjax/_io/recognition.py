"""Telling a file's format from how it begins."""

import re

from gasjax._io.gaslib.network import ROOTS
from gasjax._io.sources import Source, preview

_XML_ROOT = re.compile(r"(?:\s++|<\?.*?\?>|<!--.*?-->|<![A-Z][^<>]*+>?|\]>)*+<(?:[\w.-]+:)?([\w.-]+)", re.S)
_MATGAS = re.compile(r"^[ \t]*(function[ \t]+mgc\b|mgc\.[\w.]+[ \t]*=)", re.M)


def kind_of(source: Source) -> str:
    # A folder may hold thousands of nominations. The one that is used is checked when it is read.
    if source.depth and source.name.endswith(".scn"):
        return "scn"
    head = source.head()
    if head.startswith(b"PK\x03\x04"):
        return "workbook"
    if head.startswith(b"PAR1"):
        return "parquet"
    text = preview(head).lstrip()
    if root := _XML_ROOT.match(text):
        return ROOTS.get(root[1], "other")
    if text.startswith("{"):
        return "json"
    return "matgas" if _MATGAS.search(text) else "other"
