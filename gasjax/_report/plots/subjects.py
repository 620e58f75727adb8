"""What each picture needs from whatever it is given."""

from typing import Any

from gasjax._errors import InputError
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.values import is_traced
from gasjax._report.reduction import Reduction
from gasjax._report.results import Result
from gasjax._report.sensitivity import Sensitivities


def default_kind(subject: Any) -> str:
    if isinstance(subject, Result):
        return "spread" if subject._is_batch else "map"
    if isinstance(subject, Reduction):
        return "reduction"
    return "marginal" if isinstance(subject, Sensitivities) else "network"


def network_of(subject: Any) -> Network:
    net = subject._result if isinstance(subject, Sensitivities) else subject
    net = net._source if isinstance(net, Result) else net.network if isinstance(net, Reduction) else net
    if not isinstance(net, Network):
        raise InputError(f"cannot draw a {type(subject).__name__}: give a network or a result of gasjax")
    if is_traced(net):
        raise InputError("a picture cannot be drawn inside a transform")
    if batched_names(net._topology, net._numbers):
        raise InputError("this picture shows one scenario: take one from the batch, as in `results[0]`")
    return net


def solved(subject: Any, kind: str) -> Result:
    """One whole scenario that has a solution."""
    network_of(subject)
    result = subject._result if isinstance(subject, Sensitivities) else subject
    if not isinstance(result, Result):
        raise InputError(f"the picture {kind!r} needs the result of `simulate` or `optimize`")
    result._require_solved(f"the picture {kind!r}")
    return result
