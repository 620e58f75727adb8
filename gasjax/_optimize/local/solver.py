"""The compiled local solve as the host's searches call it: on one proposal at a time."""

from collections.abc import Sequence
from functools import cache, cached_property
from math import inf
from typing import Any

import numpy as np

from gasjax._launch.call import call_padded, inputs_of
from gasjax._launch.padding import Padding, padding_of
from gasjax._model.data import Data
from gasjax._model.question import Question
from gasjax._model.structure import Size
from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._optimize.local import explore
from gasjax._optimize.local.interior_point import MOST_STEPS_ALONE, Settings
from gasjax._optimize.local.solve import Attempt, Job, solve_locally
from gasjax._optimize.local.starts import AS_SET, WARM_BARRIER, Guess, choice_as_set, no_guess, random_guesses
from gasjax._optimize.model import Outcome, Proposal
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.host import arcs_in_model
from gasjax._optimize.model.problem import Choice, problem_of
from gasjax._optimize.model.variables import sparsity_of
from gasjax._physics.types import HostIndex, HostMask, Values
from gasjax._programs.packing import Form, Packed

# Networks with several gases share a program only in this smallest size class.
_DENSE_PADDED_UP_TO = 64


def padding_for_laws(topology: Topology, question: Question, laws: CustomLaws) -> Padding:
    """A user's function has a program of its own anyway, and its dense steps would pay dearly for padding."""
    is_large_blend = topology.mixes_gases and padding_of(topology).size.nodes > _DENSE_PADDED_UP_TO
    return padding_of(topology, bool(laws) or is_large_blend, question)


def takes_dense_steps(topology: Topology, laws: CustomLaws) -> bool:
    """Such a program calls LAPACK, and so does not fit in one routine."""
    return bool(laws) or topology.mixes_gases


@cache
def _job_form(size: Size) -> Form:
    return Packed.of(
        Job(choice_as_set(size.links, size.links), no_guess(size.links, size.arcs, size.nodes))
    ).form


def _solve(data: Data, sparsity: Packed, laws: CustomLaws, job: Values, form: Form) -> Attempt:
    """The host loops over jobs, because a loop round all this takes up to half as long again to compile."""
    return solve_locally(problem_of(data, sparsity.unpack(), laws), form.unpack(job))


def _explore(
    data: Data, sparsity: Packed, laws: CustomLaws, choice: Choice, guesses: Guess, optimizer: Any
) -> Guess:
    return explore.explore(problem_of(data, sparsity.unpack(), laws), choice, guesses, optimizer)


class LocalSolver:
    """Runs local solves on one network, and keeps the best plan whole."""

    def __init__(self, net: Network, question: Question, laws: CustomLaws) -> None:
        self.net = net
        self.question = question
        self.laws = laws
        self.padding = padding_for_laws(net._topology, question, laws)
        self._inputs, self._sparsity = inputs_of(net, self.padding), sparsity_of(net, self.padding)
        self.steps = 0  # each is one evaluation of the problem with its derivatives
        self.forget()

    @cached_property
    def _arcs_in_model(self) -> HostMask:
        return arcs_in_model(self.net)

    def forget(self) -> None:
        self.best: Attempt | None = None
        self.objective = inf

    def run(self, jobs: Sequence[Job]) -> list[Attempt]:
        return [self._run(job) for job in jobs]

    def _run(self, job: Job) -> Attempt:
        form = _job_form(self.padding.size)
        row = np.zeros(form.places[-1].stop)
        for place, values in zip(form.places, (values for part in job for values in part), strict=True):
            row[place.start : place.start + np.size(values)] = values
        arguments, is_dense = (
            (self._sparsity, self.laws, row),
            takes_dense_steps(self.net._topology, self.laws),
        )
        found = call_padded(_solve, (("form", form),), self._inputs, arguments, not is_dense)
        attempt: Attempt = self.padding.unpacked(found)
        self.steps += int(attempt.result.steps)
        if attempt.is_plan and attempt.objective < self.objective:
            self.best, self.objective = attempt, float(attempt.objective)
        return attempt

    def job(self, proposal: Proposal, **settings: Any) -> Job:
        topology, direction = self.net._topology, proposal.direction
        direction = _directions(topology, proposal.link_mode) if direction is None else direction
        window: Any = np.where(direction > 0, 0.0, -inf), np.where(direction < 0, 0.0, inf)
        guess: Any = no_guess(topology.links.size, topology.arcs.size, topology.count("nodes"))
        if proposal.link_flow is not None:
            guess = guess._replace(link_flow=proposal.link_flow)
        if proposal.injection is not None:
            guess = guess._replace(injection=proposal.injection)
        if proposal.arc_flow is not None:
            guess.arc_flow[self._arcs_in_model] = proposal.arc_flow
        if proposal.pressure_bar is not None:
            guess = guess._replace(pressure_bar=proposal.pressure_bar)
            settings.setdefault("barrier", WARM_BARRIER)
        if proposal.finishing_barrier is not None:
            settings |= {"barrier": proposal.finishing_barrier, "most_steps": MOST_STEPS_ALONE}
        return Job(Choice(proposal.link_mode, proposal.configuration, *window), guess, Settings(**settings))  # type: ignore[arg-type]

    def __call__(self, proposals: Sequence[Proposal]) -> list[Outcome]:
        """A solve that will end well above the best plan stops early, and counts as not feasible."""
        outcomes = []
        for proposal in proposals:
            cutoff = self.objective + 0.05 * abs(self.objective)
            outcomes.append(self.outcome(self._run(self.job(proposal, cutoff=cutoff, give_up_below=inf))))
        return outcomes

    def restarts(self, proposal: Proposal, seed: int, count: int) -> list[Job]:
        """From scattered starts, with the proposal's choices."""
        job, guesses = (
            self.job(proposal, barrier=1e-2, cutoff=self.objective),
            random_guesses(self.net._topology, seed, count),
        )
        return [job._replace(guess=Guess(*guess)) for guess in zip(*guesses, strict=True)]

    def explored(self, proposal: Proposal, seed: int, optimizer: Any) -> list[Job]:
        """From the most promising of the points that an optax optimizer reaches from many starts."""
        padding, job = self.padding, self.job(proposal, barrier=WARM_BARRIER, cutoff=self.objective)
        guesses = padding.padded(random_guesses(self.net._topology, seed, explore.STARTS), 1)
        arguments = self._sparsity, self.laws, padding.padded(job.choice), guesses
        found = call_padded(_explore, (("optimizer", optimizer),), self._inputs, arguments, False).on_host()
        self.steps += explore.STARTS * explore.STEPS
        return [job._replace(guess=Guess(*guess)) for guess in zip(*padding.trimmed(found, 1), strict=True)]

    def outcome(self, attempt: Any) -> Outcome:
        choice, solution, violation = attempt.choice, attempt.solution, float(attempt.result.violation)
        direction = 1 * (choice.flow_from == 0) - 1 * (choice.flow_to == 0)
        state = solution.link_flow_kg_s, solution.pressure_bar, solution.arc_flow_kg_s[self._arcs_in_model]
        point = Proposal(choice.link_mode, choice.configuration, direction, *state, solution.injection_kg_s)
        return Outcome(
            bool(attempt.is_plan),
            float(attempt.objective),
            violation if violation == violation else inf,
            point,
        )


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
