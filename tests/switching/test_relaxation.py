"""However it is refined, the mixed-integer program keeps a plan that was drawn beforehand."""

import pytest

from gasjax._optimize.search.stages import Stages
from tests.bounds.driving import incumbent_of
from tests.bounds.networks import built_round_a_plan

KINDS = {
    "simple": {},
    "maps": {"machines": True, "compressibility": "papay"},
    "decisions": {"decisions": True},
}


@pytest.mark.parametrize(("kind", "seeds"), [("simple", 6), ("maps", 3), ("decisions", 1)])
def test_each_round_has_a_solution_that_burns_no_more_than_a_known_plan(kind, seeds):
    refined = 0
    for seed in range(seeds):
        document, plan = built_round_a_plan(seed, cycles=True, **KINDS[kind])
        stages = Stages(incumbent_of(document, plan["fuel_kw"] * (1 + 1e-4) + 1e-2, gap=0.0))
        for _ in range(3):
            assert stages.milp.anywhere(stages.boxes.hull()), seed
        refined += sum(map(len, stages.milp._breakpoints.values()))
    assert refined > 3 * seeds
