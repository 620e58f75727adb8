"""The options that several verbs share."""

import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from math import isfinite
from typing import Any, NamedTuple

_WITH_UNIT = re.compile(r"([+-]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d+)?+)[\s_]*([^\W\d].*)")


class Measured(NamedTuple):
    """A setpoint that was typed with its unit, as in 850psig."""

    number: float
    unit: str

    def __str__(self) -> str:
        return f"{self.number:g} {self.unit}"


def add_input(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input",
        nargs="+",
        metavar="INPUT",
        help="one network: a file, a GasLib folder or zip, GasLib files in any order, or example:NAME",
    )
    add_network_options(parser)


def add_network_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("network")
    group.add_argument(
        "--compressibility", type=_number_or_name, metavar="Z", help="a number, papay, aga or cnga"
    )
    group.add_argument("--friction", metavar="LAW", help="such as nikuradse, colebrook, panhandle_b or igt")
    group.add_argument("--nomination", metavar="NAME", help="which one, where the input holds several")
    group.add_argument(
        "--islands", choices=("fail", "drop"), help="drop: where a part is cut off, solve the rest"
    )
    group.add_argument("--mixing", action="store_true", help="keep the gases of GasLib's entries apart")
    group.add_argument(
        "--column",
        action="append",
        default=[],
        type=_pair("HEADER=MEANING", _column_meaning),
        metavar="HEADER=MEANING",
        help="what a table's header means, as in length=length_km; HEADER=none skips the column",
    )


def _column_meaning(text: str) -> str | None:
    return None if text.lower() in ("", "none") else text


def add_setpoints(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "setpoints, each as often as needed", "A number may end in its unit: 850psig, 49barg, 120mmscfd."
    )
    for flag, form, meaning in (
        ("--pressure", "NODE=BAR", "hold a node's pressure; NODE=none frees it"),
        ("--ratio", "STATION=R", "hold a station's or control valve's pressure ratio"),
        ("--discharge", "STATION=BAR", "hold its discharge pressure"),
        ("--suction", "STATION=BAR", "hold its suction pressure"),
        ("--flow", "STATION=KG_S", "hold its flow"),
    ):
        pair = _pair(form, _setpoint)
        group.add_argument(flag, action="append", default=[], type=pair, metavar=form, help=meaning)


def add_modes(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--mode",
        action="append",
        default=[],
        type=_pair("ID=MODE", str.strip),
        metavar="ID=MODE",
        help="fix a station or control valve (active, bypass, closed, reverse) or a valve (open, closed)",
    )


def add_search(parser: ArgumentParser, with_objective: bool = True) -> None:
    group = parser.add_argument_group("the problem")
    if with_objective:
        group.add_argument("--objective", choices=("fuel", "cost"), help="what to minimise, default fuel")
        group.add_argument(
            "--dispatch",
            action=BooleanOptionalAction,
            help="choose injections within their ranges; the default for cost",
        )
    group.add_argument(
        "--hold",
        action="append",
        metavar="ID",
        help='keep the setpoint of this node, station or control valve, or all "pressures"; repeatable',
    )
    group = parser.add_argument_group("search")
    group.add_argument(
        "--effort",
        choices=("local", "search", "prove"),
        help="one local solve; many starts and modes (default); or on until the gap is closed",
    )
    group.add_argument("--time-limit", type=_number, metavar="SECONDS", help="default 60")
    group.add_argument("--gap", type=_number, help="relative gap that counts as optimal, default 0.001")
    group.add_argument("--seed", type=int, help="of the random starts, default 0")
    group.add_argument("--method", choices=("gradient", "grid"), help="grid is the paper's baseline")
    group.add_argument("--grid-points", type=int, metavar="N", help="on each cycle flow, for the grid")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document instead of tables")


def add_units(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--units",
        help="si, us, metric, input, or a list such as psig,mmscfd,hp. By default, text and pictures "
        "are in the units typed, and --json and files in bar, kg/s and kW",
    )


def add_job(parser: ArgumentParser, default: str) -> None:
    """For a verb that works on a plan or on a simulated state."""
    parser.add_argument(
        "--job", choices=("optimize", "simulate"), help=f"simulate if a setpoint is given, else {default}"
    )
    add_modes(parser)
    add_search(parser)
    add_setpoints(parser)


def add_files(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("files to write")
    group.add_argument("--out", metavar="PATH", help="the result, in the format that the name's ending says")
    group.add_argument("--report", metavar="PAGE.html", help="one self-contained page, with a map to explore")
    group.add_argument("--save-network", metavar="PATH", help="the network with these setpoints, to simulate")


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number") from None
    if not isfinite(number):
        raise ArgumentTypeError(f"{text!r} is not a finite number")
    return number


def _setpoint(text: str) -> float | Measured | None:
    if with_unit := _WITH_UNIT.fullmatch(text.strip()):
        return Measured(_number(with_unit[1]), with_unit[2])
    return None if text.strip().lower() == "none" else _number(text)


def _number_or_name(text: str) -> float | str:
    try:
        float(text)
    except ValueError:
        return text
    return _number(text)


def _pair(form: str, convert: Callable[[str], Any]) -> Callable[[str], tuple[str, Any]]:
    def parse(text: str) -> tuple[str, Any]:
        # An id may hold "=" itself; a value never does.
        name, _, value = text.rpartition("=")
        if not name:
            raise ArgumentTypeError(f"{text!r} is not of the form {form}")
        return name, convert(value)

    return parse
