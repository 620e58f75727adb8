"""The state that the user's objective and constraints see while the solver runs."""

import jax
import jax.numpy as jnp

from gasjax._linalg.lanes import take
from gasjax._model.solution import LOCALLY_OPTIMAL, Cause, Solution
from gasjax._optimize.model.elements import LinkElements, MappedStations
from gasjax._optimize.model.problem import Choice, Problem, full_state, injections
from gasjax._physics.types import Values
from gasjax._programs.lifting import Lifted

# An iterate may have a potential below zero, but a user's function never sees such a pressure.
_LEAST_BAR = 1e-2


def state_at(problem: Problem, choice: Choice, x: Values) -> Solution:
    """Power and fuel are the program's own, which have no kink where a station stops compressing."""
    groups = problem.sparsity.pattern.groups
    links = LinkElements(problem, choice, take(x, groups[2].variables))
    power, fuel = jnp.where(links.runs, links.power_kw, 0.0), links.fuel_kw
    if problem.machines is not None:
        mapped = MappedStations(problem, choice, take(x, groups[3].variables))
        power = power.at[mapped.rows].add(jnp.where(mapped.runs, mapped.power_kw, 0.0))
        fuel = fuel.at[mapped.rows].add(mapped.fuel_kw)
    pressure_bar, *flows = full_state(problem, problem.split(x))
    numbers = jnp.maximum(pressure_bar, _LEAST_BAR), injections(problem, x), *flows, power, fuel
    return _solution(problem, numbers)._replace(
        link_mode=choice.link_mode, configuration=choice.configuration
    )


def _solution(problem: Problem, numbers: tuple[Values, ...]) -> Solution:
    """From the pressures, the injections, the flows of arcs and of links, the power and the fuel."""
    pressure_bar, mode = jnp.where(problem.served.is_live, numbers[0], jnp.nan), problem.links.mode
    of_machines = [jnp.zeros(0 if problem.machines is None else problem.machines.is_piston.size)] * 4
    codes = jnp.array(LOCALLY_OPTIMAL), jnp.array(int(Cause.NONE))
    return Solution(pressure_bar, *numbers[1:4], mode, 0 * mode, *numbers[4:], *of_machines, *codes)  # type: ignore[call-arg]


def typical_state_change(problem: Problem, function: Lifted) -> Values:
    """How much each value of a user's function changes over the range of the state. It is never zero."""
    problem, function = jax.lax.stop_gradient((problem, function))
    scales, base = problem.scales, problem.data["nodes.injection_kg_s"]
    per_link = scales.fuel / jnp.maximum(jnp.sum(problem.links.is_station), 1)
    sizes = scales.pressure / 3, *[scales.flow / 3] * 3, per_link, per_link

    def change_near(share: Values) -> Values:
        pressure_bar = scales.pressure * (share + 0.1 * jnp.cos(jnp.arange(len(base))))
        flows = (share * flow for flow in (base, problem.base_arc_flow, problem.base_link_flow))
        fuel = share * per_link * problem.links.is_station
        slopes = jax.jacrev(
            lambda *numbers: function(problem.data.numbers, _solution(problem, numbers)), range(6)
        )(pressure_bar, *flows, fuel, fuel)
        finite = (jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0.0) for slope in slopes)
        return jnp.asarray(sum(size * slope.sum(axis=-1) for size, slope in zip(sizes, finite, strict=True)))

    # At one point alone, the function might happen to be flat.
    size = jnp.mean(jax.vmap(change_near)(jnp.array([0.55, 0.9])), axis=0)
    return jnp.where(size > 0, size, 1.0)
