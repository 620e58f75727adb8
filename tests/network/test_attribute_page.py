"""docs/attributes.md follows the schema. `python -m tests.network.test_attribute_page` rewrites it."""

from math import isinf, isnan
from pathlib import Path

from gasjax._network.schema import BY_TABLE, MODE_CODES
from gasjax._network.values import mode_names

PAGE = Path(__file__).parents[2] / "docs" / "attributes.md"
FIRST_TABLE = "## `gas`\n"


def default(item):
    if item.kind == "flag":
        return "true"
    if item.kind == "modes":
        return ", ".join(mode_names(item.table, int(item.default)))
    return "" if isnan(item.default) else "no limit" if isinf(item.default) else f"{item.default:g}"


def allowed(item):
    if item.kind == "flag":
        return "true, false"
    if item.kind == "basis":
        return "gross, net"
    if item.width:
        return f"{item.width} numbers"
    if item.kind != "number":
        return "an id" if item.kind == "configuration" else ", ".join(MODE_CODES[item.table])
    low = "" if isinf(item.lowest) else f"{'>' if item.above else '≥'} {item.lowest:g}"
    return low + ("" if isinf(item.highest) else f", ≤ {item.highest:g}")


def tables():
    sections = []
    for table, attributes in BY_TABLE.items():
        lines = ["## Top level" if table == "network" else f"## `{table}`", ""]
        lines += ["| key | attribute | unit | default | values | meaning |", "|---|---|---|---|---|---|"]
        for item in attributes:
            key = f"setpoint.{item.key}" if item.setpoint else item.key
            cells = f"`{key}`", f"`{item.name}`", item.unit, default(item), allowed(item), item.meaning
            lines.append("| " + " | ".join(cells) + " |")
        sections.append("\n".join(lines) + "\n")
    return "\n".join(sections)


def current_page():
    return PAGE.read_text(encoding="utf-8").partition(FIRST_TABLE)[0] + tables()


def test_the_page_lists_every_attribute_as_the_schema_has_it():
    assert PAGE.read_text(encoding="utf-8") == current_page(), __doc__


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
