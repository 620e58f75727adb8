"""The search for one scenario on the host: local solves, modes, many starts and bounds, in order of cost."""

import time
from collections.abc import Sequence
from math import inf, nan
from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._errors import notify
from gasjax._model.question import Question
from gasjax._model.solution import INFEASIBLE, LOCALLY_OPTIMAL, NOT_SOLVED, OPTIMAL, Cause
from gasjax._network.network import Network
from gasjax._network.validation import problems
from gasjax._optimize.diagnosis import Diagnosis, Inquiry
from gasjax._optimize.local.explore import ADAM, STARTS
from gasjax._optimize.local.interior_point import MOST_STEPS_ALONE, Settings
from gasjax._optimize.local.solve import Attempt
from gasjax._optimize.local.solver import LocalSolver, as_set
from gasjax._optimize.model import Outcome, Proposal, model_of
from gasjax._optimize.model.custom import CustomLaws, fuel_is_never_negative
from gasjax._optimize.posing import question_of
from gasjax._optimize.preparation import imbalance_problems, require_finite
from gasjax._optimize.request import Request
from gasjax._optimize.search import grid, modes
from gasjax._optimize.search.incumbent import ABSOLUTE_GAP_KW, Incumbent, Progress
from gasjax._optimize.search.stages import Stages

# Mode vectors that get further starts, and how many each gets before the costlier search with Adam.
_LEADERS = 3
_RESTARTS = 4
_EARLIER_STEPS = (40, 80)


class Verdict(NamedTuple):
    attempt: Attempt  # the best plan, or else the first local solve; its solution has the final status
    lower_bound: float
    message: str
    diagnosis: Diagnosis | Inquiry | None  # an inquiry's text is still to be put before the message
    evaluations: int


def solve(
    net: Network, question: Question, laws: CustomLaws, request: Request, hints: Sequence[Proposal]
) -> Verdict:
    """The best plan that the request finds, or why there is none. The modes of `hints` are tried first."""
    began = time.monotonic()
    solver = LocalSolver(net, question, laws)
    axes = None
    if request.method == "grid":
        axes = grid.grid_axes(grid.cycle_ranges(model_of(net, question)), request.grid_points)
    patience = {"most_steps": MOST_STEPS_ALONE} if request.effort == "local" else {}
    (first,) = solver.run([solver.job(as_set(net._topology), **patience)])
    if (
        faults := problems(net._topology, net._numbers)
        if first.solution.cause == Cause.INVALID_NUMBERS
        else []
    ):
        return Verdict(_failed(first, NOT_SOLVED, Cause.INVALID_NUMBERS), nan, "\n".join(faults), None, 0)
    if faults := imbalance_problems(net, question, first.solution):
        return Verdict(_failed(first, NOT_SOLVED, Cause.IMBALANCE), nan, "\n".join(faults), None, 0)
    require_finite(net, question, laws, first)
    if question.chosen and not first.is_plan and first.result.steps >= Settings().most_steps:
        # A restart may have drawn a runaway solve back, so its earlier points are looked at too.
        for steps in _EARLIER_STEPS:
            (earlier,) = solver.run([solver.job(as_set(net._topology), most_steps=steps)])
            require_finite(net, question, laws, earlier)
    if request.effort == "local" and axes is None and solver.best is not None:
        # This is the quickest path, so it builds no `Model`.
        if request.progress is not None:
            request.progress(Progress(time.monotonic() - began, solver.objective, None))
        is_free = solver.objective <= ABSOLUTE_GAP_KW and fuel_is_never_negative(net, question, laws)
        return _plan(solver, is_free, min(0.0, solver.objective) if is_free else nan, "")

    # However long the first call spent compiling, half of the time is left for the search.
    started = max(began, time.monotonic() - request.time_limit_s / 2)
    options = request.time_limit_s, request.gap, request.seed, False, request.progress, started
    incumbent = Incumbent(model_of(net, question, laws.features), solver, *options)
    if request.searches:
        incumbent.raise_to_floor()
    message = ""
    try:
        if axes is not None:
            message = _grid(incumbent, solver, axes)
        elif request.effort == "local":
            incumbent.record([solver.outcome(first)])
        else:
            _search(incumbent, solver, solver.outcome(first), request, hints, time.monotonic() - began)
    except KeyboardInterrupt:
        if solver.best is None:
            raise
        message = "interrupted: this is the best plan so far"
    if solver.best is None and (failure := _no_plan(incumbent, solver, first, request)):
        return failure
    incumbent.record([solver.outcome(solver.best)])
    incumbent.raise_to_floor()
    if request.searches and incumbent.time_left_s <= 0 and not incumbent.closed:
        message = message or f"stopped at the time limit of {request.time_limit_s:g} s"
    # Without a search, the floor is worth reporting only where the plan reaches it.
    has_bound = incumbent.lower_bound > -inf and (request.searches or incumbent.closed)
    # The incumbent has already refused any bound that lies above the plan by more than rounding.
    bound = min(incumbent.lower_bound, incumbent.objective) if has_bound else nan
    return _plan(solver, incumbent.closed, bound, message)


def incumbent_for(
    net: Network, laws: CustomLaws | None = None, *, prove: bool = False, **request: Any
) -> Incumbent:
    """To drive one stage of the search by itself."""
    question = question_of(net, dispatch=False)
    solver = LocalSolver(net, question, laws or CustomLaws())
    asked = Request(**request)
    return Incumbent(
        model_of(net, question, solver.laws.features),
        solver,
        asked.time_limit_s,
        asked.gap,
        asked.seed,
        prove,
    )


def _plan(solver: LocalSolver, is_optimal: bool, bound: float, message: str) -> Verdict:
    assert solver.best is not None
    plan = _with_status(solver.best, OPTIMAL if is_optimal else LOCALLY_OPTIMAL, Cause.NONE)
    return Verdict(plan, bound, message, None, solver.steps)


def _with_status(attempt: Attempt, status: int, cause: Cause) -> Attempt:
    codes: Any = {"status": np.int64(status), "cause": np.int64(cause)}
    return attempt._replace(solution=attempt.solution._replace(**codes))


def _failed(attempt: Attempt, status: int, cause: Cause) -> Attempt:
    blank = jax.tree.map(
        lambda values: values * nan if values.dtype.kind == "f" else values, attempt.solution
    )
    return _with_status(attempt._replace(solution=blank), status, cause)


def _grid(incumbent: Incumbent, solver: LocalSolver, axes: list[np.ndarray]) -> str:
    solver.forget()
    count = int(np.prod([len(axis) for axis in axes]))
    for _, attempt in grid.solves_on(incumbent.model, solver, axes):
        incumbent.record([solver.outcome(attempt)])
        if incumbent.time_left_s <= 0:
            notify(f"the time limit ended the grid before all of its {count:,} points were tried")
            break
    return f"the best of a grid of {count:,} points: stationary in the pressures, not in the cycle flows"


def _search(
    incumbent: Incumbent,
    solver: LocalSolver,
    first: Outcome,
    request: Request,
    hints: Sequence[Proposal],
    compile_s: float,
) -> None:
    model, space, stages = incumbent.model, modes.ModeSpace(incumbent.model), Stages(incumbent)
    tried = _openings(incumbent, solver, space, first, hints)
    is_tree, is_costly = stages.is_tree, space.is_costly and stages.gives_bounds
    exhaustive = space.size <= space.affordable and not model.topology.decisions
    stages.search_tree()
    if exhaustive:
        tried |= modes.try_vectors(incumbent, space, (v for v in space.everything() if v not in tried))
    elif not incumbent.done:
        incumbent.prove = is_costly and request.effort == "prove"
        stages.switch()
        if not is_costly:
            tried |= modes.climb(incumbent, space, _leader(incumbent, tried))
    leaders = [_leader(incumbent, tried), *sorted(tried.values(), key=modes.rank)]
    leaders = list({space.nearest_vector(*o.point[:2]): o for o in leaders}.values())
    leaders = leaders[: 1 if is_costly else _LEADERS]
    if not (is_tree or is_costly) or not incumbent.closed:
        _restart(incumbent, solver, leaders)
    stages.tighten()
    optimizer = request.optimizer or (ADAM if solver.laws else None)
    for leader in leaders if optimizer else []:
        # Adam has a program of its own, and compiling that must not overrun the time limit.
        if not incumbent.closed and incumbent.time_left_s > compile_s and model.topology.links.size:
            incumbent.record(
                list(map(solver.outcome, solver.run(solver.explored(leader.point, request.seed, optimizer))))
            )
    incumbent.prove = request.effort == "prove"
    # Trying every vector from a few starts can still miss a narrow plan, which the relaxation then finds.
    if exhaustive and incumbent.best is None and not is_tree:
        stages.switch()
    if incumbent.prove:
        stages.tighten()


def _openings(
    incumbent: Incumbent,
    solver: LocalSolver,
    space: modes.ModeSpace,
    first: Outcome,
    hints: Sequence[Proposal],
) -> dict[modes.Vector, Outcome]:
    """The modes as set and those of earlier plans, as far as the links allow them."""
    vector = space.nearest_vector(*first.point[:2])
    if np.array_equal(space.proposal(vector).link_mode, first.point.link_mode):
        tried = {vector: incumbent.record([first])[0]}
    else:
        solver.forget()
        tried = {vector: incumbent.attempt([space.proposal(vector)])[0]}
    vectors = dict.fromkeys(space.nearest_vector(*hint[:2]) for hint in hints)
    return tried | modes.try_vectors(incumbent, space, (v for v in vectors if v not in tried))


def _leader(incumbent: Incumbent, tried: dict[modes.Vector, Outcome]) -> Outcome:
    return incumbent.best or incumbent.nearest or next(iter(tried.values()))


def _restart(incumbent: Incumbent, solver: LocalSolver, leaders: list[Outcome]) -> None:
    """Local solves from scattered starts. They need no further compiling, so they come before any bound."""
    # No bound proposes plans where the user gives functions, and those often have many basins.
    count = STARTS if solver.laws else _RESTARTS
    for leader in leaders:
        for job in solver.restarts(leader.point, incumbent.seed + 1, count):
            if incumbent.time_left_s > 0 and (incumbent.best is None or incumbent.stake > ABSOLUTE_GAP_KW):
                incumbent.record(list(map(solver.outcome, solver.run([job]))))


def _no_plan(incumbent: Incumbent, solver: LocalSolver, first: Attempt, request: Request) -> Verdict | None:
    """None if the diagnosis, which heeds the limits alone, comes upon a plan after all."""
    proved, is_late = incumbent.lower_bound == inf, incumbent.time_left_s <= 0
    nearest = incumbent.nearest or solver.outcome(first)
    inquiry = Inquiry(incumbent, solver, nearest.point, request.searches)
    # After one local solve the diagnosis would take most of the time, so it waits until it is read.
    diagnosis = inquiry if request.effort == "local" else inquiry.diagnosis
    if inquiry.plan is not None and request.method != "grid":
        solver.run([solver.job(inquiry.plan)])
        if solver.best is not None:
            return None
    lines = [] if diagnosis is inquiry else [str(diagnosis)]
    if solver.laws.constraints:
        lines.append("Your own constraints were kept throughout, and may be part of the conflict.")
    if not proved and not request.searches:
        lines.append('Only the modes as set were tried: effort="search" with method="gradient" tries more.')
    elif not proved and is_late:
        lines.append(f"The search stopped at the time limit of {request.time_limit_s:g} s.")
    failed = _failed(first, INFEASIBLE if proved else NOT_SOLVED, Cause.LIMITS)
    return Verdict(failed, nan, "\n".join(lines), diagnosis, solver.steps)
