"""Result documents, in the layout of `result.to_dict()`."""

from tests.reference import physics


def document_of(model, pressure, injection, flows, modes, inner, configurations, machines):
    """`flows` follows `arcs + links`, and `modes` follows `links`.

    `inner` has (suction, ratio) for each active station, `machines` (flow, suction, ratio, speed) for each
    running machine.
    """
    result = {
        "fuel_kw": 0.0,
        "lower_bound_kw": None,
        "nodes": {},
        "pipes": {},
        "stations": {},
        "machines": {},
    }
    for node, p, load in zip(model.nodes, pressure, injection, strict=True):
        result["nodes"][node["id"]] = {"pressure_bar": float(p), "injection_kg_s": float(load)}
    for row, flow in zip(model.arcs + model.links, flows, strict=True):
        result.setdefault(row["table"], {})[row["id"]] = {"flow_kg_s": float(flow)}
    for name, values in machines.items():
        point = physics.machine_point(model.gas, model.machines[name], *map(float, values))
        result["machines"][name] = {"station": model.machines[name]["station"], **point}
    for link, mode in zip(model.links, modes, strict=True):
        entry = result[link["table"]][link["id"]]
        entry["mode"] = mode
        if link["table"] == "stations":
            entry |= {"configuration": None, "ratio": 1.0, "power_kw": 0.0, "fuel_kw": 0.0}
        if link["table"] != "stations" or mode != "active":
            continue
        suction, entry["ratio"] = map(float, inner[link["id"]])
        if link["stages"]:
            entry["configuration"] = configurations[link["id"]]
            own = [point for point in result["machines"].values() if point["station"] == link["id"]]
            power, fuel = (sum(point[key] for point in own) for key in ("power_kw", "fuel_kw"))
        else:
            power = entry["flow_kg_s"] * physics.head(model.gas, suction, entry["ratio"]) / link["efficiency"]
            fuel = power / link["drive_efficiency"]
        entry |= {"power_kw": power, "fuel_kw": fuel + link["idle_fuel_kw"]}
        result["fuel_kw"] += entry["fuel_kw"]
    return result


def choices_of(result):
    """A result's discrete choices, as the keywords `modes` and `configurations` of `Ipopt`."""
    modes = {
        (table, name): entry["mode"]
        for table in ("stations", "control_valves", "valves")
        for name, entry in result.get(table, {}).items()
    }
    for name, entry in result.get("resistors", {}).items():
        flow = entry["flow_kg_s"]
        modes["resistors", name] = "still" if abs(flow) < 1e-6 else "forward" if flow > 0 else "backward"
    stations = result.get("stations", {})
    chosen = {name: entry["configuration"] for name, entry in stations.items() if entry.get("configuration")}
    return {"modes": modes, "configurations": chosen}
