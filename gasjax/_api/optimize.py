"""`gasjax.optimize`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._api.state_functions import StateFunction, with_state_functions
from gasjax._errors import InputError, NoSolutionError, notify
from gasjax._launch.batch import padding_for, run_batch
from gasjax._launch.blocks import COST
from gasjax._launch.call import call
from gasjax._launch.implicit import ImplicitKernel
from gasjax._model import outputs as chosen_outputs
from gasjax._model.data import Data
from gasjax._model.question import Question
from gasjax._model.solution import Cause, Solution, blanked
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._network.validity import warn_outside_model
from gasjax._network.values import is_traced, require_x64, shown
from gasjax._optimize.local import explore
from gasjax._optimize.local.derivative import differentiable
from gasjax._optimize.local.solve import Attempt
from gasjax._optimize.local.solver import padding_for_laws, takes_dense_steps
from gasjax._optimize.local.starts import Guess, random_guesses
from gasjax._optimize.model import Proposal
from gasjax._optimize.model.custom import CustomLaws, Given, custom_laws
from gasjax._optimize.model.variables import sparsity_of
from gasjax._optimize.posing import question_of, remark_on_moved_pressures
from gasjax._optimize.preparation import with_modes_fixed
from gasjax._optimize.request import Request, needs_host
from gasjax._optimize.search import driver
from gasjax._optimize.search.compiled import RESTARTS, find_plan
from gasjax._optimize.search.incumbent import Progress
from gasjax._physics.types import Scalar
from gasjax._programs import is_transforming, outside_transforms
from gasjax._programs.packing import Packed
from gasjax._report.arrays import gases_of
from gasjax._report.results import Plan
from gasjax._report.wording import in_typed_units

_MOST_MIXED_NODES = 400


@dataclass(frozen=True, eq=False)
class Origin:
    """What a plan keeps of how it was found, for its derivatives and pictures."""

    laws: CustomLaws
    attempt: Any = None
    evaluations: int = 0

    def __eq__(self, other: object) -> bool:
        """It is static data of a pytree: plans from compiled programs must have equal structures."""
        plain = isinstance(other, Origin) and not any(o.laws or o.attempt for o in (self, other))
        return plain or self is other

    def without_attempt(self, topology: Topology) -> "Origin":
        """For a plan that a released version has pickled."""
        return Origin(self.laws.bound_to(topology), None, self.evaluations)


@in_typed_units
def optimize(
    net: Network,
    *,
    objective: str | StateFunction = "fuel",
    constraints: StateFunction | None = None,
    dispatch: bool | None = None,
    hold: str | Iterable[str] | None = None,
    effort: str = "search",
    method: str = "gradient",
    time_limit_s: float = 60.0,
    gap: float = 1e-3,
    seed: int = 0,
    modes: Mapping[str, str] | None = None,
    fuel: Given = None,
    domain: Given = None,
    grid_points: int = 11,
    optimizer: Any = None,
    hints: Iterable[Plan] = (),
    progress: Callable[[Progress], None] | None = None,
    throw: bool = True,
    outputs: str | Iterable[str] | None = None,
    **changes: Any,
) -> Plan:
    """Find the modes and setpoints that burn least fuel, or that cost least.

    Args:
        net: The network.
        objective: "fuel"; "cost", of the gas and the bought fuel for an hour; or a JAX function from a
            state to the number to minimise.
        constraints: A JAX function from a state to values that must not be positive.
        dispatch: Whether injections are free within their ranges. By default they are, except for "fuel".
        hold: The ids of nodes, stations and control valves whose setpoints the plan keeps.
            "pressures" stands for every node that has one.
        effort: "local" is one local solve with the modes as they are set. "search" also tries many starts
            and the modes, and adds a lower bound where that is cheap. "prove" goes on until the gap is
            closed or the time is up.
        method: "grid" is the paper's grid over the cycle flows, with the modes as they are set.
        time_limit_s: When the search stops and returns the best plan so far.
        gap: A plan is `optimal` when a lower bound lies within this share of its objective. Of a cost,
            only what exceeds the cheapest supply counts.
        seed: For the random starts.
        modes: Modes to hold, as `{id: mode}`, for stations, valves and control valves.
        fuel: Replaces the stations' fuel: a JAX function of (flow_kg_s, suction_bar, discharge_bar)
            to kW, over arrays of all stations; or `{station: function}` of single numbers.
        domain: Given in the same way, and returns values that must not be positive while the station
            is active. They hold beside the station's own limits.
        grid_points: For each cycle flow, with `method="grid"`.
        optimizer: Any optax transformation. The search runs it from many starts to look for basins.
        hints: Earlier plans for this network, whose modes are tried first.
        progress: Called with (seconds, fuel_kw, lower_bound_kw) whenever either improves. For another
            objective the two are those of what is minimised.
        throw: Whether a single scenario without a plan raises, or returns its status.
        outputs: The names of the arrays to keep; by default all.
        **changes: As for `net.replace`. A leading axis makes a batch of scenarios.
    """
    if not isinstance(net, Network):
        raise InputError(f"optimize takes a Network, not {shown(net)}: read a file with gasjax.load")
    request = Request(
        objective=objective,
        constraints=constraints,
        dispatch=dispatch,
        hold=hold,
        effort=effort,
        method=method,
        time_limit_s=time_limit_s,
        gap=gap,
        seed=seed,
        modes=modes,
        fuel=fuel,
        domain=domain,
        grid_points=grid_points,
        optimizer=optimizer,
        hints=hints,
        progress=progress,
        throw=throw,
        outputs=outputs,
    )
    return answer(changed(net, changes, hold), request)


def changed(net: Network, changes: dict[str, Any], hold: Any) -> Network:
    named = [name for name, value in changes.items() if "setpoint_" in name and value is not None]
    if named and hold is None:
        notify(
            f"optimize chooses the setpoints, so {named[0]} is not kept: "
            'name its elements in hold=[...], or use hold="pressures"'
        )
    return net.replace(**changes)


def _posed(net: Network, request: Request, target: int | None = None) -> tuple[Network, Question]:
    """The network with the modes that the request holds, and what is asked of it."""
    net = with_modes_fixed(net, request.modes)
    if target is not None:
        return net, question_of(net, "capacity", request.dispatch, request.hold, (target,))
    objective = "own" if callable(request.objective) else request.objective
    return net, question_of(net, objective, request.dispatch, request.hold)


def fits_one_program(batch: Network, request: Request) -> bool:
    """Whether `optimize` takes these scenarios as one batch."""
    batch, question = _posed(batch, request)
    return not needs_host(batch, request, question)


def answer(net: Network, request: Request, target: int | None = None) -> Plan:
    """What `optimize` returns or, with a `target`, the plan for the capacity of that node."""
    require_x64()
    net, question = _posed(net, request, target)
    if request.method == "grid" and question.has_market:
        raise InputError('method="grid" needs fixed injections, and no fuel_node: use method="gradient"')
    if request.method == "grid" and net._topology.mixes_gases:
        raise InputError('method="grid" needs one gas in the whole network: use method="gradient"')
    if net._topology.mixes_gases and len(net.node_ids) > _MOST_MIXED_NODES:
        notify(
            f"with several gases each step is dense, so on {len(net.node_ids):,} nodes one local solve may "
            "take minutes and overrun the time limit; or optimize with one gas, and simulate with all"
        )
    laws = custom_laws(net._topology, request.fuel, request.domain)
    laws = with_state_functions(laws, net, request.objective, request.constraints)
    kept = chosen_outputs.with_mixture_kept(
        chosen_outputs.checked(request.outputs), net._topology.mixes_gases
    )
    plan = _plan(net, question, laws, request, kept)
    remark_on_moved_pressures(net, plan._solution.pressure_bar)
    return plan


def _plan(net: Network, question: Question, laws: CustomLaws, request: Request, kept: Any) -> Plan:
    is_batch = bool(batched_names(net._topology, net._numbers))
    is_varied = is_transforming() and is_traced((net, laws))
    # Under `grad` without `jit` the numbers are known, so the whole search can run.
    known = jax.lax.stop_gradient((net, laws)) if is_varied and not is_batch else (net, laws)
    # A new array is a tracer inside `jit`, even where all of the network is a constant.
    if is_batch or (is_transforming() and is_traced((known, jax.device_put(0.0)))):
        return _inside_program(net, question, laws, request, kept)

    plan = _on_host(net, question, laws, known, request, kept)
    if request.throw and not plan.ok:
        if plan._solution.cause == Cause.LIMITS:
            raise NoSolutionError(plan.message, plan)
        raise InputError(plan.message.splitlines())
    return plan


def _proposals(net: Network, hints: Iterable[Plan]) -> list[Proposal]:
    proposals = []
    for hint in hints:
        if not isinstance(hint, Plan) or hint._source._topology.ids != net._topology.ids or hint._is_batch:
            raise InputError("hints must be single plans for a network with the same elements")
        if hint.ok and hint._is_whole:
            proposals.append(
                Proposal(np.asarray(hint._solution.link_mode), np.asarray(hint._solution.configuration))
            )
    return proposals


def _on_host(
    net: Network,
    question: Question,
    laws: CustomLaws,
    known: tuple[Network, CustomLaws],
    request: Request,
    kept: Any,
) -> Plan:
    known_net, known_laws = known
    hints = _proposals(net, request.hints)
    # The search sees known numbers, even under `grad`, and so can call the stored programs.
    with outside_transforms():
        verdict = driver.solve(known_net, question, known_laws, request, hints)
    attempt = verdict.attempt
    solution = attempt.solution
    own = (
        np.float64(attempt.objective if solution.cause == Cause.NONE else np.nan) if laws.objective else None
    )
    if known_net is not net:
        padding = padding_for_laws(net._topology, question, laws)
        arguments = sparsity_of(known_net, padding), laws, attempt
        is_sparse = not takes_dense_steps(net._topology, laws)
        solution, own = call(_with_derivatives, net, *arguments, padding=padding, one_routine=is_sparse)
    if attempt.solution.cause == Cause.NONE:
        warn_outside_model(known_net, attempt.solution, is_plan=True, gases_in=gases_of)
    origin = Origin(known_laws, attempt, verdict.evaluations)
    solution = chosen_outputs.select(solution, kept)
    return Plan(
        net,
        solution,
        np.float64(verdict.lower_bound),
        verdict.message,
        verdict.diagnosis,
        origin,
        own,
        question,
    )


def _inside_program(net: Network, question: Question, laws: CustomLaws, request: Request, kept: Any) -> Plan:
    if needs_host(net, request, question):
        raise InputError(_why_on_host(request))
    optimizer = request.optimizer
    is_batch = bool(batched_names(net._topology, net._numbers))
    is_dense = takes_dense_steps(net._topology, laws)
    padding = (
        padding_for_laws(net._topology, question, laws) if is_dense else padding_for(net, COST, question)
    )
    guesses = None
    if request.searches:
        optimizer = optimizer or (explore.ADAM if laws else None)
        guesses = padding.padded(
            random_guesses(net._topology, request.seed, explore.STARTS if optimizer else RESTARTS), 1
        )
    # A plain tuple, because a `Guess` would be padded once more.
    common = sparsity_of(net, padding), laws, guesses and tuple(guesses)
    # As in `simulate`, only a large batch drops results inside its program.
    options: Any = {"optimizer": optimizer, "outputs": kept if padding.is_exact and not laws else None}
    one_routine = not is_dense and optimizer is None
    if is_batch:
        pace: Any = {"style": "loop", "cost": COST, "one_routine": one_routine}
        solution, bound, own = run_batch(
            _kernel, net, common=common, options=options, padding=padding, **pace
        )
    else:
        solution, bound, own = call(
            _kernel, net, *common, padding=padding, one_routine=one_routine, **options
        )
    warn_outside_model(net, solution, is_plan=True, gases_in=gases_of)
    solution = chosen_outputs.select(solution, kept)
    if laws.of_state and not is_traced(solution.cause) and np.any(solution.cause == Cause.INVALID_NUMBERS):
        notify("some scenarios have invalid numbers, or the objective or constraints returned NaN for them")
    return Plan(
        net,
        solution,
        bound,
        options=None if is_traced(laws) else Origin(laws),
        own_objective=own,
        question=question,
    )


def _why_on_host(request: Request) -> str:
    if option := request.host_only_option:
        return (
            f"{option} runs on the host, one scenario at a time, so not in a batch or under jit or vmap: "
            'find the plan first, then use optimize(plan.network, effort="local") there'
        )
    return (
        "the search over this network's modes has to run on the host, so not in a batch or "
        "under jit or vmap. Fix the modes first: plan = optimize(net) for one scenario, then "
        'optimize(plan.network, effort="local") here; or hold some with modes={id: mode}'
    )


Planned = tuple[Solution, Scalar, Scalar | None]
"""The plan, a lower bound, and the value of the user's objective."""


def _find(
    data: Data, sparsity: Packed, laws: CustomLaws, guesses: Any, optimizer: Any, outputs: Any
) -> tuple[Planned, list[Any]]:
    attempt, bound = find_plan(data, sparsity, laws, guesses and Guess(*guesses), optimizer)
    solution = blanked(attempt.solution)
    planned = chosen_outputs.select(solution, outputs), bound, _own_objective(data, laws, solution)
    # In a list, the state is not trimmed and padded again.
    return planned, [attempt, bound]


def _replay(
    state: list[Any], data: Data, sparsity: Packed, laws: CustomLaws, _: Any, optimizer: Any, outputs: Any
) -> Planned:
    attempt, bound = state
    solution, own = _with_derivatives(data, sparsity, laws, attempt)
    return chosen_outputs.select(solution, outputs), bound, own


_kernel = ImplicitKernel(_find, _replay)


def _with_derivatives(
    data: Data, sparsity: Packed, laws: CustomLaws, attempt: Attempt
) -> tuple[Solution, Scalar | None]:
    solution = differentiable(data, sparsity.unpack(), laws, attempt)
    return solution, _own_objective(data, laws, solution)


def _own_objective(data: Data, laws: CustomLaws, solution: Solution) -> Scalar | None:
    if laws.objective is None:
        return None
    return jnp.where(solution.cause == Cause.NONE, laws.objective(data.numbers, solution), jnp.nan)
