"""The report in headless Chromium, from files alone."""

import os
import shutil

import numpy as np
import pytest

import gasjax
from tests.data import shared
from tests.report.sample import TABLES

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

HOSTILE = ("</script><script>window.ran=1</script>", '<img src=x onerror="window.ran=1">', "<!--<script>")
WELL = "well \"&amp;' </svg>"
FLAGS = ("--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update")
BOXES = """selector => [...document.querySelectorAll(selector)].map(item => {
    const box = item.getBoundingClientRect();
    return [box.left, box.top, box.right, box.bottom];
})"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip)(
            "no Chromium on PATH"
        )
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Afterwards, no page may have fetched anything, failed, or run what an id says."""
    pages, faults = [], []

    def opened(path, **options):
        page = browser.new_page(viewport={"width": 1200, "height": 1000}, **options)
        page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))
        page.on("pageerror", faults.append)
        page.on("console", lambda message: faults.append(message.text))
        page.goto(path.as_uri())
        pages.append(page)
        return page

    yield opened
    for page in pages:
        assert not any(frame.evaluate("window.ran") for frame in page.frames)
        page.close()
    assert not faults


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    """A well at 50 bar with a spur to each exit, which therefore has 40, 48 or 14 bar."""
    loads = dict(zip(HOSTILE, (30, 14, 48), strict=True))
    nodes = [{"id": WELL, "setpoint": {"pressure_bar": 50}}]
    nodes += [{"id": id_, "injection_kg_s": -load} for id_, load in loads.items()]
    pipes = [{"id": f"to {id_}", "from": WELL, "to": id_, "resistance": 1.0} for id_ in loads]
    path = tmp_path_factory.mktemp("input") / "spurs.json"
    gasjax.save(gasjax.Network.from_tables(nodes, pipes, gas=TABLES["gas"], name=HOSTILE[0]), path)
    return gasjax.simulate(gasjax.load(path))


@pytest.fixture(scope="module")
def report(state, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "state.html"
    gasjax.save(state, path)
    return path


def labels(page):
    return page.locator(".labels text").all_text_contents()


def test_ids_stay_text_and_the_page_names_its_input(visit, report):
    page = visit(report)
    assert page.title() == page.inner_text("h1") == f"State for {HOSTILE[0]}"
    assert "spurs.json" in page.inner_text("body")
    assert set(labels(page)) == {WELL, *HOSTILE}


def test_search_finds_an_element_and_hovering_describes_another(visit, report):
    page = visit(report)
    page.fill("input", "<IMG")
    assert page.locator(".find li").all_inner_texts() == [f"{HOSTILE[1]} (node)", f"to {HOSTILE[1]} (pipe)"]
    page.press("input", "Enter")
    assert HOSTILE[1] in page.inner_text(".tip") and "48.000" in page.inner_text(".tip")
    page.click("text=All")
    left, top, right, bottom = page.evaluate(BOXES, ".markers path")[-1]
    page.mouse.move((left + right) / 2, (top + bottom) / 2)
    assert WELL in page.inner_text(".tip") and "92.000" in page.inner_text(".tip")


def test_the_wheel_zooms_about_the_pointer_and_dragging_moves_the_map(visit, report):
    def centres():
        page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        return np.reshape(page.evaluate(BOXES, ".markers path"), (-1, 2, 2)).mean(axis=1)

    page = visit(report)
    before = centres()
    pointer = before[-1].round()
    page.mouse.move(*pointer)
    page.mouse.wheel(0, 250)
    page.wait_for_function("() => networkMap.zoom < 1")
    smaller = centres()
    np.testing.assert_allclose(smaller - pointer, (before - pointer) / 2, atol=1)
    page.mouse.down()
    page.mouse.move(*pointer + [30, -20])
    page.mouse.up()
    np.testing.assert_allclose(centres(), smaller + [30, -20], atol=1)


def test_a_table_sorts_by_number_both_ways(visit, report):
    table = visit(report).locator("[data-table=nodes]")
    for expected in ([-48, -30, -14, 92], [92, -14, -30, -48]):
        table.get_by_text("injection, kg/s").click()
        assert list(map(float, table.locator("td:nth-child(3)").all_inner_texts())) == expected


def test_without_scripts_and_in_print_a_picture_stands_in(visit, report):
    printed = visit(report)
    assert not printed.is_visible(".still img")
    printed.emulate_media(media="print")
    for page in (printed, visit(report, java_script_enabled=False)):
        assert page.is_visible(".still img") and not page.is_visible(".live")
        assert page.locator(".still img").bounding_box()["height"] > 200
        assert HOSTILE[2] in page.inner_text("[data-table=nodes]")


def test_a_notebook_shows_the_same_map_with_the_callers_colours(visit, state, tmp_path):
    shown = gasjax.explore(state, color={WELL: 0.125}, units="barg")
    (tmp_path / "cell.html").write_text(f'<meta charset="utf-8">{shown._repr_html_()}', encoding="utf-8")
    frame = visit(tmp_path / "cell.html").frames[1]
    frame.fill("input", "well")
    frame.press("input", "Enter")
    assert "0.125" in frame.inner_text(".tip") and "48.987" in frame.inner_text(".tip")
    frame.select_option("select", "pressure, barg")
    assert "pressure, barg" in frame.inner_text(".legend")


def test_on_gaslib_582_every_supply_is_labelled_and_no_label_covers_a_marker(visit, tmp_path):
    folder = shared("data", "gaslib", "GasLib-582")
    net = gasjax.load(folder / "GasLib-582.net", folder / "GasLib-582.scn")
    gasjax.save(gasjax.explore(net), tmp_path / "map.html")
    page = visit(tmp_path / "map.html")
    supplies = np.array(net.node_ids)[np.asarray(net.injection_kg_s) > 0]
    assert len(supplies) > 5 and set(supplies) <= set(labels(page))
    for _ in ("the whole network", "one station"):
        texts, markers = (np.array(page.evaluate(BOXES, name)) for name in (".labels text", ".markers path"))
        overlaps = (texts[:, None, :2] < markers[:, 2:]) & (texts[:, None, 2:] > markers[:, :2])
        assert not overlaps.all(axis=2).any()
        page.fill("input", "compressorStation_1")
        page.press("input", "Enter")
    assert "innode_14" in labels(page)
