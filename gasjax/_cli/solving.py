"""Solving one scenario for a verb, and handing over the result."""

import os
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import gasjax
from gasjax._cli import inputs, progress
from gasjax._cli.output import NO_SOLUTION, SOLVED, note, print_json, show
from gasjax._errors import InputError, NoSolutionError
from gasjax._io.atomic import replacing
from gasjax._io.results import write_report
from gasjax._io.saving import ending_for
from gasjax._network.network import Network
from gasjax._report import display, wording
from gasjax._report.results import Result


def simulated(net: Network, args: Namespace) -> Result:
    return _even_if_failed(gasjax.simulate, inputs.with_setpoints(net, args), args)


def optimized(net: Network, args: Namespace) -> Result:
    is_cost = getattr(args, "objective", None) == "cost"
    amount = "{:z,.2f} per hour".format if is_cost else partial(args.measures.amount, "fuel_kw")
    with progress.reporter(amount) as on_progress:
        return _even_if_failed(
            gasjax.optimize, net, args, progress=on_progress, **inputs.search_options(args)
        )


def at_capacity(net: Network, args: Namespace) -> Result:
    return _even_if_failed(gasjax.capacity, net, args, node=args.at, **inputs.search_options(args))


def job_of(args: Namespace, default: str) -> str:
    """For the verbs that take `--job`. An option that the job would ignore is an error."""
    held = inputs.setpoint_options(args)
    searched = inputs.search_flags(args)
    job = args.job or ("simulate" if held else "optimize" if searched else default)
    ignored = searched if job == "simulate" else held
    if ignored:
        raise InputError(f"{', '.join(ignored)} would have no effect on the job {job}")
    return job


def solved_by_job(net: Network, args: Namespace, default: str) -> Result:
    return simulated(net, args) if job_of(args, default) == "simulate" else optimized(net, args)


def _even_if_failed(solve: Any, net: Network, args: Namespace, **options: Any) -> Result:
    """Bad input still raises, which `throw=False` would prevent."""
    try:
        with wording.speaking_in(args.measures):
            result = solve(net, **options)
    except NoSolutionError as error:
        if error.result is None:
            raise
        result = error.result
    return result if args.units is None else result._in_units(args.measures.choice)


def check_targets(args: Namespace, *targets: str | None) -> None:
    """Refuse a path that cannot be written before the solve, not after it."""
    taken = {os.path.realpath(source): "is an input" for source in args.input}
    for target in targets:
        if target is None:
            continue
        path = os.path.realpath(target)
        if path in taken:
            raise InputError(f"will not write here, because it {taken[path]}", target)
        if not Path(path).parent.is_dir():
            raise InputError("cannot be written, because its folder does not exist", target)
        taken[path] = "is named for two outputs"


def check_files(args: Namespace, subject: str = "result") -> None:
    """The same for a verb that writes a result, and for the endings of its names."""
    network = getattr(args, "save_network", None)
    check_targets(args, args.out, getattr(args, "report", None), network)
    for path, what in ((args.out, subject), (network, "network")):
        if path is not None:
            ending_for(what, path)


def deliver(result: Result, args: Namespace) -> int:
    """Print first, so that a file that cannot be written does not cost the answer."""
    try:
        if args.json:
            print_json(result.to_dict())
        elif result.ok:
            show(display.in_full(result))
    finally:
        if not result.ok:
            note(display.headline(result))
        _write_files(result, args)
    return SOLVED if result.ok else NO_SOLUTION


def failed(result: Result, args: Namespace) -> int:
    if getattr(args, "json", False):
        print_json(result.to_dict())
    note(display.headline(result))
    return NO_SOLUTION


def _write_files(result: Any, args: Namespace) -> None:
    is_page = bool(args.out) and ending_for("result", args.out) == ".html"
    if result.ok and args.out and not is_page:
        gasjax.save(result, args.out)
    if result.ok and args.save_network:
        gasjax.save(result.network, args.save_network)
    for path in filter(None, (args.report, args.out if is_page else None)):
        write_report(path, result, args.notices)
    skipped = [path for path in (None if is_page else args.out, args.save_network) if path and not result.ok]
    if skipped:
        note(f"gasjax: nothing was written to {' or '.join(skipped)}")


def write_bytes(path: str, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)
