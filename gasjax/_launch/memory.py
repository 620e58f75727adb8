"""What follows from the numbers that a batch's scenarios share, kept while those stay the same arrays.

A study calls with one network and ever new scenarios, and a short batch would spend most of its time on this.
"""

from collections.abc import Callable, Hashable
from operator import is_
from typing import Any, NamedTuple, TypeVar

from gasjax._launch.call import screen
from gasjax._launch.padding import padding_of
from gasjax._network.network import Network
from gasjax._network.topology import Topology, once_per_topology
from gasjax._network.values import is_changeable

T = TypeVar("T")


class _Entry(NamedTuple):
    varying: tuple[str, ...]
    arrays: list[Any]  # it holds them, so that no other array can take their identity
    value: Any


@once_per_topology
def _entries(_: Topology) -> dict[Hashable, _Entry]:
    return {}


def remembered(net: Network, topic: Hashable, build: Callable[[], T], *further: Any) -> T:
    """`build()`, which may depend on the shared numbers, on which ones vary, and on the `further` arrays."""
    varying = screen(net, padding_of(net._topology)).left
    arrays = [*(values for name, values in net._numbers.items() if name not in varying), *further]
    entries = _entries(net._topology)
    last = entries.get(topic)
    if (
        last
        and last.varying == varying
        and len(last.arrays) == len(arrays)
        and all(map(is_, last.arrays, arrays))
    ):
        return last.value
    value = build()
    if not any(map(is_changeable, arrays)):
        entries[topic] = _Entry(varying, arrays, value)
    return value
