"""Messages, limits and diagnoses in the user's units. The solvers write them in ours."""

import re
from ast import literal_eval
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, wraps
from math import ceil, floor, log10
from typing import Any, ParamSpec, TypeVar

import numpy as np

from gasjax._errors import REWORD_NOTICE, InputError
from gasjax._model.check import Violation
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME
from gasjax._network.units import split_key
from gasjax._network.values import is_traced
from gasjax._optimize.diagnosis import Diagnosis
from gasjax._report.measures import AS_TYPED, Measures, significant

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

_KEYS = {"bar": "pressure_bar", "kg/s": "flow_kg_s", "kW": "power_kw", "m/s": "velocity_m_s"}
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
# An id in quotes is matched too, so that a number inside it is passed over.
_AMOUNT = re.compile(
    rf"(?P<place>node (?P<id>{_QUOTED}) (?:at|to|from) )?(?:(?P<first>{_NUMBER})(?P<joint> to | and ))?"
    rf"(?P<number>{_NUMBER}) (?P<unit>{'|'.join(_KEYS)})(?![\w²/])(?! per | absolute)|{_QUOTED}"
)
_BEFORE_A_DIFFERENCE = re.compile(r"\b(drops?|loss(es)?|loses?|difference|by|within)( of)? $")
_RELAXED_DIGITS = 6


class WordedViolation(Violation):
    """A limit whose sentence has other units than its numbers may."""

    sentence: str

    def __str__(self) -> str:
        return self.__dict__.get("sentence") or super().__str__()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WordedDiagnosis(Diagnosis):
    """A diagnosis whose text has other units than its numbers."""

    text: str

    def __str__(self) -> str:
        return self.text

    __repr__ = __str__


@contextmanager
def speaking_in(measures: Measures) -> Iterator[None]:
    """Convert the notices and input errors that arise inside. Of nested calls, the outermost chooses."""
    if REWORD_NOTICE.get() is not None:
        yield
        return
    token = REWORD_NOTICE.set(partial(sentence, measures))
    try:
        yield
    except InputError as error:
        error.problems = tuple(sentence(measures, problem) for problem in error.problems)
        error.args = error.problems, error.source
        raise
    finally:
        REWORD_NOTICE.reset(token)


def in_typed_units(solve: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """For a function whose first argument is a network: what it says follows the units typed."""

    @wraps(solve)
    def wrapper(*args: Arguments.args, **options: Arguments.kwargs) -> T:
        net = args[0] if args else options.get("net")
        if not isinstance(net, Network) or not net._topology.typed_units or is_traced(net):
            return solve(*args, **options)
        with speaking_in(Measures(net, AS_TYPED)):
            return solve(*args, **options)

    return wrapper


def sentence(measures: Measures, text: str) -> str:
    """Convert each number that has one of our units.

    Only a pressure that follows its node's name becomes a gauge pressure. Any other may be a difference,
    or lie at any height, so it gets the unit without an offset, which is right in every case.
    """
    if measures.are_ours:
        return text

    def converted(match: re.Match[str]) -> str:
        if not match["unit"]:
            return match[0]
        key, place, suffix = _KEYS[match["unit"]], _node_named(measures.net, match["id"]), ""
        if key == "pressure_bar" and not place:
            is_difference = _BEFORE_A_DIFFERENCE.search(text, 0, match.start())
            if is_difference or measures.chosen["pressure"].is_gauge:
                key, suffix = "pressure_difference_bar", "" if is_difference else " absolute"
        if measures.label(key) == match["unit"]:
            return match[0] + suffix
        given = [float(number.replace(",", "")) for number in match.group("first", "number") if number]
        numbers = [measures.convert(key, number, *place) for number in given]
        if np.ndim(numbers) > 1:
            return match[0]  # The scenarios of a batch differ in their gas or heights.
        amounts = (match["joint"] or "").join(significant(float(number), 5) for number in numbers)
        return f"{match['place'] or ''}{amounts} {measures.label(key)}{suffix}"

    return _AMOUNT.sub(converted, text)


def _node_named(net: Network, quoted: str | None) -> tuple[Any, ...]:
    try:
        return "nodes", net._topology.row_of["nodes"][literal_eval(quoted or "None")]
    except (KeyError, SyntaxError, ValueError):
        return ()


def limit_key(name: str, unit: str) -> str:
    """The key that tells a limit's quantity. A machine's lines have names without a unit."""
    return name if split_key(name)[1] else _KEYS.get(unit, name)


def converted_limit(measures: Measures, limit: Violation) -> Violation:
    """Its name, numbers and sentence in the chosen units."""
    limit, key = Violation(*limit), limit_key(limit.limit, limit.unit)
    if measures.key(key) == key:
        return limit
    row = measures.net._topology.row_of[limit.table][limit.id]
    value, bound, excess, zero = (
        float(measures.convert(key, number, limit.table, row))
        for number in (limit.value, limit.bound, limit.excess, 0.0)
    )
    label, name = measures.label(key), measures.key(limit.limit)
    pairs = (
        (-limit.value, zero - value),
        (limit.excess, excess - zero),
        (limit.bound, bound),
        (limit.value, value),
    )
    words = {f"{old:.6g} {limit.unit}": f"{significant(new)} {label}" for old, new in pairs}
    words[limit.limit] = name
    pattern = "|".join(rf"(?<![\w.-]){re.escape(old)}(?!\w)" for old in words)
    before, element, rest = str(limit).partition(limit.element)
    found = WordedViolation(
        *limit._replace(limit=name, value=value, bound=bound, unit=label, excess=excess - zero)
    )
    found.sentence = before + element + re.sub(pattern, lambda match: words[match[0]], rest)
    return found


def worded_limit(measures: Measures, limit: Violation) -> Violation:
    """Only its sentence in the chosen units, because programs read the numbers."""
    if measures.are_ours:
        return limit
    found = WordedViolation(*limit)
    found.sentence = str(converted_limit(measures, limit))
    return found


def converted_diagnosis(measures: Measures, diagnosis: Diagnosis) -> Diagnosis:
    if measures.are_ours:
        return diagnosis
    relaxation = {
        measures.key(name): {id_: _relaxed(measures, name, id_, value) for id_, value in changes.items()}
        for name, changes in diagnosis.relaxation.items()
    }
    return replace(
        diagnosis,
        broken=tuple(converted_limit(measures, limit) for limit in diagnosis.broken),
        opposing=tuple(converted_limit(measures, limit) for limit in diagnosis.opposing),
        relaxation=relaxation,
        conflict=tuple(converted_limit(measures, limit) for limit in diagnosis.conflict),
        bottleneck=sentence(measures, diagnosis.bottleneck),
    )


def worded_diagnosis(measures: Measures, diagnosis: Diagnosis) -> Diagnosis:
    if measures.are_ours:
        return diagnosis
    return WordedDiagnosis(**vars(diagnosis), text=str(converted_diagnosis(measures, diagnosis)))


def message(measures: Measures, text: str, diagnosis: Diagnosis | None) -> str:
    """A result's message, which may quote its diagnosis."""
    if diagnosis is None or measures.are_ours:
        return sentence(measures, text)
    parts = [sentence(measures, part) for part in text.split(str(diagnosis))]
    return str(converted_diagnosis(measures, diagnosis)).join(parts)


def _relaxed(measures: Measures, name: str, id_: str, value: float) -> float:
    """Rounded outward, so that the limit still allows a plan when it is typed as it is printed."""
    table = BY_NAME[name].table
    exact = float(measures.convert(name, value, table, measures.net._topology.row_of[table][id_]))
    if measures.key(name) == name or not exact:
        return exact
    decimals = _RELAXED_DIGITS - 1 - floor(log10(abs(exact)))
    return round((floor if "_min" in name else ceil)(exact * 10**decimals) / 10**decimals, decimals)
