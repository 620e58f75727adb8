"""Small cases side by side in one network, so that one compilation serves them all.

A node's id starts with the name of its part. As it stands nothing is loaded, and each part holds 50 bar.
"""

import warnings
from functools import cache

import gasjax


def _arcs(*rows, **keys):
    """Rows are "id from to", with a value for each of `keys` behind them."""
    names = [dict(zip(("id", "from", "to"), row.split(), strict=True)) for row in rows]
    return [name | {key: values[i] for key, values in keys.items()} for i, name in enumerate(names)]


def _pipes(resistances):
    return _arcs(*resistances, resistance=list(resistances.values()))


@cache
def network():
    pipes = _pipes(
        {
            "left pair0 pair1": 1.0,
            "right pair1 pair0": 4.0,
            "spur pair1 pair2": 1.0,
            "ring1 pair2 pair3": 1.0,
            "ring2 pair2 pair3": 9.0,
            "upper bridge0 bridge1": 1.0,
            "lower bridge0 bridge2": 1.0,
            "cross1 bridge1 bridge2": 1.0,
            "cross2 bridge1 bridge2": 4.0,
            "upper-on bridge1 bridge3": 1.0,
            "lower-on bridge2 bridge3": 1.0,
            "feed line0 line1": 1.0,
            "main line2 line3": 2.0,
            "branch line4 line5": 1.0,
            "back loop1 loop0": 1.0,
            "beside drop0 drop1": 1.0,
        }
    )
    stations = _arcs("one line1 line2", "twin line1 line2", "booster loop0 loop1")
    for station, setpoint in zip(stations, ({"ratio": 1}, {"mode": "closed"}, {"ratio": 1}), strict=True):
        station |= {"modes": ["active", "bypass", "closed"], "setpoint": setpoint}
    tables = {
        "pipes": pipes,
        "stations": stations,
        "control_valves": _arcs("regulator line3 line4", setpoint=[{"mode": "bypass"}]),
        "valves": _arcs("direct yard0 yard1", "round yard0 yard2", setpoint=[{}, {"mode": "closed"}]),
        "short_pipes": _arcs("stub yard2 yard1"),
        "resistors": _arcs(
            "filter drop0 drop1", "meter drop1 drop2", "sieve drop1 drop2", pressure_loss_bar=[2, 1, 3]
        ),
    }
    ids = sorted({row[end] for rows in tables.values() for row in rows for end in ("from", "to")} | {"lone0"})
    nodes = [{"id": name} | ({"setpoint": {"pressure_bar": 50}} if name[-1] == "0" else {}) for name in ids]
    gas = {
        "molar_mass_kg_kmol": 18,
        "temperature_k": 283.15,
        "compressibility": 0.9,
        "isentropic_exponent": 1.3,
    }
    return gasjax.Network.from_tables(nodes, gas=gas, **tables)


def solve(loads=None, **changes):
    """The state's document, in which values are found by id, and the notices."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        state = gasjax.simulate(network(), injection_kg_s=loads or {}, **changes)
    return Reading(state, " ".join(str(warning.message) for warning in caught))


class Reading:
    def __init__(self, state, said):
        net = network()
        self.state, self.said = state, said
        self.bar = dict(zip(net.node_ids, state.pressure_bar, strict=True))
        self.injection = dict(zip(net.node_ids, state.injection_kg_s, strict=True))
        self.flow = {}
        for kind in ("pipe", "station", "control_valve", "valve", "short_pipe", "resistor"):
            self.flow |= zip(getattr(net, f"{kind}_ids"), getattr(state, f"{kind}_flow_kg_s"), strict=True)

    def flows(self, names):
        return [self.flow[name] for name in names.split()]
