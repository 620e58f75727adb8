"""`gasjax info`."""

from argparse import ArgumentParser, Namespace

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import SOLVED, print_json, show


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_input(parser)
    arguments.add_units(parser)
    arguments.add_json(parser)


def run(args: Namespace) -> int:

    from gasjax._cli.inputs import load_network
    from gasjax._network.arrays import loads_kg_s
    from gasjax._report import text

    net = load_network(args)
    reduction, injection = gasjax.reduce(net), loads_kg_s(net)
    counts = {table: len(ids) for table, ids in net._topology.ids.items()}
    supply, demand = injection[injection > 0], -injection[injection < 0]
    if args.json:
        load = {
            "entries": len(supply),
            "exits": len(demand),
        }
        flows = {"supply_kg_s": supply.sum(), "demand_kg_s": demand.sum()}
        if args.units is not None:
            flows = args.measures.columns(flows | {"supply_kg_s": args.measures.supply(injection)})
        load |= flows
        print_json({"name": net.name, **counts, **load, **reduction.to_dict()})
        return SOLVED
    rows = [(table.replace("_", " "), count) for table, count in counts.items() if count]
    law = net.compressibility if isinstance(net.compressibility, str) else f"{float(net.compressibility):g}"
    amount = args.measures.amount
    lines = [
        text.table(f"Network {net.name}".strip(), ["elements", "count"], rows),
        "",
        f"Supply {amount('flow_kg_s', args.measures.supply(injection))} "
        f"at {text.counted(len(supply), 'node')}, "
        f"demand {amount('flow_kg_s', demand.sum())} at {text.counted(len(demand), 'node')}.",
        f"Gas of {float(net.molar_mass_kg_kmol):.4g} kg/kmol "
        f"at {amount('temperature_k', float(net.temperature_k))}, "
        f"compressibility {law}, friction {net.friction}, {net.calorific_basis} calorific values.",
        "",
        str(reduction),
    ]
    show("\n".join(lines))
    return SOLVED
