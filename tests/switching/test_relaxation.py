"""However it is tightened and refined, the relaxation keeps a plan that was drawn beforehand."""

from math import inf

import numpy as np
import pytest

import gasjax
from gasjax._optimize.model import model_of
from gasjax._optimize.switching.merging import merge
from gasjax._optimize.switching.relaxation import Relaxation, first_knowledge
from gasjax._optimize.switching.tightening import tighten
from tests.bounds.networks import built_round_a_plan

KINDS = {
    "simple": {},
    "maps": {"machines": True, "compressibility": "papay"},
    "decisions": {"decisions": True},
}


def bounds_by_round(document, cutoff_kw, rounds):
    knowledge = first_knowledge(merge(model_of(gasjax.Network.from_tables(**document))))
    assert knowledge is not None
    if not knowledge.first.holds_all_plans:
        return []
    knowledge.cutoff_kw, bounds = cutoff_kw, []
    for _ in range(rounds):
        assert tighten(Relaxation(knowledge), lambda: False) is not None
        relaxation = Relaxation(knowledge)
        answer = relaxation.program.minimize(relaxation.fuel, inf, mip_max_nodes=200)
        second = relaxation.program.minimize(relaxation.fuel, inf, mip_max_nodes=200, presolve="off")
        bounds.append(min(answer.bound, second.bound))
        if answer.point is not None:
            relaxation.refine(answer.point)
    return bounds


@pytest.mark.parametrize(("kind", "seeds"), [("simple", 12), ("maps", 8), ("decisions", 2)])
def test_no_bound_passes_a_known_plan(kind, seeds):
    shares = []
    for seed in range(seeds):
        document, plan = built_round_a_plan(seed, cycles=True, **KINDS[kind])
        most_kw = plan["fuel_kw"] * (1 + 1e-6) + 1e-4
        bounds = bounds_by_round(document, most_kw if seed % 2 else inf, rounds=3)
        assert max(bounds, default=0.0) <= most_kw, seed
        shares += [bound / most_kw for bound in bounds[-1:]]
    assert np.max(shares) > 0.8, "bounds this weak would hide a fault"
