"""`gasjax optimize`."""

from argparse import ArgumentParser, Namespace

from gasjax._cli import arguments


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_input(parser)
    arguments.add_search(parser)
    arguments.add_modes(parser)
    arguments.add_units(parser)
    arguments.add_json(parser)
    arguments.add_files(parser)


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, solving

    solving.check_files(args)
    return solving.deliver(solving.optimized(inputs.load_network(args), args), args)
