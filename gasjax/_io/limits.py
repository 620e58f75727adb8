"""How much a file may hold. Each limit is checked before the memory that it guards is taken."""

from gasjax._errors import InputError

FILE_BYTES = 256 * 2**20
UNPACKED_BYTES = 4 * 2**30
WORKBOOK_BYTES = 512 * 2**20
FILES = 200_000
NESTING = 64
XML_ELEMENTS = 3_000_000
VALUES = 20_000_000
ELEMENTS = 1_000_000
COLUMNS = 200_000
LINE_LENGTH = 16 * 2**20


def require_within(count: int, limit: int, what: str, source: str | None) -> None:
    if count > limit:
        raise InputError(f"it exceeds the limit of {limit:,} {what}", source)
