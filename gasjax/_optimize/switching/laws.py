"""The laws of one scenario on NumPy arrays of any shape, without a compilation for each shape."""

from typing import Any

import numpy as np

from gasjax._optimize.bounds import passive
from gasjax._optimize.bounds.gas import HostGas
from gasjax._optimize.model import Model
from gasjax._physics.gas import PASCAL_PER_BAR
from gasjax._physics.types import HostIndex, HostValues


class Laws:
    def __init__(self, model: Model) -> None:
        self.gas: Any = HostGas(model.gas)
        self._law = model.arc_law
        count = model.topology.arcs.size
        self.is_lossless = self.drop(np.arange(count), np.full(count, 1e3)) == 0

    def density(self, pressure_bar: Any) -> Any:
        return pressure_bar * PASCAL_PER_BAR / (self.gas.compressibility(pressure_bar) * self.gas.rt)

    def drop(self, arcs: HostIndex, flow: HostValues) -> HostValues:
        """The fall in scaled potential along `arcs`, which run along the last axis of the finite `flow`."""
        return passive.drop(self._law, flow, arcs)
