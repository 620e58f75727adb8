"""`gasjax sensitivity`."""

from argparse import ArgumentParser, Namespace
from typing import Any

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import SOLVED, print_json, show


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_input(parser)
    arguments.add_job(parser, "optimize")
    arguments.add_json(parser)


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, solving
    from gasjax._report import display, text

    result = solving.solved_by_job(inputs.load_network(args), args, "optimize")
    if not result.ok:
        return solving.failed(result, args)
    tables = gasjax.sensitivities(result).tables
    if args.json:
        found = {"status": result.status, "message": result.message, "fuel_kw": result.fuel_kw}
        print_json(found | {name: _records(table) for name, table in tables.items()})
    else:
        parts = [display.frame_table(name.replace("_", " ").capitalize(), tables[name]) for name in tables]
        show("\n\n".join([*(text.table(*part) for part in parts if part.rows), display.headline(result)]))
    return SOLVED


def _records(table: Any) -> Any:
    """By id where each row has its own, else a list."""
    if table.index.name == "id" and table.index.is_unique:
        return table.to_dict("index")
    return table.reset_index(drop=table.index.names == [None]).to_dict("records")
