"""What each picture needs from whatever it is given."""

from typing import Any

import numpy as np

from gasjax._errors import InputError
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.values import is_traced
from gasjax._report.measures import AS_TYPED, Measures, checked_choice
from gasjax._report.reduction import Reduction
from gasjax._report.results import Result
from gasjax._report.sensitivity import Sensitivities


def default_kind(subject: Any) -> str:
    if isinstance(subject, Result):
        return "spread" if subject._is_batch else "map"
    if isinstance(subject, Reduction):
        return "reduction"
    return "marginal" if isinstance(subject, Sensitivities) else "network"


def measures_of(subject: Any, units: Any) -> Measures:
    """The units asked for, or else those of `with_units`, or else those typed."""
    net, result = _source_of(subject), subject._result if isinstance(subject, Sensitivities) else subject
    result = result if isinstance(result, Result) else None
    own = result and result._units
    return Measures(net, own or AS_TYPED if units is None else checked_choice(units, net), result=result)


def _source_of(subject: Any) -> Network:
    net = subject._result if isinstance(subject, Sensitivities) else subject
    net = net._source if isinstance(net, Result) else net.network if isinstance(net, Reduction) else net
    if not isinstance(net, Network):
        raise InputError(f"cannot draw a {type(subject).__name__}: give a network or a result of gasjax")
    if is_traced(net):
        raise InputError("a picture cannot be drawn inside a transform")
    return net


def network_of(subject: Any) -> Network:
    net = _source_of(subject)
    if batched_names(net._topology, net._numbers):
        raise InputError("this picture shows one scenario: take one from the batch, as in `results[0]`")
    return net


def batch_of(subject: Any, kind: str) -> Result:
    """A batch in which some scenario has a solution."""
    if not isinstance(subject, Result) or is_traced(subject) or np.ndim(subject.ok) != 1:
        raise InputError(f"the picture {kind!r} needs a batch of results")
    if not subject.ok.any():
        raise InputError(f"no scenario has a solution to draw. {subject.message}".strip())
    return subject


def quantities_of(batch: Result, quantity: str | None) -> list[str]:
    """Which of pressure and fuel a picture of a batch shows."""
    present = {
        "pressure_bar": batch._solution.pressure_bar is not None,
        "fuel_kw": batch._solution.station_fuel_kw is not None and bool(batch._source.station_ids),
    }
    if quantity is not None and quantity not in present:
        raise InputError(f"quantity is {quantity!r}, but must be {' or '.join(present)}")
    names = [name for name in present if present[name] and quantity in (None, name)]
    if not names:
        raise InputError(f"this batch has no {quantity or 'pressures or fuel'} to draw")
    return names


def solved(subject: Any, kind: str) -> Result:
    """One whole scenario that has a solution."""
    network_of(subject)
    result = subject._result if isinstance(subject, Sensitivities) else subject
    if not isinstance(result, Result):
        raise InputError(f"the picture {kind!r} needs the result of `simulate` or `optimize`")
    result._require_solved(f"the picture {kind!r}")
    return result
