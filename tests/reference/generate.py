"""Seeded network documents. Each has setpoints under which it simulates within its limits."""

from math import ceil

import numpy as np

from tests.reference import physics
from tests.reference.model import Model
from tests.reference.results import document_of

GAS = {
    "molar_mass_kg_kmol": 18.0,
    "temperature_k": 283.15,
    "compressibility": 0.88,
    "isentropic_exponent": 1.3,
}
_ROUGHNESS_MM = 0.05


def random_network(seed, **shape):
    """The document of `random_case`."""
    return random_case(seed, **shape)[0]


def random_case(
    seed,
    *,
    nodes=24,
    subnetworks=4,
    loops=3,
    cycles=0,
    parallel=0,
    inner=0,
    shared_ends=0,
    switching=False,
    geometry=False,
    hills_m=0.0,
    compressibility=0.88,
    reach=4,
    chain=False,
    draw=0,
):
    """(document, a feasible plan). Pressures and flows are drawn first, and resistances made to fit.

    `loops` counts loops of pipes. The reduced graph has one cycle for each of `cycles` (a further station
    between two subnetworks), `parallel` (a twin of a station) and `inner` (a station inside a subnetwork).
    A pipe spans at most `reach` nodes in order of pressure; `chain` puts the subnetworks in one line.
    Draws from 1 up share the graph of their seed, and so one compiled program, but not its numbers.
    """
    assert nodes >= 2 * subnetworks, "a subnetwork needs two nodes"
    random = np.random.default_rng(seed)
    numbers = np.random.default_rng([seed, 2, draw]) if draw else random
    groups = np.array_split(np.arange(nodes), subnetworks)
    level = np.concatenate([_falling_pressures(random, len(group)) for group in groups])
    pipes = [(max(g[0], k - random.integers(1, reach + 1)), k) for g in groups for k in g[1:]]
    feeder = {head: k for k, (_, head) in enumerate(pipes)}
    for group in (groups[k] for k in random.integers(subnetworks, size=loops)):
        head = random.choice(group[1:])
        pipes.append((max(group[0], head - random.integers(1, 2 * reach + 1)), head))
    stations = _station_ends(random, groups, cycles, shared_ends, chain)
    stations += [stations[k] for k in random.integers(max(len(stations), 1), size=parallel)]
    flows, injection = _draw_flows(numbers, nodes, pipes + stations)
    for group in (groups[k] for k in random.integers(subnetworks, size=inner)):
        # What such a station lifts runs back to it through the pipes.
        tail = head = group[-1]
        flows.append(numbers.uniform(0.2, 0.6) * flows[feeder[tail]])
        while head in feeder and level[head] < 1.15 * level[tail]:
            flows[feeder[head]] += flows[-1]
            head = pipes[feeder[head]][0]
        stations.append((tail, head))

    gas = GAS | {"compressibility": compressibility, "reference_pressure_bar": 55.0}
    gas |= {"critical_pressure_bar": 46.0, "critical_temperature_k": 200.0}
    height = numbers.uniform(0, hills_m, nodes)
    weight = np.exp(physics.column_exponent(gas, height - hills_m / 2))
    potential = physics.potential(gas, level) / weight
    pressure = physics.pressure_of(gas, potential)
    document = {"name": f"random-{seed}", "gas": gas, "pipes": [], "stations": []}
    document["nodes"] = [_node(numbers, k, pressure[k], injection[k], height[k]) for k in range(nodes)]
    for k, ends in enumerate(pipes):
        if random.random() < 0.3:
            ends, flows[k] = ends[::-1], -flows[k]
        a, b = physics.slope_terms(gas, height[ends[1]] - height[ends[0]])
        resistance = float((a * potential[ends[0]] - potential[ends[1]]) / (b * flows[k] * abs(flows[k])))
        law = _geometry(numbers, gas, resistance) if geometry else {"resistance": resistance}
        document["pipes"].append(_arc(f"p{k + 1}", *ends) | law)
    inside = {}
    for k, (tail, head) in enumerate(stations):
        flow, ratio = float(flows[len(pipes) + k]), float(pressure[head] / pressure[tail])
        held = {"ratio": ratio} if k < subnetworks - 1 else {"flow_kg_s": flow}
        limits = _station(numbers, flow, ratio, switching)
        document["stations"].append(_arc(f"cs{k + 1}", tail, head) | limits | {"setpoint": held})
        inside[f"cs{k + 1}"] = (pressure[tail], ratio)
    active = ["active"] * len(stations)
    return document, document_of(Model(document), pressure, injection, flows, active, inside, {}, {})


def varied_network(seed, switching=False, draw=0):
    """Sizes and kinds drawn from the seed: trees, cycles, twin stations, stations inside a subnetwork."""
    random = np.random.default_rng([seed, 1])
    subnetworks = int(random.integers(2, 6 if switching else 9))
    extra = random.integers(0, [3, 2, 2] if switching else [5, 2, 2]) * (random.random(3) < [0.7, 0.4, 0.4])
    return random_network(
        seed,
        nodes=subnetworks * int(random.integers(3, 6 if switching else 11)),
        subnetworks=subnetworks,
        loops=int(random.integers(0, subnetworks + 1 if switching else 2 * subnetworks)),
        switching=switching,
        draw=draw,
        **dict(zip(("cycles", "parallel", "inner"), extra.tolist(), strict=True)),
    )


def sized_network(nodes, stations, subnetworks, station_nodes, pipes=0, seed=0):
    """The paper's n, m, b, |z| and l. It has more than `pipes` pipes if it needs them to be connected."""
    return random_network(
        seed,
        nodes=nodes,
        subnetworks=subnetworks,
        loops=max(pipes - (nodes - subnetworks), 0),
        cycles=stations - (subnetworks - 1),
        shared_ends=2 * stations - station_nodes,
    )


def pipeline(nodes, seed=0, stations=None, loops=None, **shape):
    """A line of stations with branching pipes between them, and a short loop for every 25 nodes."""
    stations = min(nodes // 40, 30) if stations is None else stations
    loops = nodes // 25 if loops is None else loops
    shape = {"geometry": True, "chain": True} | shape
    return random_network(seed, nodes=nodes, subnetworks=stations + 1, loops=loops, **shape)


def mesh(side, seed=0):
    """A square grid of side² nodes without stations, fed with 100 kg/s at one corner."""
    random = np.random.default_rng(seed)
    loads = random.uniform(0.2, 1.0, side * side)
    loads *= -100 / loads[1:].sum()
    nodes = [
        {
            "id": f"n{k + 1}",
            "injection_kg_s": float(load),
            "x": k % side,
            "y": k // side,
            "pressure_min_bar": 30,
        }
        for k, load in enumerate(loads)
    ]
    nodes[0] |= {"injection_kg_s": 100.0, "pressure_max_bar": 70.0, "setpoint": {"pressure_bar": 70.0}}
    ends = [(k, k + 1) for k in range(side * side) if (k + 1) % side]
    ends += [(k, k + side) for k in range(side * (side - 1))]
    pipes = [
        _arc(f"p{k + 1}", *pair)
        | {"length_km": random.uniform(5, 15), "diameter_mm": random.uniform(500, 800)}
        | {"roughness_mm": _ROUGHNESS_MM}
        for k, pair in enumerate(ends)
    ]
    return {"name": f"mesh-{side}", "gas": dict(GAS), "nodes": nodes, "pipes": pipes}


def _arc(name, tail, head):
    return {"id": name, "from": f"n{tail + 1}", "to": f"n{head + 1}"}


def _falling_pressures(random, count):
    steps = np.concatenate([[0], np.cumsum(random.uniform(0.7, 1.3, count - 1))])
    top, bottom = random.uniform(64, 68), random.uniform(42, 46)
    return top - (top - bottom) * steps / steps[-1]


def _station_ends(random, groups, cycles, shared_ends, chain):
    """From the low end of one subnetwork to the high end of a later one, on unused nodes if any are left."""
    used, ends = set(), []

    def pick(group):
        candidates = group[: ceil(0.3 * len(group))].tolist()
        node = random.choice([k for k in candidates if k not in used] or candidates)
        used.add(node)
        return node

    def has_room(group):
        return not used.issuperset(group[::-1][: ceil(0.3 * len(group))].tolist())

    later = list(range(1, len(groups))) + random.integers(1, max(len(groups), 2), size=cycles).tolist()
    for count, target in enumerate(later):
        earlier = [group for group in groups[:target] if has_room(group)] or groups[:target]
        source = groups[target - 1] if chain else earlier[random.integers(len(earlier))]
        tail = ends[0][0] if 0 < count <= shared_ends else pick(source[::-1])
        head = groups[target][0] if count < len(groups) - 1 else pick(groups[target])
        used.add(head)
        ends.append((tail, head))
    return ends


def _draw_flows(random, count, arcs):
    """Every arc runs to a later node, so one pass from the last node back balances them all."""
    arriving = [[] for _ in range(count)]
    for k, (_, head) in enumerate(arcs):
        arriving[head].append(k)
    flows, leaving, injection = np.zeros(len(arcs)), np.zeros(count), np.zeros(count)
    for node in range(count - 1, 0, -1):
        kind = random.random()
        if not leaving[node] or kind < 0.4:
            injection[node] = -random.uniform(0.2, 1.0)
        elif kind > 1 - min(0.1, 4 / count):
            injection[node] = random.uniform(0.1, 0.5) * leaving[node]
        shares = random.uniform(0.3, 1.0, len(arriving[node]))
        for k, share in zip(arriving[node], shares / shares.sum(), strict=True):
            flows[k] = share * (leaving[node] - injection[node])
            leaving[arcs[k][0]] += flows[k]
    injection[0] = leaving[0]
    scale = random.uniform(150, 350) / injection[injection > 0].sum()
    return list(scale * flows), scale * injection


def _node(random, k, pressure, injection, height):
    node = {"id": f"n{k + 1}", "injection_kg_s": float(injection), "pressure_min_bar": 25.0}
    node["pressure_max_bar"] = float(pressure + random.uniform(0.5, 4)) if injection > 0 else 80.0
    if injection < 0:
        node["pressure_min_bar"] = float(min(pressure, 50) * random.uniform(0.65, 0.98))
    if height:
        node["height_m"] = float(height)
    return node | ({} if k else {"setpoint": {"pressure_bar": float(pressure)}})


def _geometry(random, gas, resistance):
    length, diameter = random.uniform(2, 20), 500.0
    for _ in range(6):
        drag = physics.nikuradse(diameter, _ROUGHNESS_MM) * 1e6 * length / diameter
        reached = physics.drag_coefficient(gas, drag, diameter)
        fitted = {"length_km": length * resistance / reached, "diameter_mm": diameter}
        diameter *= (reached / resistance) ** 0.19
    return fitted | {"roughness_mm": _ROUGHNESS_MM}


def _station(random, flow, ratio, switching):
    station = {"flow_max_kg_s": flow * random.uniform(1.3, 4), "efficiency": random.uniform(0.6, 0.88)}
    station["ratio_max"] = max(ratio * random.uniform(1.02, 1.4), 1.05)
    if switching:
        station |= {"modes": ["active", "bypass", "closed"], "drive_efficiency": 0.35}
        station |= {"idle_fuel_kw": random.uniform(300, 3000), "flow_min_kg_s": flow * random.uniform(0, 0.5)}
        station["ratio_min"] = min(random.uniform(1.03, 1.15), ratio)
    return station
