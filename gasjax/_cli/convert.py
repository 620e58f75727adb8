"""`gasjax convert`."""

import os
from argparse import ArgumentParser, Namespace

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import SOLVED, note, print_json
from gasjax._errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_input(parser)
    parser.add_argument(
        "--out",
        "-o",
        metavar="PATH",
        help=".json, .xlsx, .geojson, .m (matgas) or a folder for CSV tables; by default the last INPUT",
    )
    arguments.add_modes(parser)
    arguments.add_setpoints(parser)
    arguments.add_units(parser)
    arguments.add_json(parser)


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, solving

    if args.out is None:
        # A folder that exists may well be meant as an input.
        if len(args.input) < 2 or os.path.isdir(args.input[-1]):
            raise InputError("say where to write with --out PATH")
        args.out = args.input.pop()
    solving.check_targets(args, args.out)
    gasjax.save(inputs.with_setpoints(inputs.load_network(args), args), args.out, units=args.units)
    if args.json:
        print_json({"written": args.out})
    note(f"gasjax: wrote {args.out}")
    return SOLVED
