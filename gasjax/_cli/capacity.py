"""`gasjax capacity`."""

from argparse import ArgumentParser, Namespace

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
    from gasjax._report import display, text
    from gasjax._report.document import strict
    from gasjax._report.measures import RELEASED, Measures

    solving.check_files(args)
    net = inputs.load_network(args)
    if args.at is not None:
        return solving.deliver(solving.at_capacity(net, args), args)
    if args.out or args.report or args.save_network:
        raise InputError("files hold one plan, so name its node with --at; --json gives the table")
    table = gasjax.capacity(net, **inputs.search_options(args))
    measures = Measures(net, RELEASED) if args.json and args.units is None else args.measures
    table = table[[]].assign(**measures.columns({key: table[key].to_numpy() for key in table}))
    if args.json:
        print_json(strict({"nodes": table.to_dict("index")}))
    else:
        show(text.table(*display.frame_table("Capacity of each exit", table)))
    return NO_SOLUTION if table.iloc[:, 0].isna().all() else SOLVED
