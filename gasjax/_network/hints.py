"""The known name that a mistyped one most likely stands for."""

import difflib
import unicodedata
from collections.abc import Iterable

from gasjax._network import units
from gasjax._network.unit_names import choice_behind, form

# Words that look like their opposites, or whose loss changes what a key means.
_DECISIVE = {"min", "max", "inlet", "outlet", "suction", "discharge", "setpoint"}
_SHORT_FORMS = {"minimum": "min", "maximum": "max"}
_CANDIDATES = 8
# A longer list is one of ids.
_MOST_KEYS = 500


def suggestion(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    found = nearest(str(name), known)
    if found and unicodedata.normalize("NFKC", found) == unicodedata.normalize("NFKC", str(name)):
        return f"; did you mean {found!r}, which looks the same but is stored as other characters?"
    return f"; did you mean {found!r}?" if found else ""


def nearest(name: str, known: Iterable[str]) -> str | None:
    """A name that differs only in spelling or in the order of its words. It keeps the unit that was typed."""
    name, known = name[:100], list(known)
    parts = [_SHORT_FORMS.get(part, part) for part in form(name).split("_")]
    close = difflib.get_close_matches(name, known, n=_CANDIDATES, cutoff=0.5)
    # Of the names that only add an ending, the first is the usual one, though another may be shorter.
    longer = [other for other in known if other.startswith(f"{name}_") or other == f"setpoint_{name}"]
    keys = [other for other in known if "_" in other and _is_key(other)] if len(known) <= _MOST_KEYS else []
    stems = {key: set(units.split_key(key)[0].split("_")) for key in keys}
    reordered = sorted((key for key in keys if stems[key] <= set(parts)), key=lambda key: -len(stems[key]))
    alike = [other for other in known if _folded(other) == _folded(name)]
    # Among keys a near miss may mean something else entirely, so each word has to fit.
    for candidate in (*alike, *longer, *reordered, *close):
        fitted = (
            _with_same_meaning(parts, candidate)
            if 4 * len(keys) > len(known) or candidate in stems
            else candidate
        )
        if fitted and fitted != name:
            return fitted
    return None


def respelled(word: str, known: Iterable[str], cutoff: float) -> str | None:
    """The known word that one was mistyped for. Weight is not height, so the first letter must fit."""
    close = difflib.get_close_matches(word, [other for other in known if other[:1] == word[:1]], 1, cutoff)
    return close[0] if close else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _is_key(name: str) -> bool:
    """Whether a name has a unit or a word that a hint must not change, as keys do and ids do not."""
    return units.split_key(name)[1] is not None or not _DECISIVE.isdisjoint(name.split("_"))


def _with_same_meaning(parts: list[str], key: str) -> str | None:
    """The key in the unit that `parts` end in, if each of their other words is one of the key's."""
    stem, quantity = units.split_key(key)
    own, fitted = form(key).split("_"), key
    for start in range(1, len(parts)):
        text = "_".join(parts[start:])
        if quantity and (unit := units.unit_named(quantity, text)):
            parts, own, fitted = parts[:start], stem.split("_"), units.key_in(key, unit)
            break
        if choice_behind(text) or any(units.unit_named(other, text) for other in units.UNITS):
            return None
    is_same = all(part in own or part not in _DECISIVE and respelled(part, own, 0.65) for part in parts)
    # A limit is not what a name without min or max asks for.
    adds_limit = any(
        not difflib.get_close_matches(word, parts, cutoff=0.65) for word in {"min", "max"} & {*own}
    )
    return fitted if is_same and not adds_limit else None
