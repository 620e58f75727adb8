"""`gasjax compare`."""

from argparse import ArgumentParser, Namespace

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import NO_SOLUTION, SOLVED, note, print_json, show


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("before", metavar="BEFORE", help="a network: a file, a folder, a zip or example:NAME")
    parser.add_argument("after", metavar="AFTER", help="the network to compare it with")
    arguments.add_network_options(parser)
    arguments.add_job(parser, "simulate")
    arguments.add_units(parser)
    arguments.add_json(parser)
    parser.add_argument("--out", metavar="PATH", help="the tables, in the format that the name's ending says")


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, solving
    from gasjax._report import display

    args.input = [args.before, args.after]
    solving.check_files(args, "comparison")
    sides = [Namespace(**vars(args) | {"input": [path]}) for path in args.input]
    nets = [inputs.load_network(side) for side in sides]
    results = [solving.solved_by_job(net, side, "simulate") for net, side in zip(nets, sides, strict=True)]
    comparison = gasjax.compare(*results)
    if args.json:
        print_json(comparison.to_dict())
    else:
        show(comparison._text(None))
    for path, result in zip(args.input, results, strict=True):
        if not result.ok:
            note(f"gasjax: {path}: {display.headline(result)}")
    if args.out:
        gasjax.save(comparison, args.out)
    return SOLVED if all(result.ok for result in results) else NO_SOLUTION
