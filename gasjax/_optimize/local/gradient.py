"""The gradient of a weighted sum over a plan, in every number of the network."""

from typing import Any, NamedTuple

import jax

from gasjax._model.data import Data
from gasjax._model.solution import ByNode, ByStation
from gasjax._optimize.local.derivative import differentiable
from gasjax._optimize.local.solve import Attempt
from gasjax._optimize.model.custom import CustomLaws
from gasjax._physics.types import Values
from gasjax._programs.packing import Packed


class PlanWeights(NamedTuple):
    """Of a sum over a plan."""

    injection: ByNode
    fuel: ByStation
    own_objective: Any


def plan_gradient(
    data: Data, sparsity: Packed, laws: CustomLaws, attempt: Attempt, weights: PlanWeights
) -> dict[str, Values]:
    def total(numbers: dict[str, Values]) -> Values:
        solution = differentiable(data.with_numbers(numbers), sparsity.unpack(), laws, attempt)
        own = weights.own_objective * laws.objective(numbers, solution) if laws.objective else 0.0
        return (
            (weights.injection * solution.injection_kg_s).sum()
            + (weights.fuel * solution.station_fuel_kw).sum()
            + own
        )

    return jax.grad(total)(data.numbers)
