"""The HTML document around a report or a map, with the style sheet and the scripts inside it."""

from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files

from gasjax._report.text import html_text

_SCRIPTS = ("map.js", "tables.js")


@cache
def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def html_document(title: str, body: str, body_class: str = "") -> str:
    """Its policy lets the browser run our one script, known by its hash, and fetch nothing at all."""
    script = "\n".join(map(_asset, _SCRIPTS))
    digest = b64encode(sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f"<title>{html_text(title)}</title>\n<style>{_asset('style.css')}</style></head>\n"
        f'<body class="{body_class}">\n{body}\n<script>{script}</script>\n</body></html>\n'
    )
