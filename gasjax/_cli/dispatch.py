"""Parse the arguments, run one verb, and turn its failures into a message and an exit status."""

import os
import sys
import traceback
import warnings
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from gasjax import __version__
from gasjax._cli.output import BAD_INPUT, BROKEN_PIPE, INTERRUPTED, NO_SOLUTION, OUR_FAULT, note
from gasjax._errors import GasjaxError, NoSolutionError, Notice

# Each is a module with `add_arguments(parser)` and `run(args)`, which imports JAX only once it runs.
VERBS = {
    "info": "counts, subnetworks, case 1 or 2, and the size before and after reduction",
    "simulate": "the flows and pressures for the setpoints",
    "optimize": "the plan that burns least fuel, or costs least",
    "capacity": "the most that a node can take or give, and the limits that stop it",
    "batch": "simulate or optimize many scenarios",
    "outages": "each pipe, station and valve out of service in turn",
    "sensitivity": "marginal fuel by node, the price of each binding limit, the value of each pipe",
    "compare": "solve two networks, and show what changes from the first to the second",
    "convert": "write the network in another format",
    "plot": "draw a picture",
    "warm": "compile ahead, for the common sizes or for networks like this one",
}

_EPILOG = """examples:
  gasjax optimize example:ring
  gasjax optimize GasLib-40.net GasLib-40.scn GasLib-40.cs --report plan.html
  gasjax simulate net.json --pressure well=50 --ratio cs=1.3 --json

Units: those typed, or --units; otherwise absolute bar, kg/s and kW.
Exit status: 0 solved, 1 no solution, 2 bad input or usage.
`gasjax VERB --help` lists a verb's options."""


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = _parse(list(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with _notices_once() as args.notices, _jax_started():
            return args.run(args)
    except NoSolutionError as error:
        note(f"gasjax: {error}")
        return NO_SOLUTION
    except GasjaxError as error:
        note(f"gasjax: error: {error}")
        return BAD_INPUT
    except BrokenPipeError:
        # The reader has gone. Without this, Python complains once more when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except OSError as error:
        note(f"gasjax: error: {f'{error.filename}: {error.strerror}' if error.filename else error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        note("gasjax: interrupted")
        return INTERRUPTED
    except Exception:
        # Python's own exit status would be 1, which a script takes for "no solution".
        note(f"{traceback.format_exc()}gasjax: this is a fault in gasjax itself; please report it")
        return OUR_FAULT


def _parse(words: list[str]) -> Namespace:
    if words and words[0] in VERBS:
        verb = import_module(f"gasjax._cli.{words[0]}")
        parser = ArgumentParser(prog=f"gasjax {words[0]}", description=f"{VERBS[words[0]].capitalize()}.")
        verb.add_arguments(parser)
        parser.set_defaults(run=verb.run)
        # Intermixed, so that an option may stand between two input files.
        return parser.parse_intermixed_args(words[1:])
    parser = ArgumentParser(
        prog="gasjax",
        usage="gasjax VERB INPUT... [options]",
        description="Steady-state gas transmission networks.\n\nverbs:\n"
        + "\n".join(f"  {name:<12} {meaning}" for name, meaning in VERBS.items()),
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"gasjax {__version__}")
    if not words:
        parser.exit(BAD_INPUT, parser.format_help())
    parser.parse_known_args(words)
    parser.error(f"{words[0]!r} is no verb; choose from {', '.join(VERBS)}")


@contextmanager
def _jax_started() -> Iterator[None]:
    import jax

    from gasjax._cli import cache

    jax.config.update("jax_enable_x64", True)
    with cache.programs_kept():
        yield


@contextmanager
def _notices_once() -> Iterator[list[str]]:
    said: list[str] = []

    def say(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.append(str(message))
            note(f"gasjax: {'note' if issubclass(category, Notice) else 'warning'}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        warnings.showwarning = say
        yield said
