"""`gasjax sensitivity`."""

from argparse import ArgumentParser, Namespace
from typing import Any

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import SOLVED, print_json, show

_MOST_COLUMNS = 16


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_input(parser)
    arguments.add_job(parser, "optimize")
    arguments.add_units(parser)
    arguments.add_json(parser)
    parser.add_argument("--out", metavar="PATH", help="the tables, in the format that the name's ending says")


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, solving
    from gasjax._io.results import records_of
    from gasjax._report import display, text

    solving.check_files(args, "table of sensitivities")
    result = solving.solved_by_job(inputs.load_network(args), args, "optimize")
    if not result.ok:
        return solving.failed(result, args)
    sensitivities = gasjax.sensitivities(result)
    tables = sensitivities._shown_tables
    if args.json:
        found = {"status": result.status, "message": result._message_in(result._data_measures)}
        found |= result._data_measures.columns({"fuel_kw": result.fuel_kw})
        found |= {"cost_per_h": float(result.cost_per_h)} if args.objective == "cost" else {}  # type: ignore[attr-defined]
        print_json(found | records_of(sensitivities))
    else:
        parts = [
            display.frame_table(_title(name, table), table.iloc[:, :_MOST_COLUMNS])
            for name, table in tables.items()
        ]
        show("\n\n".join([*(text.table(*part) for part in parts if part.rows), display.headline(result)]))
    if args.out:
        gasjax.save(sensitivities, args.out)
    return SOLVED


def _title(name: str, table: Any) -> str:
    meaning = f", {table.columns.name} the column's node" if table.columns.name else ""
    cut = f" (the first {_MOST_COLUMNS} columns; --json and --out give all)" * (
        table.shape[1] > _MOST_COLUMNS
    )
    return name.replace("_", " ").capitalize() + meaning + cut
