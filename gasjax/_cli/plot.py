"""`gasjax plot`."""

from argparse import ArgumentParser, Namespace
from io import BytesIO
from pathlib import Path
from typing import Any

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import SOLVED, note, print_json
from gasjax._errors import InputError

_OF_BATCHES = ("spread", "timeline")
_KINDS = (
    "map",
    "network",
    "reduction",
    "route",
    "machine",
    "marginal",
    "capacity",
    "landscape",
    *_OF_BATCHES,
)
_NEED_NO_SOLVE = ("network", "reduction", "landscape")
_FORMATS = ("png", "svg", "pdf")
# For each option, the pictures that take it. The first is drawn if no kind is given.
_OPTIONS = {
    "route": ("route",),
    "machine": ("machine",),
    "points": ("landscape",),
    "scenarios": _OF_BATCHES,
    "color": ("map", "network"),
}


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_input(parser)
    parser.add_argument("--out", "-o", required=True, metavar="PATH", help="ending in .png, .svg or .pdf")
    parser.add_argument("--kind", choices=_KINDS, help="default map; network draws it without solving")
    parser.add_argument("--route", nargs="+", metavar="NODE", help="route: the nodes to pass, in order")
    parser.add_argument("--machine", metavar="ID", help="machine: which one; by default all that run")
    parser.add_argument("--points", type=int, metavar="N", help="landscape: grid points on each cycle flow")
    parser.add_argument(
        "--scenarios", metavar="PATH", help="spread, timeline: a table or a folder of .scn files"
    )
    parser.add_argument("--color", metavar="COLUMN", help="map, network: what colours the nodes")
    parser.add_argument("--schematic", action="store_true", help="maps: ignore the file's coordinates")
    parser.add_argument("--dpi", type=int, default=150, help="of a PNG, default 150")
    arguments.add_job(parser, "optimize")
    arguments.add_units(parser)
    arguments.add_json(parser)


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, solving

    kind = _kind(args)
    if _format(args) not in _FORMATS:
        raise InputError("the name of a picture must end in .png, .svg or .pdf", args.out)
    if not 10 <= args.dpi <= 1200:
        raise InputError(f"--dpi is {args.dpi}, but must be from 10 to 1200")
    solving.check_targets(args, args.out)
    subject: Any = inputs.load_network(args)
    if args.scenarios:
        subject = subject.replace(**gasjax.load_scenarios(subject, args.scenarios))
    table = None
    if kind == "capacity":
        if ignored := inputs.setpoint_options(args) + ["--job"] * bool(args.job):
            raise InputError(f"{', '.join(ignored)} would have no effect on the picture {kind}")
        table = gasjax.capacity(subject, **inputs.search_options(args))
    elif kind in _NEED_NO_SOLVE:
        if ignored := inputs.setpoint_options(args) + inputs.search_flags(args) + ["--job"] * bool(args.job):
            raise InputError(f"{', '.join(ignored)} would have no effect on the picture {kind}")
        subject = inputs.with_setpoints(subject, args)
    else:
        subject = solving.solved_by_job(subject, args, "optimize")
        if subject.ok is False:
            if kind == "map":
                args.color = None
                _write(subject, "network", args)
            return solving.failed(subject, args)
    _write(subject, kind, args, table)
    if args.json:
        print_json({"written": args.out})
    return SOLVED


def _format(args: Namespace) -> str:
    return Path(args.out).suffix.lower().removeprefix(".")


def _write(subject: Any, kind: str, args: Namespace, table: Any = None) -> None:
    from gasjax._cli import solving
    from gasjax._report.plots import draw

    options = {name: getattr(args, name) for name in ("route", "machine", "points", "color", "units")}
    options |= {"coordinates": False if args.schematic else None, "table": table}
    figure = draw(subject, kind, **{name: value for name, value in options.items() if value is not None})
    picture = BytesIO()
    figure.savefig(picture, format=_format(args), dpi=args.dpi)
    solving.write_bytes(args.out, picture.getvalue())
    note(f"gasjax: wrote the picture {kind} to {args.out}")


def _kind(args: Namespace) -> str:
    """As given, or as the options imply."""
    given = {option: kinds for option, kinds in _OPTIONS.items() if getattr(args, option) is not None}
    kind = args.kind or next(iter(given.values()), ("map",))[0]
    for option, owners in given.items():
        if kind not in owners:
            raise InputError(f"--{option} goes with --kind {' or '.join(owners)}, not {kind}")
    if kind in _OPTIONS["scenarios"] and not given:
        raise InputError(f"--kind {kind} needs --scenarios")
    return kind
