"""`gasjax.optimize`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from gasjax._batch.run import padding_for, run_batch
from gasjax._errors import InputError, NoSolutionError
from gasjax._flow.data import Data
from gasjax._flow.launch import call
from gasjax._flow.solution import Cause, Solution
from gasjax._linalg.packing import Packed
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.validity import warn_outside_model
from gasjax._network.values import is_traced, require_x64, shown
from gasjax._optimize.local import explore
from gasjax._optimize.local.derivative import differentiable
from gasjax._optimize.local.solve import Attempt
from gasjax._optimize.local.solver import padding_for_laws
from gasjax._optimize.local.starts import Guess, random_guesses
from gasjax._optimize.model import Proposal
from gasjax._optimize.model.custom import CustomLaws, Given, custom_laws
from gasjax._optimize.model.variables import sparsity_of
from gasjax._optimize.preparation import require_few_modes, with_modes_fixed
from gasjax._optimize.search import driver
from gasjax._optimize.search.compiled import RESTARTS, plan_one
from gasjax._optimize.search.incumbent import Progress
from gasjax._physics.types import Scalar
from gasjax._programs import is_transforming
from gasjax._report import outputs as chosen_outputs
from gasjax._report.results import Plan
from gasjax._report.wording import in_typed_units

_EFFORTS = ("local", "search", "prove")
_METHODS = ("gradient", "grid")
# The work of a local solve, relative to a flow solve.
_COST = 30.0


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


@in_typed_units
def optimize(
    net: Network,
    *,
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
    """Find the modes and setpoints that burn least fuel.

    Args:
        net: The network.
        effort: "local" is one descent with the modes as they are set. "search" also tries many starts
            and the modes, and adds a lower bound where that is cheap. "prove" goes on until the gap is
            closed or the time is up.
        method: "grid" is the paper's grid over the cycle flows, with the modes as they are set.
        time_limit_s: When the search stops and returns the best plan so far.
        gap: A plan is `optimal` when a lower bound lies within this share of its fuel.
        seed: For the random starts.
        modes: Modes to hold, as `{id: mode}`, for stations, valves and control valves.
        fuel: Replaces the stations' fuel: a JAX function of (flow_kg_s, suction_bar, discharge_bar)
            to kW, over arrays of all stations; or `{station: function}` of single numbers.
        domain: Given in the same way, and returns values that must not be positive while the station
            is active. They hold beside the station's own limits.
        grid_points: For each cycle flow, with `method="grid"`.
        optimizer: Any optax transformation. The search runs it from many starts to look for basins.
        hints: Earlier plans for this network, whose modes are tried first.
        progress: Called with (seconds, fuel_kw, lower_bound_kw) whenever either improves.
        throw: Whether a single scenario without a plan raises, or returns its status.
        outputs: The names of the arrays to keep; by default all.
        **changes: As for `net.replace`. A leading axis makes a batch of scenarios.
    """
    require_x64()
    if not isinstance(net, Network):
        raise InputError(f"optimize takes a Network, not {shown(net)}: read a file with gasjax.load")
    _check_options(effort, method, time_limit_s, gap, seed, grid_points, optimizer)
    net, kept = with_modes_fixed(net.replace(**changes), modes), chosen_outputs.checked(outputs)
    laws = custom_laws(net._topology, fuel, domain)
    is_batch = bool(batched_names(net._topology, net._numbers))
    is_varied = is_transforming() and is_traced((net, laws))
    # Under `grad` without `jit` the numbers are known, so the whole search can run.
    known = jax.lax.stop_gradient((net, laws)) if is_varied and not is_batch else (net, laws)
    # A new array is a tracer inside `jit`, even where all of the network is a constant.
    if is_batch or (is_transforming() and is_traced((known, jax.device_put(0.0)))):
        return _inside_program(net, laws, effort, method, seed, optimizer, kept)

    request = driver.Request(
        effort, method, time_limit_s, gap, seed, grid_points, _proposals(net, hints), progress, optimizer
    )
    plan = _on_host(net, laws, known, request, kept)
    if throw and not plan.ok:
        if plan._solution.cause == Cause.LIMITS:
            raise NoSolutionError(plan.message, plan)
        raise InputError(plan.message.splitlines())
    return plan


def _check_options(
    effort: Any, method: Any, time_limit_s: Any, gap: Any, seed: Any, grid_points: Any, optimizer: Any
) -> None:
    rules = (
        ("effort", effort, effort in _EFFORTS, "one of " + ", ".join(_EFFORTS)),
        ("method", method, method in _METHODS, "one of " + ", ".join(_METHODS)),
        ("time_limit_s", time_limit_s, isinstance(time_limit_s, Real) and float(time_limit_s) > 0, "above 0"),
        ("gap", gap, isinstance(gap, Real) and float(gap) >= 0, "at least 0"),
        ("seed", seed, isinstance(seed, Integral) and int(seed) >= 0, "a whole number of at least 0"),
        (
            "grid_points",
            grid_points,
            isinstance(grid_points, Integral) and int(grid_points) > 1,
            "a whole number above 1",
        ),
        (
            "optimizer",
            optimizer,
            optimizer is None or (hasattr(optimizer, "update") and effort != "local" and method != "grid"),
            'an optax transformation, for effort="search" or "prove" with method="gradient"',
        ),
    )
    if found := [
        f"{name} is {shown(value)}, but must be {need}" for name, value, valid, need in rules if not valid
    ]:
        raise InputError(found)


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
    net: Network, laws: CustomLaws, known: tuple[Network, CustomLaws], request: driver.Request, kept: Any
) -> Plan:
    # The search sees known numbers, even under `grad`, and so can call the stored programs.
    with jax.core.eval_context():
        verdict = driver.solve(*known, request)
    attempt = verdict.attempt
    solution = attempt.solution
    if known[0] is not net:
        padding = padding_for_laws(net._topology, laws)
        solution = call(
            _with_derivatives, net, sparsity_of(known[0], padding), laws, attempt, padding=padding
        )
    if attempt.solution.cause == Cause.NONE:
        warn_outside_model(known[0], attempt.solution, is_plan=True)
    origin = Origin(known[1], attempt, verdict.evaluations)
    solution = chosen_outputs.select(solution, kept)
    return Plan(net, solution, np.float64(verdict.lower_bound), verdict.message, verdict.diagnosis, origin)


def _inside_program(
    net: Network, laws: CustomLaws, effort: str, method: str, seed: int, optimizer: Any, kept: Any
) -> Plan:
    if effort == "prove" or method == "grid":
        asked = 'method="grid"' if method == "grid" else 'effort="prove"'
        raise InputError(
            f"{asked} runs on the host, one scenario at a time, so not in a batch or under jit or vmap: "
            'find the plan first, then use optimize(plan.network, effort="local") there'
        )
    if effort == "search":
        require_few_modes(net)
    is_batch = bool(batched_names(net._topology, net._numbers))
    padding = padding_for_laws(net._topology, laws) if laws else padding_for(net, _COST)
    guesses = None
    if effort == "search":
        optimizer = optimizer or (explore.ADAM if laws else None)
        guesses = padding.padded(
            random_guesses(net._topology, seed, explore.STARTS if optimizer else RESTARTS), 1
        )
    # A plain tuple, because a `Guess` would be padded once more.
    common = sparsity_of(net, padding), laws, guesses and tuple(guesses)
    options: Any = {"optimizer": optimizer, "outputs": kept}
    if is_batch:
        pace: Any = {"style": "loop", "cost": _COST, "one_routine": not laws and optimizer is None}
        solution, bound = run_batch(_kernel, net, common=common, options=options, padding=padding, **pace)
    else:
        solution, bound = call(_kernel, net, *common, padding=padding, **options)
    warn_outside_model(net, solution, is_plan=True)
    return Plan(net, solution, bound, options=None if is_traced(laws) else Origin(laws))


def _kernel(
    data: Data, sparsity: Packed, laws: CustomLaws, guesses: Any, optimizer: Any, outputs: Any
) -> tuple[Solution, Scalar]:
    solution, bound = plan_one(data, sparsity, laws, guesses and Guess(*guesses), optimizer)
    return chosen_outputs.select(solution, outputs), bound


def _with_derivatives(data: Data, sparsity: Packed, laws: CustomLaws, attempt: Attempt) -> Solution:
    return differentiable(data, sparsity.unpack(), laws, attempt)
