"""The manual's code runs, and its links and commands exist."""

import inspect
import re
import shlex
from importlib import import_module
from pathlib import Path

import matplotlib
import openpyxl
import pytest
from matplotlib import pyplot

import gasjax
from gasjax._cli import dispatch

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WALK = ROOT / "docs" / "start.md"
_BLOCK = re.compile(r"^```([^\n]*)\n(.*?)^```", re.MULTILINE | re.DOTALL)

matplotlib.use("agg")


def blocks(page, language):
    """Each padded with empty lines, so that a traceback gives the line on the page."""
    text = page.read_text(encoding="utf-8")
    found = [match for match in _BLOCK.finditer(text) if match[1].strip() == language]
    return ["\n" * text.count("\n", 0, match.start(2)) + match[2] for match in found]


def type_the_walks_workbook():
    book = openpyxl.Workbook(write_only=True)
    for name, table in re.findall(r"^\*\*(\w+)\*\*\n\n((?:\|.*\n)+)", WALK.read_text("utf-8"), re.MULTILINE):
        sheet = book.create_sheet(name)
        for line in table.splitlines():
            if not line.startswith("|-"):
                sheet.append([cell.strip() or None for cell in line.split("|")[1:-1]])
    book.save("system.xlsx")


def test_the_walk_leads_from_a_workbook_to_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    type_the_walks_workbook()
    (command,) = blocks(WALK, "sh")
    assert dispatch.main(shlex.split(command)[1:]) == 0
    assert re.search(r"Ridge +Suction +Discharge +active", capsys.readouterr().out)
    report = Path("plan.html").read_text("utf-8")
    assert "Ridge" in report and "psig" in report


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    type_the_walks_workbook()
    namespace = {"__name__": "manual"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    pyplot.close("all")


def test_commands_parse():
    shell = [block for page in PAGES for language in ("sh", "bash", "") for block in blocks(page, language)]
    lines = re.findall(
        r"^(?:\.venv/bin/)?gasjax ([a-z][^|>\n]*)", "".join(shell).replace("\\\n", " "), re.MULTILINE
    )
    assert lines
    for line in lines:
        assert dispatch._parse(shlex.split(line, comments=True)).input, line


def test_the_experiments_that_the_manual_names_import():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = set(re.findall(r"python -m (experiments\.\w+)", text))
    assert len(names) > 5
    for name in names - {"experiments.bench"} | {"experiments.bench.__main__"}:
        assert callable(import_module(name).main), name


def test_links_lead_somewhere():
    targets = [
        (page, target)
        for page in PAGES
        for target in re.findall(
            r"\]\((?!https?:)([^)#\s]+)", _BLOCK.sub("", page.read_text(encoding="utf-8"))
        )
    ]
    assert [(page.name, target) for page, target in targets if not (page.parent / target).exists()] == []
    listed = {target for page, target in targets if page == PAGES[0]}
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= listed


def test_links_to_sections_find_their_headings():
    links = [
        (page.parent / name if name else page, section)
        for page in PAGES
        for name, section in re.findall(r"\]\(([\w./-]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
    ]
    assert links
    for page, section in links:
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        assert section in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], page


def test_the_format_pages_samples_load(tmp_path):
    page = ROOT / "docs" / "formats.md"
    for language in ("json", "csv"):
        (tmp_path / language).write_text(blocks(page, language)[0], encoding="utf-8")
    assert gasjax.load(tmp_path / "json").node_ids == ("field", "outlet", "city")
    changes = gasjax.load_scenarios(gasjax.example("ring"), tmp_path / "csv")
    assert changes["temperature_k"] == pytest.approx([285.15, 277.15])


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*gasjax.__all__, *(name for name in dir(gasjax.Plan) if not name.startswith(("_", "tree_")))]
    names += [name for name in dir(gasjax.Reduction) if not name.startswith("_")]
    names += [name for name in inspect.signature(gasjax.optimize).parameters if name != "changes"]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []
