"""The numbers in one row of a matgas table."""

import re
from math import inf

from gasjax._io.draft import Draft, Place
from gasjax._io.matgas.syntax import Entry
from gasjax._network.values import shown

NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)", re.A | re.I)
# The files write 1e100 for "no limit".
UNLIMITED = 1e30


class Values:
    """A fault is recorded, and 1 stands in so that reading can go on. `asked` gathers the keys read."""

    def __init__(self, entry: Entry, label: str, draft: Draft, asked: set[str]) -> None:
        self.values, self.label, self.draft, self.asked = entry.values, label, draft, asked
        self.place = Place(draft.source, f"line {entry.line}")

    def complain(self, text: str) -> None:
        self.draft.problems.add(self.place, f"{self.label}: {text}")

    def __call__(self, key: str, default: float | None = None) -> float:
        self.asked.add(key)
        text = self.values.get(key)
        if text is None and default is not None:
            return default
        text = text and {"true": "1", "false": "0"}.get(text, text)
        if text is None or len(text) > 400 or not NUMBER.fullmatch(text):
            self.complain(
                f"{key} is missing" if text is None else f"{key} is {shown(text)}, but must be a number"
            )
            return 1.0
        value = float(text)
        return value if abs(value) < UNLIMITED else value * inf

    def has_number(self, key: str) -> bool:
        """For optional columns, where files also put a label or NaN."""
        return bool(NUMBER.fullmatch(self.values.get(key, "")[:400]))

    def whole(self, key: str, allowed: range | None = None, default: int | None = None) -> int:
        value = self(key, default)
        if not float(value).is_integer() or (allowed and value not in allowed):
            known = "one of " + ", ".join(map(str, allowed)) if allowed else "a whole number"
            self.complain(f"{key} is {value:g}, but must be {known}")
            return 1
        return int(value) if abs(value) < 2**53 or not self.values[key].isdigit() else int(self.values[key])
