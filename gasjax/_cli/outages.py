"""`gasjax outages`."""

from argparse import ArgumentParser, Namespace

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import SOLVED, print_json, show

_AMOUNTS = ("fuel_kw", "unserved_kg_s")


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_input(parser)
    parser.add_argument(
        "--table",
        action="append",
        choices=("pipes", "stations", "valves", "control_valves"),
        help="take out only the elements of this table; repeatable",
    )
    arguments.add_job(parser, "simulate")
    arguments.add_units(parser)
    arguments.add_json(parser)
    parser.add_argument("--out", metavar="PATH", help="the table, in the format that the name's ending says")


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, solving
    from gasjax._io.saving import save_outages
    from gasjax._report import text, wording

    solving.check_files(args, "table of outages")
    net, job = inputs.load_network(args), solving.job_of(args, "simulate")
    options = inputs.search_options(args) if job == "optimize" else {}
    net = net if job == "optimize" else inputs.with_setpoints(net, args)
    measures = args.measures
    with wording.speaking_in(measures):
        found = gasjax.outages(net, job, tables=args.table, **options).reset_index()
    converted = found.assign(**{key: measures.convert(key, found[key].to_numpy()) for key in _AMOUNTS})
    if args.units is not None:
        converted["message"] = [wording.sentence(measures, message) for message in found.message]
    data = found if args.units is None else converted.rename(columns=measures.key)
    if args.json:
        print_json({"outages": data.to_dict("records")})
    else:
        header = [measures.heading(key, converted[key]) if key in _AMOUNTS else key for key in found]
        rows = converted.astype(object).itertuples(index=False, name=None)
        show(text.table("Outages", header, list(rows)))
        show(f"\n{found.within_limits.sum():,} of {text.counted(len(found), 'outage')} within all limits")
    if args.out:
        save_outages(data, args.out)
    return SOLVED
