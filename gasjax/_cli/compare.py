"""`gasjax compare`."""

from argparse import ArgumentParser, Namespace

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import NO_SOLUTION, SOLVED, note, print_json, show


def add_arguments(parser: ArgumentParser) -> None:
    for name, meaning in (
        ("BEFORE", "a file, a folder, a zip or example:NAME"),
        ("AFTER", "another network"),
    ):
        parser.add_argument("input", action="append", metavar=name, help=meaning)
    arguments.add_network_options(parser)
    arguments.add_job(parser, "simulate")
    arguments.add_units(parser)
    arguments.add_json(parser)
    parser.add_argument("--out", metavar="PATH", help="the tables, in the format that the name's ending says")


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, solving
    from gasjax._report import display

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
