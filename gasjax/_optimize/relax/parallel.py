"""Stations that open valves have put in parallel compress by the same ratio.

The relaxation would see that only once the range of their suction pressure is narrow.
"""

from functools import lru_cache
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from gasjax._linalg.forest import components
from gasjax._optimize.relax.intervals import Interval
from gasjax._optimize.relax.laws import is_lossless
from gasjax._optimize.relax.program import Tangents
from gasjax._physics.station import BYPASS
from gasjax._physics.types import HostMask, HostValues

if TYPE_CHECKING:
    from gasjax._optimize.relax.formulation import Formulation

# In the squared ratio. It covers the tolerance on the pressures across open valves.
_MARGIN = 1e-5


def tie_parallel_stations(formulation: "Formulation") -> None:
    problem, choices = formulation.problem, formulation.program.choices
    model, links, arcs = problem.model, problem.model.topology.links, problem.model.topology.arcs
    is_level = is_lossless(model.arc_law) & (model.node_scale[arcs.tail] == model.node_scale[arcs.head])
    supernode = components(len(model.injection), arcs.tail[is_level], arcs.head[is_level])
    ends = supernode[[links.tail, links.head]]
    opens = {link: columns[modes == BYPASS] for link, (columns, modes) in enumerate(choices[: links.size])}
    openable = np.array([link for link, columns in opens.items() if len(columns)], dtype=np.int64)
    is_open = np.array([opens[link][0] for link in openable.tolist()], dtype=np.int64)

    stations = [each for each in formulation.compressions if not any(problem.drag(each.link))]
    sides = np.array([ends[:: each.sense, each.link] for each in stations], dtype=np.int64).reshape(-1, 2)
    losses = [tuple(loss[each.link] for loss in problem.links.losses[:2]) for each in stations]

    def joined(opened: HostMask) -> np.ndarray:
        """For each station, labels that say which suctions and which discharges have one pressure."""
        return components(supernode.max() + 1, *ends[:, openable[opened]])[sides]

    yards = joined(np.ones(len(openable), dtype=bool)).tolist()
    pairs = [
        (one, other)
        for one, other in combinations(range(len(stations)), 2)
        if (yards[one], losses[one]) == (yards[other], losses[other])
        and stations[one].link != stations[other].link
    ]
    if not pairs:
        return
    first, second = np.array(pairs).T
    slopes = np.array([[[1.0, -1.0]], [[-1.0, 1.0]]]).repeat(len(pairs), axis=1)

    @lru_cache(maxsize=4096)
    def are_parallel(opened: bytes) -> HostMask:
        labels = joined(np.frombuffer(opened, dtype=bool))
        return (labels[first] == labels[second]).all(axis=1)

    def planes(box: Interval, _: HostValues) -> tuple[HostValues, HostValues]:
        works = np.array([not box.high[each.resting].any() for each in stations])
        is_tied = works[first] & works[second] & are_parallel((box.low[is_open] == 1).tobytes())
        return slopes, np.tile(np.where(is_tied, -_MARGIN, -np.inf), (2, 1))

    ratios = np.array([each.ratio.column for each in stations])
    formulation.program.tangents.append(Tangents(ratios[np.array(pairs)], 2, planes))
