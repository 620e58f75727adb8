"""Whether SCIP can rule out every plan from the laws of one part of a network alone.

Elsewhere only the flow balances, the limits and the links' modes are kept. That admits every plan of the
whole network, so `infeasible` holds for it too, and any other verdict says nothing about it.
"""

import networkx as nx

from tests.reference.model import Model
from tests.reference.scip import _Problem, _run


class _Part(_Problem):
    def __init__(self, model, is_inside):
        self._is_inside = is_inside
        super().__init__(model, {})
        self.scip.setObjective(0 * self.flows[0])

    def plan(self):
        return {"fuel_kw": None}

    def _arc(self, arc):
        if self._is_inside(arc):
            super()._arc(arc)
        else:
            limits = self._capped(arc["flow_min_kg_s"], arc["flow_max_kg_s"])
            self.flows.append(self.variable(*limits, unit=self.flow_unit))

    def _active(self, link, on, flow):
        if self._is_inside(link):
            super()._active(link, on, flow)


def solve_round(document, node_ids, pipes, seconds):
    """The part reaches `pipes` pipes far from these nodes. The limit counts processor time."""
    model, graph = Model(document), nx.Graph()
    for edge in model.arcs + model.links:
        graph.add_edge(edge["i"], edge["j"], weight=int(edge["table"] == "pipes"))
    inside = nx.multi_source_dijkstra_path_length(graph, [model.index[node] for node in node_ids], pipes)
    part = _Part(model, lambda edge: edge["i"] in inside and edge["j"] in inside)
    # The inequalities that its tightening derives for products have cut off checked plans of GasLib-582.
    tightening = {"propagating/obbt/freq": 5, "propagating/obbt/createbilinineqs": False}
    return _run(part, False, {"limits/time": seconds, "timing/clocktype": 1} | tightening)
