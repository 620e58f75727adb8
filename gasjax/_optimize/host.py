"""The compiled descent as the host's searches call it: on a batch of proposals at a time."""

from collections.abc import Sequence
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.packing import Packed
from gasjax._flow.solution import LOCALLY_OPTIMAL
from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._optimize import explore
from gasjax._optimize.custom import CustomLaws
from gasjax._optimize.descent import Attempt, descend
from gasjax._optimize.interior_point import Settings
from gasjax._optimize.model import Outcome, Proposal, model_of
from gasjax._optimize.problem import Choice, problem_of
from gasjax._optimize.program import Prices
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.skeleton import skeleton_of
from gasjax._optimize.start import Guess, choice_as_set, guess_at, no_guess, random_guesses, starting_point
from gasjax._physics.types import Codes, HostIndex, Values
from gasjax._programs import stored_jit
from gasjax._reduction.layout import layout_of

Job = tuple[Choice, Guess, Settings, Prices]

_BATCH = 16
# As a link's mode, this stands for the mode and configuration that the network sets.
AS_SET = -1


def _blank_job(topology: Topology) -> Job:
    links, stations = np.zeros(topology.links.size), np.zeros(topology.count("stations"))
    choice: Any = (links.astype(int), stations.astype(int), links, links)
    return Choice(*choice), no_guess(topology), Settings(), Prices()


@stored_jit
def _descend_all(net: Network, laws: CustomLaws, jobs: Values, count: Codes) -> Packed:
    """Each row of `jobs` is one flattened `Job`, because every array costs a transfer of its own."""
    problem = problem_of(net, laws)
    blank, structure = jax.tree.flatten(_blank_job(net._topology))
    cuts = np.cumsum([np.size(leaf) for leaf in blank])[:-1]

    @jax.jit
    def run(row: Values) -> Attempt:
        parts = zip(jnp.split(row, cuts), map(np.asarray, blank), strict=True)
        choice, guess, settings, prices = jax.tree.unflatten(
            structure, [part.reshape(like.shape).astype(like.dtype) for part, like in parts]
        )
        as_set = choice_as_set(problem)
        choice = choice._replace(
            link_mode=jnp.where(choice.link_mode == AS_SET, as_set.link_mode, choice.link_mode),
            configuration=jnp.where(
                choice.configuration == AS_SET, as_set.configuration, choice.configuration
            ),
        )
        return descend(problem, choice, starting_point(problem, choice, guess), settings, prices)

    # One after another: in lockstep every proposal would wait for the slowest, and most end early.
    def step(index: Codes, attempts: Attempt) -> Attempt:
        return jax.tree.map(lambda rows, new: rows.at[index].set(new), attempts, run(jobs[index]))

    shapes = jax.eval_shape(run, jobs[0])
    empty = jax.tree.map(lambda shape: jnp.zeros((len(jobs), *shape.shape), shape.dtype), shapes)
    return Packed.of(jax.lax.fori_loop(0, count, step, empty))


@stored_jit
def _explore(net: Network, laws: CustomLaws, choice: Choice, guesses: Guess) -> Guess:
    problem = problem_of(net, laws)
    return jax.vmap(lambda x: guess_at(problem, x))(explore.explore(problem, choice, guesses))


class Descents:
    """Runs descents on one network, and keeps the best plan whole."""

    def __init__(self, net: Network, laws: CustomLaws) -> None:
        self.net, self.laws = net, laws
        self.steps = 0  # each is one evaluation of the problem with its derivatives
        self.forget()

    def forget(self) -> None:
        self.best: Attempt | None = None
        self.fuel_kw = inf

    def run(self, jobs: Sequence[Job]) -> list[Attempt]:
        attempts = []
        for first in range(0, len(jobs), _BATCH):
            rows = [np.concatenate(jax.tree.leaves(job), axis=None) for job in jobs[first : first + _BATCH]]
            packed = np.zeros((_BATCH, len(rows[0])))
            packed[: len(rows)] = rows
            found = _descend_all(self.net, self.laws, packed, np.int64(len(rows))).on_host()
            leaves, structure = jax.tree.flatten(found)
            attempts += [
                jax.tree.unflatten(structure, [leaf[k] for leaf in leaves]) for k in range(len(rows))
            ]
        for attempt in attempts:
            self.steps += int(attempt.ending.steps)
            if fuel_of(attempt) < self.fuel_kw:
                self.best, self.fuel_kw = attempt, fuel_of(attempt)
        return attempts

    def job(self, proposal: Proposal, **settings: Any) -> Job:
        topology = self.net._topology
        direction = (
            proposal.direction
            if proposal.direction is not None
            else _directions(topology, proposal.link_mode)
        )
        window: Any = np.where(direction > 0, 0.0, -inf), np.where(direction < 0, 0.0, inf)
        known: dict[str, Any] = {}
        if proposal.link_flow is not None:
            known["link_flow"] = proposal.link_flow
        if proposal.arc_flow is not None:
            known["loop_flow"] = proposal.arc_flow[skeleton_of(topology).loop_chords]
        if proposal.pressure_bar is not None:
            known["reference_bar"] = proposal.pressure_bar[layout_of(topology).forest.roots]
            settings.setdefault("barrier", explore.BARRIER)
        choice = Choice(proposal.link_mode, proposal.configuration, *window)  # type: ignore[arg-type]
        return choice, no_guess(topology)._replace(**known), Settings(**settings), Prices()

    def __call__(self, proposals: Sequence[Proposal]) -> list[Outcome]:
        """A descent that will end well above the best plan stops early, and counts as not feasible."""
        outcomes: list[Outcome] = []
        for first in range(0, len(proposals), _BATCH):
            hasty = {"cutoff": self.fuel_kw + 0.05 * abs(self.fuel_kw), "give_up_below": inf}
            jobs = [self.job(proposal, **hasty) for proposal in proposals[first : first + _BATCH]]
            outcomes += map(outcome_of, self.run(jobs))
        return outcomes

    def explored(self, proposal: Proposal, seed: int) -> list[Job]:
        """Descents from the most promising of many starts."""
        choice, _, settings, prices = self.job(proposal, barrier=explore.BARRIER, cutoff=self.fuel_kw)
        guesses = random_guesses(self.net._topology, seed, explore.STARTS)
        found = map(np.asarray, _explore(self.net, self.laws, choice, guesses))
        self.steps += explore.STARTS * explore.STEPS
        return [(choice, Guess(*guess), settings, prices) for guess in zip(*found, strict=True)]


def as_set(topology: Topology) -> Proposal:
    return Proposal(np.full(topology.links.size, AS_SET), np.full(topology.count("stations"), AS_SET))


def _directions(topology: Topology, mode: HostIndex) -> HostIndex:
    """The flow directions of each decision's first option that these modes meet."""
    direction = np.zeros(len(mode), dtype=np.int64)
    for decision in topology.decisions:
        for option in decision.options:
            links = [topology.links.span[need.table].start + need.row for need in option.requirements]
            if all(
                mode[link] >= 0 and need.modes >> mode[link] & 1
                for link, need in zip(links, option.requirements, strict=True)
            ):
                for link, need in zip(links, option.requirements, strict=True):
                    direction[link] = need.direction or direction[link]
                break
    return direction


def fuel_of(attempt: Attempt) -> float:
    solution = attempt.solution
    return float(np.sum(solution.station_fuel_kw)) if solution.status == LOCALLY_OPTIMAL else inf


def outcome_of(attempt: Any) -> Outcome:
    choice, solution = attempt.choice, attempt.solution
    direction = 1 * (choice.flow_from == 0) - 1 * (choice.flow_to == 0)
    state = solution.link_flow_kg_s, solution.pressure_bar, solution.arc_flow_kg_s
    violation = float(attempt.ending.violation)
    return Outcome(
        feasible=bool(solution.status == LOCALLY_OPTIMAL),
        objective=float(solution.station_fuel_kw.sum()),
        violation=violation if violation == violation else inf,
        point=Proposal(choice.link_mode, choice.configuration, direction, *state),
    )


def incumbent_for(
    net: Network,
    laws: CustomLaws | None = None,
    *,
    time_limit_s: float = 60.0,
    gap: float = 1e-3,
    seed: int = 0,
    prove: bool = False,
    **rest: Any,
) -> Incumbent:
    descents = Descents(net, laws or CustomLaws())
    return Incumbent(model_of(net, descents.laws.features), descents, time_limit_s, gap, seed, prove, **rest)
