"""Standard output carries the answer, and standard error everything else."""

import json
import sys
from typing import Any

from gasjax._report.text import printable_lines

SOLVED, NO_SOLUTION, BAD_INPUT, OUR_FAULT, INTERRUPTED, BROKEN_PIPE = 0, 1, 2, 70, 130, 141


def show(text: object) -> None:
    print(printable_lines(text), flush=True)


def note(text: object) -> None:
    print(printable_lines(text), file=sys.stderr, flush=True)


def print_json(document: Any) -> None:
    from gasjax._report.document import strict

    print(json.dumps(strict(document), allow_nan=False), flush=True)
