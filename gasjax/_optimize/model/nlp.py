"""The nonlinear program for one choice of modes: its objective and constraints, by name.

`docs/problem.md` writes it down as mathematics, and `variables.py` has its variables.
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gasjax._linalg.kkt import Outputs, Program
from gasjax._linalg.lanes import take
from gasjax._model.limits import Range
from gasjax._optimize.model import constraints, objective
from gasjax._optimize.model.blending import blended, with_gases
from gasjax._optimize.model.constraints import Row
from gasjax._optimize.model.elements import (
    Arcs,
    Elements,
    Injections,
    LinkElements,
    MappedStations,
    Supernodes,
)
from gasjax._optimize.model.problem import Choice, Problem
from gasjax._optimize.model.state import state_at, typical_state_change
from gasjax._physics.types import Scalar, Values

# A scaled bound beyond this is left to the final check: so far away, it would only cost the slack its digits.
_FARTHEST_BOUND = 1e4


class Statement(NamedTuple):
    """What each element of a group adds to the program."""

    elements: type[Elements]
    constraints: tuple[Callable[[Any], Row | None], ...]
    objective: Callable[[Any], Values] | None = None
    balance: Callable[[Any], Values] | None = None  # to the nodes' flow balances, which must be zero


STATEMENTS = (
    Statement(
        Supernodes,
        (constraints.pressure_interval, constraints.gas_quality),
        objective=objective.extra_income,
        balance=constraints.energy_balance,
    ),
    Statement(
        Arcs,
        (constraints.pipe_law, constraints.arc_flow, constraints.velocity),
        balance=constraints.flow_balance,
    ),
    Statement(
        LinkElements,
        (
            constraints.link_flow,
            constraints.least_ratio,
            constraints.greatest_ratio,
            constraints.least_suction,
            constraints.greatest_discharge,
            constraints.pressure_drop,
            constraints.shaft_power,
        ),
        objective=objective.fuel_cost,
        balance=constraints.link_balance,
    ),
    Statement(
        MappedStations,
        (constraints.shaft_power, constraints.head_map, constraints.operating_range),
        objective=objective.fuel_cost,
        balance=constraints.fuel_balance,
    ),
    Statement(
        Injections,
        (constraints.injection_range,),
        objective=objective.supply_cost,
        balance=constraints.supply_balance,
    ),
)


def _statements(problem: Problem) -> list[Statement]:
    """Those that have elements, in the order of the pattern's groups."""
    is_absent = {MappedStations: problem.machines is None, Injections: problem.sparsity.supplies is None}
    return [statement for statement in STATEMENTS if not is_absent.get(statement.elements)]


class Penalties(NamedTuple):
    """The weight of the objective, and what it costs to break a scaled row of each kind by one unit."""

    objective: Any = 1.0
    law: Any = 1e4  # physics, and the maps of machines
    upper_limit: Any = 1e4  # those that a user could change
    lower_limit: Any = 1e4


class Bounds(NamedTuple):
    """Arrays of shape (2, rows): the lower sides, then the upper. An infinite bound is none."""

    bound: Values
    penalty: Values


def program_of(problem: Problem, choice: Choice, weight: Any = 1.0) -> Program:
    if problem.data.laws.mixes_gases and problem.data.mixed is None:
        return blended(problem, choice, partial(program_of, choice=choice, weight=weight))
    pattern, per_unit = problem.sparsity.pattern, weight / objective.objective_scale(problem)
    functions = [
        partial(_outputs, statement, problem, choice, per_unit) for statement in _statements(problem)
    ]
    return Program(
        pattern, functions, partial(_users_terms, problem, choice, per_unit) if problem.laws else None
    )


def bounds_of(problem: Problem, choice: Choice, penalties: Penalties, x: Values) -> Bounds:
    """In the order of the program's rows. They do not depend on `x`."""
    problem, pattern = with_gases(problem, choice, x), problem.sparsity.pattern
    rows = [
        row
        for statement, group in zip(_statements(problem), pattern.groups, strict=True)
        for row in _rows(statement, statement.elements(problem, choice, take(x, group.variables)))
    ]
    balanced = Range(*(jnp.where(pattern.is_shared_row, 0.0, none) for none in (-inf, inf)))
    rows.append(Row(jnp.zeros(len(pattern.is_shared_row)), balanced, 1.0, (False, False)))
    rows += _users_rows(problem, choice, x)

    def side_by_side(pairs: Any) -> Values:
        flat = [
            [jnp.broadcast_to(end, row.value.shape).ravel() for end in pair]
            for row, pair in zip(rows, pairs, strict=True)
        ]
        return jnp.stack([jnp.concatenate(side) for side in zip(*flat, strict=True)])

    bound = side_by_side([[end * _per_unit(row) for end in row.bounds] for row in rows])
    is_far = jnp.stack([bound[0] < -_FARTHEST_BOUND, bound[1] > _FARTHEST_BOUND])
    of_limits = jnp.array([[penalties.lower_limit], [penalties.upper_limit]], dtype=float)
    return Bounds(
        jnp.where(is_far, jnp.array([[-inf], [inf]]), bound),
        jnp.where(side_by_side([row.is_adjustable for row in rows]), of_limits, penalties.law),
    )


def _rows(statement: Statement, elements: Elements) -> list[Row]:
    return [row for constraint in statement.constraints if (row := constraint(elements)) is not None]


def _per_unit(row: Row) -> Values:
    return jax.lax.stop_gradient(1 / row.scale)


def _outputs(
    statement: Statement, problem: Problem, choice: Choice, per_unit: Scalar, local: Values
) -> Outputs:
    elements, count = statement.elements(problem, choice, local), local.shape[1]
    return Outputs(
        per_unit * statement.objective(elements) if statement.objective else jnp.zeros(count),
        jnp.concatenate(
            [(row.value * _per_unit(row)).reshape(-1, count) for row in _rows(statement, elements)]
        ),
        statement.balance(elements) if statement.balance else jnp.zeros((0, count)),
    )


def _users_rows(problem: Problem, choice: Choice, x: Values) -> list[Row]:
    rows, own = [], problem.laws.constraints
    if problem.laws.domains:
        links = LinkElements(problem, choice, take(x, problem.sparsity.pattern.groups[2].variables))
        rows.append(_domain(links))
    if own is not None:
        excess = own(problem.data.numbers, state_at(problem, choice, x))
        rows.append(Row(excess, Range(-inf, 0.0), typical_state_change(problem, own)))
    return rows


def _domain(links: LinkElements) -> Row:
    laws = links.problem.laws
    excess, station = laws.domain(*links.station_state)
    size = objective.typical_change(links.problem, lambda *state: laws.domain(*state)[0])
    bounds = Range(-inf, jnp.where(links.compresses[station], 0.0, inf))
    return Row(excess, bounds, jnp.where(size > 0, size, 1.0), (False, False))


def _users_terms(problem: Problem, choice: Choice, per_unit: Scalar, x: Values) -> tuple[Scalar, Values]:
    """A user's function sees all stations, or the whole state, at once. So it may tie them together."""
    rows, own = (
        [row.value * _per_unit(row) for row in _users_rows(problem, choice, x)],
        problem.laws.objective,
    )
    value = 0.0 if own is None else own(problem.data.numbers, state_at(problem, choice, x))
    return per_unit * value, jnp.concatenate([jnp.zeros(0), *rows])
