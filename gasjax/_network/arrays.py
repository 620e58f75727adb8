"""A network's gas, for the laws that the host applies in NumPy."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Protocol

from gasjax._network.topology import Topology
from gasjax._physics.gas import Gas
from gasjax._physics.types import Values


class Described(Protocol):
    """What a `Network` is made of."""

    @property
    def _topology(self) -> Topology: ...

    @property
    def _numbers(self) -> Mapping[str, Values]: ...


def gas_of(net: Described) -> Gas:
    numbers = {field.name: net._numbers[field.name] for field in fields(Gas) if field.name != "law"}
    return Gas(law=net._topology.gas_law, **numbers)
