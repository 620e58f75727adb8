"""Whether an optimum is degenerate, so that its state has no single derivative.

It is regular if three conditions hold (Nocedal and Wright, chapter 12): every binding limit has a positive
multiplier, the binding limits are independent, and the Lagrangian curves upward along all that they leave
free. The test needs only the plan's state, so a plan keeps nothing for it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._launch.batch import run_batch
from gasjax._launch.blocks import COST
from gasjax._launch.call import call
from gasjax._linalg.kkt import Kkt
from gasjax._linalg.lanes import take
from gasjax._model.data import Data, pressure_range
from gasjax._model.question import Question
from gasjax._model.solution import Cause, Solution
from gasjax._network.network import Network
from gasjax._network.values import is_traced
from gasjax._optimize.local.derivative import ProximalKkt
from gasjax._optimize.local.solver import padding_for_laws, takes_dense_steps
from gasjax._optimize.local.starts import variables_of
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.nlp import Penalties, bounds_of, program_of
from gasjax._optimize.model.problem import Choice, Problem, problem_of, supply_weights
from gasjax._optimize.model.variables import joined, sparsity_of
from gasjax._physics.types import Mask, Values
from gasjax._programs.packing import Packed

# The solver ends where slack times multiplier is below 1e-10. If a limit only just binds, both are small.
_NEAR = 3e-5
_SMALL_MULTIPLIER = 1e-4
# With this proximal term the objective's curvature hardly counts, so the multipliers are a least-squares fit.
_FIRM_PROXIMITY = 100.0
_INVERSE_ITERATIONS = 4
# Of a probe with entries of order one, no more than this is left where the conditions hold.
_LEFT_OF_PROBE = 1e-3


def is_degenerate(net: Network, question: Question, laws: CustomLaws, solution: Solution) -> Mask:
    """For one plan or a batch. It is false where there is no plan."""
    padding = padding_for_laws(net._topology, question, laws)
    common = sparsity_of(net, padding), laws
    one_routine = not takes_dense_steps(net._topology, laws)
    if is_traced((net, solution)):
        net, solution = jax.lax.stop_gradient((net, solution))
    if np.ndim(solution.status) == 0:
        return call(_kernel, net, *common, solution, padding=padding, one_routine=one_routine)
    return run_batch(
        _kernel,
        net,
        solution,
        common=common,
        padding=padding,
        style="loop",
        cost=COST,
        one_routine=one_routine,
    )


def _kernel(data: Data, sparsity: Packed, laws: CustomLaws, solution: Solution) -> Mask:
    problem = problem_of(data, sparsity.unpack(), laws)
    no_limit = jnp.full(len(solution.link_mode), jnp.inf)
    choice = Choice(solution.link_mode, solution.configuration, -no_limit, no_limit)
    x = variables_of(problem, solution)
    program = program_of(problem, choice)
    # With prices of 0 and 1, the penalties mark the limits that a user could change.
    bounds = bounds_of(problem, choice, Penalties(law=0.0, upper_limit=1.0, lower_limit=1.0), x)
    rows = bounds.bound.shape[1]
    at_rest = program.expand(x, jnp.zeros(rows))
    is_equation = bounds.bound[0] == bounds.bound[1]
    is_near = jnp.abs(at_rest.rows - bounds.bound) < _NEAR
    # A limit on something that the loads fix holds nothing back.
    is_near &= ~is_equation & (jnp.abs(at_rest.kkt.times(_probe(len(x)))) > 1e-9)
    is_limit = jnp.any(is_near, axis=0)
    binding = is_equation | is_limit

    fit = ProximalKkt(at_rest.kkt, binding, _FIRM_PROXIMITY)
    multiplier = binding * fit.solve(jnp.concatenate([-at_rest.gradient, jnp.zeros(rows)]))[len(x) :]
    kkt = program.expand(x, multiplier).kkt
    system = ProximalKkt(kkt, binding)
    failures = (
        jnp.any(is_limit & (jnp.abs(multiplier) < _SMALL_MULTIPLIER)),
        jnp.any(jnp.all(is_near, axis=0)),
        _has_tied_nodes(problem, solution.pressure_bar),
        _has_dependent_limits(kkt, system, len(x), jnp.any(is_near & (bounds.penalty > 0), axis=0)),
        _has_flat_direction(system, _is_state(problem)),
    )
    return jnp.any(jnp.stack(failures)) & (solution.cause == Cause.NONE)


def _probe(length: int) -> Values:
    """Fixed numbers that no pattern of a network's is orthogonal to."""
    generator = np.random.default_rng(0)
    return jnp.asarray(generator.uniform(1, 2, length) * generator.choice([-1, 1], length))


def _has_tied_nodes(problem: Problem, pressure_bar: Values) -> Mask:
    """Whether two nodes of a supernode are at a limit. The program sees only the tighter of the two."""
    lowest, highest = pressure_range(problem.data)
    tolerance = _NEAR * problem.scales.pressure / 2
    is_at_limit = (pressure_bar - lowest < tolerance) | (highest - pressure_bar < tolerance)
    sparsity = problem.sparsity
    count = jnp.zeros(len(sparsity.representative), dtype=int)
    return jnp.any(count.at[sparsity.supernode].add(is_at_limit & problem.served.is_live) > 1)


def _has_dependent_limits(kkt: Kkt, system: ProximalKkt, variables: int, is_moved: Mask) -> Mask:
    """Whether no step can follow a change of these limits, with the other binding rows kept."""
    change = is_moved * _probe(len(is_moved))
    step = system.solve(jnp.concatenate([jnp.zeros(variables), change]))[:variables]
    return ~jnp.all(jnp.where(is_moved, jnp.abs(kkt.times(step) - change), 0.0) < _LEFT_OF_PROBE)


def _has_flat_direction(system: ProximalKkt, is_state: Mask) -> Mask:
    """Proximal steps shrink a vector, except along directions that keep the rows and have no curvature."""
    left = jax.lax.fori_loop(
        0, _INVERSE_ITERATIONS, lambda _, vector: system.shrunk(vector), is_state * _probe(len(is_state))
    )
    return ~(jnp.linalg.norm(is_state * left) < _LEFT_OF_PROBE)


def _is_state(problem: Problem) -> Mask:
    """The free variables that show in a result. Those of machines count through the flows and pressures."""
    is_free = problem.split(problem.sparsity.pattern.is_free)
    none = jnp.zeros_like(is_free.speed)
    is_live = take(problem.served.is_live, problem.sparsity.representative)
    is_state = joined(
        is_free._replace(
            potential=is_free.potential & is_live, speed=none, log_flow_weight=none, log_ratio_weight=none
        )
    )
    if problem.sparsity.supplies is None:
        return is_state
    # Entries that may follow in some scenario have a variable that moves nothing in the others.
    supplies = problem.sparsity.pattern.groups[-1].variables[0]
    is_used = jnp.zeros_like(is_state).at[supplies].max(supply_weights(problem) > 0)
    is_supply = jnp.arange(len(is_state)) >= len(is_state) - len(is_free.injection)
    return is_state & (is_used | ~is_supply)
