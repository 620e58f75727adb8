"""One number for how far a scenario is from meeting its limits, whose gradient leads back to them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from gasjax._linalg.tangents import jvp_of_moving
from gasjax._model.check import TOLERANCE, Limit, limits_of, live_in
from gasjax._model.data import Data
from gasjax._model.mixing import in_state
from gasjax._model.solution import Solution, has_numbers
from gasjax._model.stations import operate
from gasjax._physics.gas import LOWEST_BAR, signed_square
from gasjax._physics.types import Scalar, Values

# Ratios, powers, velocities and the duties of machines grow without bound as a pressure runs out.
_BOUNDED_UNITS = ("bar", "kg/s", "MJ/m³")


def limit_excess(data: Data, solution: Solution, has_setpoints: bool) -> Scalar:
    """The scaled sum of what every limit is broken by. NaN unless the scenario is solved or overloaded.

    `has_setpoints` is for a simulated state, as in `is_within_limits`.
    """
    return _excess(has_setpoints, data, solution)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _excess(has_setpoints: bool, data: Data, solution: Solution) -> Scalar:
    return _summed(has_setpoints, (data, solution))


def _excess_jvp(has_setpoints: bool, primals: tuple[Data, Solution], tangents: tuple[Any, ...]) -> Any:
    """A failed scenario is cut off at its inputs, so that its NaN stays out of shared gradients."""
    return jvp_of_moving(partial(_summed, has_setpoints), primals, tangents, only_if=has_numbers(primals[1]))


_excess.defjvp(_excess_jvp, symbolic_zeros=True)


def _summed(has_setpoints: bool, scenario: tuple[Data, Solution]) -> Scalar:
    data, solution = scenario
    is_live = live_in(data, solution)
    pressure = jnp.where(is_live, solution.pressure_bar, 1.0)
    # Where the pressure has run out, the other limits are judged at next to none.
    floored = solution._replace(pressure_bar=jnp.where(pressure < LOWEST_BAR, LOWEST_BAR, pressure))
    data = in_state(data, floored)
    if has_setpoints:
        # An overload has lost what its stations do.
        operation = operate(
            data, floored.pressure_bar, floored.link_flow_kg_s, floored.link_mode, floored.configuration
        )
        floored = floored._replace(**operation._asdict())

    scale = _pressure_scale(data)
    shares = []
    for limit in limits_of(data, floored, has_setpoints, is_live):
        if limit.over == "nodes" and limit.name == "pressure_min_bar":
            # The squared pressure falls smoothly through zero, and so shows how far an overload has gone.
            is_short = is_live & (limit.bound - pressure > TOLERANCE["bar"])
            shares.append(jnp.where(is_short, limit.bound**2 - signed_square(pressure), 0.0) / scale**2)
        else:
            shares.append(_share(limit, scale))
    return jnp.where(has_numbers(solution), jnp.sum(jnp.concatenate(shares)), jnp.nan)


def _pressure_scale(data: Data) -> Scalar:
    """The highest of the nodes' pressure limits and setpoints, in bar."""
    keys = ("pressure_min_bar", "pressure_max_bar", "setpoint_pressure_bar")
    given = jnp.concatenate([data[f"nodes.{key}"] for key in keys])
    return jnp.max(jnp.where(jnp.isfinite(given), given, 0.0), initial=1.0)


def _share(limit: Limit, pressure_scale: Scalar) -> Values:
    """What each element adds for one kind of limit."""
    is_broken = limit.excess > TOLERANCE[limit.unit]
    excess = jnp.where(is_broken, limit.excess, 0.0)
    if limit.unit == "bar":
        return excess / pressure_scale
    size = jnp.abs(jnp.where(is_broken, limit.bound, 0.0))
    share = excess / jnp.where(size > 1, size, 1.0)
    return share if limit.unit in _BOUNDED_UNITS else share / (1 + share)
