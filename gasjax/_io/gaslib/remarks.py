"""The words for what GasLib files say and the readers do not use."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from gasjax._errors import name_some

_THERMAL = re.compile(
    r"coefficient-.-heatCapacity|heatTransferCoefficient|soilTemperature|\w+OutputTemperature|gas\w+Existing"
)
_FUEL_NODE = "fuelGasVertex"
# These only restrict a plan, or say nothing about one, so a proof that there is no plan holds without them.
_ALLOWS_NO_PLAN = re.compile(r"operatingVolumeFlowM(in|ax)|powerMin|activeContract|\w+Cost|saveBypass")


class Remark(NamedTuple):
    kind: str  # of many nominations, only the first remark of each kind is shown
    text: str
    is_caveat: bool = False  # whether it could allow a plan


def of_the_model(unread: Iterable[str]) -> list[str]:
    """What every GasLib network holds and the model does without."""
    names = list(unread)
    thermal = dict.fromkeys(re.sub("coefficient-.-", "", name) for name in names if _THERMAL.fullmatch(name))
    clauses = [f"flow is isothermal, so these play no part: {', '.join(thermal)}"] if thermal else []
    if _FUEL_NODE in names:
        clauses.append(f"fuel is drawn at a station's {_FUEL_NODE} only if you make that its fuel_node")
    return clauses


def left_out(file: str, unread: Iterable[str]) -> list[Remark]:
    names = [name for name in dict.fromkeys(unread) if name != _FUEL_NODE and not _THERMAL.fullmatch(name)]
    if not names:
        return []
    text = f"{file}: left out, because gasjax does not model them: {name_some(names, 20)}"
    return [Remark(" ".join(names), text, not all(map(_ALLOWS_NO_PLAN.fullmatch, names)))]
