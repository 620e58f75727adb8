"""The laws of one scenario on NumPy arrays of any shape, without a compilation for each shape."""

from typing import Any

import numpy as np

from gasjax._optimize.bounds.gas import HostGas
from gasjax._optimize.model import Model
from gasjax._physics.gas import PASCAL_PER_BAR
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import HostIndex, HostValues
from gasjax._programs import stored_jit

_CHUNK = 2048


@stored_jit
def _drop(law: ArcLaw, arcs: Any, flow: Any) -> Any:
    return law.take(arcs).drop(flow)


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
        law = self._law
        if law.is_quadratic:
            return np.asarray(law.resistance[arcs] * law.height_factor[arcs]) * flow * np.abs(flow)
        padding = (0, -flow.size % _CHUNK)
        chunks = (
            np.pad(values.ravel(), padding).reshape(-1, _CHUNK) for values in np.broadcast_arrays(arcs, flow)
        )
        drops = [_drop(law, *chunk) for chunk in zip(*chunks, strict=True)]
        return np.ravel(drops)[: flow.size].reshape(flow.shape)
