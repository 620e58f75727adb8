"""`gasjax capacity`."""

from argparse import ArgumentParser, Namespace
from typing import Any

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import NO_SOLUTION, SOLVED, print_json, show
from gasjax._errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_input(parser)
    parser.add_argument("--at", metavar="NODE", help="the node; without it, a table for every exit")
    arguments.add_search(parser, with_objective=False)
    arguments.add_modes(parser)
    arguments.add_units(parser)
    arguments.add_json(parser)
    arguments.add_files(parser)


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, solving
    from gasjax._io.saving import save_capacities
    from gasjax._report import display, text
    from gasjax._report.document import strict
    from gasjax._report.measures import RELEASED, Measures

    solving.check_files(args, "table of capacities" if args.at is None else "result")
    net = inputs.load_network(args)
    if args.at is not None:
        return solving.deliver(solving.at_capacity(net, args), args)
    if args.report or args.save_network:
        raise InputError("--report and --save-network hold one plan, so name its node with --at")
    table: Any = gasjax.capacity(net, **inputs.search_options(args))
    stored = _converted(table, Measures(net, RELEASED) if args.units is None else args.measures)
    if args.json:
        print_json(strict({"nodes": stored.to_dict("index")}))
    else:
        columns = {key: values.to_numpy() for key, values in table.items() if (values != "").any()}
        columns = {key: args.measures.convert(key, values) for key, values in columns.items()}
        if shown := display.column_table("Capacity of each exit", table.index, columns, args.measures):
            show(text.table(*shown))
    if args.out:
        save_capacities(stored, args.out)
    return NO_SOLUTION if table["capacity_kg_s"].isna().all() else SOLVED


def _converted(table: Any, measures: Any) -> Any:
    return table[[]].assign(**measures.columns({key: table[key].to_numpy() for key in table}))
