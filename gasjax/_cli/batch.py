"""`gasjax batch`: simulate or optimize many scenarios."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from gasjax._cli import arguments


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_input(parser)
    group = parser.add_argument_group("batch")
    group.add_argument(
        "--scenarios",
        required=True,
        type=Path,
        metavar="SOURCE",
        help="a CSV or Parquet table with a row for each scenario, or a folder of .scn files",
    )
    group.add_argument("--out", required=True, type=Path, metavar="FILE", help="ends in .parquet or .csv")
    group.add_argument("--job", choices=("simulate", "optimize"), default="simulate", help="default simulate")
    group.add_argument(
        "--outputs",
        action="extend",
        type=lambda text: text.replace(",", " ").split(),
        metavar="NAME,...",
        help="only these, such as fuel_kw,pressure_bar; every row has its scenario, status and message",
    )
    group.add_argument("--resume", action="store_true", help="go on with a run that was stopped")
    arguments.add_setpoints(parser)
    arguments.add_modes(parser)
    arguments.add_search(parser)
    group = parser.add_argument_group("several processes, which all see the folder of --out")
    group.add_argument("--distributed", action="store_true", help="join the other tasks of Slurm or Open MPI")
    group.add_argument("--coordinator", type=_address, metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=int, metavar="I", help="which this is, from 0")
    arguments.add_units(parser)
    arguments.add_json(parser)


def run(args: Namespace) -> int:
    from gasjax._cli.batch_run import run_in_team
    from gasjax._launch.team import Team, join

    place = (args.coordinator, args.processes, args.process_id)
    if not args.distributed and place == (None, None, None):
        return run_in_team(args, Team())
    with join(*place) as team:
        return run_in_team(args, team)


def _address(text: str) -> str:
    match = re.fullmatch(r".+:(\d{1,5})", text)
    if not match or not 0 < int(match[1]) < 2**16:
        raise ArgumentTypeError(f"{text!r} is not of the form HOST:PORT")
    return text
