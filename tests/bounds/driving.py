"""Runs the searches for bounds without our descent, which would cost a compilation for each topology."""

from dataclasses import replace
from math import inf

import gasjax
from gasjax._optimize.model import Outcome, Proposal, model_of
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.search.stages import Stages
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from tests.reference.check import plan_faults
from tests.reference.ipopt import Ipopt
from tests.reference.model import Model

_MODE_NAMES = {
    "stations": {ACTIVE: "active", BYPASS: "bypass", CLOSED: "closed"},
    "control_valves": {ACTIVE: "active", BYPASS: "bypass", CLOSED: "closed"},
    "valves": {BYPASS: "open", CLOSED: "closed"},
    "resistors": {ACTIVE: "forward", REVERSE: "backward", CLOSED: "still"},
}


def incumbent_of(net, known_kw=None, gap=1e-3, solve=lambda proposals: [], changes=None, **options):
    """It believes in a plan of `known_kw`. No bound passes that, so it hides a fault above it.

    `changes` replace fields of the model.
    """
    net = gasjax.Network.from_tables(**net) if isinstance(net, dict) else net
    options = {"time_limit_s": inf, "seed": 0, "prove": False} | options
    best = None if known_kw is None else Outcome(True, known_kw, 0.0, Proposal(None, None))
    return Incumbent(replace(model_of(net), **changes or {}), solve, gap=gap, best=best, **options)


def bound_after(steps, incumbent):
    stages = Stages(incumbent)
    if stages.problem.is_sound:
        searches = [stages.tree] if stages.is_tree else []
        for search in searches + (
            [stages.boxes] if incumbent.model.topology.decisions or not searches else []
        ):
            for _ in range(steps):
                if not (search.exhausted or incumbent.closed):
                    search.step(lambda: True)
    return incumbent.lower_bound


class IpoptDescents:
    """IPOPT tries each new proposal's choices. It overstates the fuel of its plans by the share `padding`."""

    def __init__(self, document, padding=0.0):
        self.document, self.padding, self.least_kw = document, padding, inf
        links = Model(document).links
        self._links = [link for table in _MODE_NAMES for link in links if link["table"] == table]
        self._tried = set()

    def __call__(self, proposals):
        return [
            Outcome(True, fuel + self.padding * (fuel + 1), 0.0, proposal)
            for proposal in proposals
            if (fuel := self._fuel_kw(proposal)) < inf
        ]

    def _fuel_kw(self, proposal):
        modes = {
            (link["table"], link["id"]): _MODE_NAMES[link["table"]][mode]
            for link, mode in zip(self._links, proposal.link_mode, strict=True)
        }
        configurations = {
            link["id"]: list(link["stages"])[index]
            for link, index in zip(self._links, proposal.configuration, strict=False)
            if link["stages"]
        }
        if (key := (*modes.values(), *configurations.values())) in self._tried:
            return inf
        self._tried.add(key)
        plan = Ipopt(self.document, modes, configurations, max_iter=80).solve()
        if plan["status"] != "locally_optimal" or plan_faults(self.document, plan):
            return inf
        self.least_kw = min(self.least_kw, plan["fuel_kw"])
        return plan["fuel_kw"]
