import json
import subprocess
import sys
import time
from html.parser import HTMLParser

import pytest

import gasjax
from gasjax._cli import main, progress
from gasjax._optimize.search.incumbent import Progress
from tests.report import sample

# From IPOPT on the unreduced problem.
RING_FUEL_KW = 7492.279


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs in this process, so that the tests share compiled programs."""
    monkeypatch.setenv("GASJAX_CACHE_DIR", "off")
    monkeypatch.chdir(tmp_path)
    gasjax.save(sample.network(), "line.json")

    def run(words, *more):
        status = main([*words.split(), *more])
        return status, *capsys.readouterr()

    return run


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.scripts, self.words = set(), [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.scripts += [dict(attributes).get("type")] * (tag == "script")
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words += data


def test_help_needs_no_jax():
    code = (
        "import sys; from gasjax._cli import dispatch\n"
        "statuses = {dispatch.main([*verb, '--help']) for verb in [[], *zip(dispatch.VERBS)]}\n"
        "sys.exit(statuses != {0} or 'jax' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "--time-limit" in run.stdout


def test_the_module_runs_as_a_process_and_turns_on_64_bits(tmp_path, monkeypatch):
    monkeypatch.setenv("GASJAX_CACHE_DIR", str(tmp_path))
    words = [sys.executable, "-m", "gasjax", "info", "example:ring", "--json"]
    found = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    assert (found["nodes"], found["stations"], found["supply_kg_s"], found["case"]) == (15, 5, 240, 2)


def test_simulate_prints_tables_as_plain_text(command):
    status, out, _ = command("simulate line.json")
    assert status == 0
    assert f"fuel {sample.state().fuel_kw:.2f} kW" in out
    assert all(word in out for word in ("Machines", "Control valves", "Broken limits", sample.TOWN))
    assert "\x1b" not in out


def test_setpoints_may_have_units(command):
    status, out, _ = command("simulate --json line.json --pressure well=6100kPa --discharge", "city=680 psia")
    pressures = [node["pressure_bar"] for node in json.loads(out)["nodes"].values()]
    assert status == 0 and pressures[0] == pytest.approx(61) and pytest.approx(46.88435) in pressures


def test_setpoints_override_those_of_the_file(command):
    words = "simulate --json line.json --pressure well=61 --ratio plain=1.2 --discharge city=47"
    found = json.loads(command(words, "--mode", "mapped=closed", "--ratio", "spare=1.1")[1])
    assert found["nodes"][sample.YARD]["pressure_bar"] == pytest.approx(60 * 1.2)
    assert found["nodes"][sample.TOWN]["pressure_bar"] == pytest.approx(47)
    assert list(found["machines"]) == ["piston"]


def test_a_failed_simulation_still_gives_one_document(command, tmp_path):
    status, out, err = command("simulate line.json --pressure well=20 --json --out x.xlsx --report x.html")
    assert (status, json.loads(out)["status"]) == (1, "infeasible")
    assert "'main'" in err
    assert not (tmp_path / "x.xlsx").exists()
    assert "'main'" in Page(tmp_path / "x.html").words


def test_the_report_is_self_contained_and_keeps_ids_as_text(command, tmp_path):
    assert command("simulate line.json --report state.html")[0] == 0
    page = Page(tmp_path / "state.html")
    assert [link[:18] for link in page.links] == ["data:image/svg+xml"] * 3
    assert sample.TOWN in page.words and "volume flow, m³/s" in page.words
    assert not page.tags & {"b", "link"}
    # The map's data, and our own script, which is the only one that the page's policy lets run.
    assert page.scripts == ["application/json", None]


def test_each_default_is_said_once_on_standard_error(command, tmp_path):
    document = json.loads((tmp_path / "line.json").read_text(encoding="utf-8"))
    del document["gas"]["temperature_k"]
    (tmp_path / "line.json").write_text(json.dumps(document))
    status, out, err = command("simulate line.json --json")
    assert (status, json.loads(out)["status"]) == (0, "converged")
    assert err.count("283.15") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "verbs:"),
        ("optimise line.json", "is no verb"),
        ("info missing.json", "missing.json"),
        ("info example:rung", "'ring'"),
        ("info line.json --compressibility nan", "not a finite number"),
        ("simulate line.json --pressure well", "NODE=BAR"),
        ("simulate line.json --pressure well=50kg/s", "not a known unit of pressure"),
        ("simulate line.json --ratio plain=1.2bar", "takes no unit"),
        ("simulate line.json --flow plain=3mcm/d", "a million or a thousand"),
        ("simulate line.json --pressure wel=50", "did you mean 'well'"),
        ("simulate line.json --pressure well=-1", "'well'"),
        ("simulate line.json --ratio plain=1.1 --ratio plain=1.2", "both 1.1 and 1.2"),
        ("simulate line.json --mode gate=active", "open, closed"),
        ("simulate line.json --report line.json", "is an input"),
        ("optimize line.json --out nowhere/plan.xlsx", "does not exist"),
        ("simulate line.json --json --out state.txt", "a result is saved as"),
        ("simulate line.json --save-network set.csv", "a network is saved as"),
        ("optimize line.json --time-limit 0", "above 0"),
        ("sensitivity line.json --job optimize --ratio plain=1.1", "no effect"),
        ("plot line.json --out map.bmp", ".png"),
        ("plot line.json --out map.png --kind spread", "--scenarios"),
        ("plot line.json --out map.png --kind map --machine turbo", "--kind machine"),
    ],
)
def test_bad_input_gives_status_2_and_a_message(command, words, message):
    status, out, err = command(words)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")])
def test_plot_writes_the_format_of_the_name(command, tmp_path, name, start):
    assert command("plot line.json --job simulate --route well e --out", name)[0] == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_a_map_without_a_solution_shows_the_network(command, tmp_path):
    status, out, err = command("plot line.json --pressure well=20 --json --out a.png")
    assert (status, json.loads(out)["status"]) == (1, "infeasible")
    assert "the picture network" in err and (tmp_path / "a.png").exists()


def test_a_fault_of_our_own_does_not_pass_for_no_solution(command, monkeypatch):
    monkeypatch.setattr(gasjax, "reduce", lambda net: 1 / 0)
    status, out, err = command("info line.json")
    assert (status, out) == (70, "") and "ZeroDivisionError" in err


def test_optimize_writes_its_plan_its_network_and_its_report(command, tmp_path):
    files = "--out plan.json --save-network set.json --report plan.html"
    status, out, _ = command(f"optimize example:ring --effort local --json {files}")
    plan = json.loads(out)
    assert (status, plan["violations"]) == (0, [])
    assert plan["fuel_kw"] == pytest.approx(RING_FUEL_KW, rel=1e-6)
    assert json.loads((tmp_path / "plan.json").read_text())["nodes"] == plan["nodes"]
    assert json.loads(command("simulate set.json --json")[1])["fuel_kw"] == pytest.approx(plan["fuel_kw"])
    assert "Binding limits and their prices" in Page(tmp_path / "plan.html").words


def test_no_plan_gives_status_1_with_the_diagnosis(command):
    gasjax.save(gasjax.example("ring").replace(pressure_min_bar={"capital": 71}), "tight.json")
    status, out, err = command("optimize tight.json --json --time-limit 5")
    found = json.loads(out)
    assert (status, found["fuel_kw"]) == (1, None)
    assert "capital" in json.dumps(found["diagnosis"])
    assert "capital" in err


@pytest.mark.parametrize("name", ["state.json", "state.xlsx", "state"])
def test_results_are_not_taken_for_a_network(command, name):
    assert command("simulate example:ring --out", name)[0] == 0
    status, _, err = command("info", name)
    assert status == 2 and "holds results" in err


def test_sensitivity_prices_the_binding_limits(command, tmp_path):
    found = json.loads(command("sensitivity example:ring --effort local --json --out prices.json")[1])
    assert json.loads((tmp_path / "prices.json").read_text())["limits"] == found["limits"]
    marginal = {name: row["marginal_fuel_kw_per_kg_s"] for name, row in found["nodes"].items()}
    assert marginal["capital"] > marginal["split"] > 0
    assert "capital" in json.dumps(found["limits"])
    assert "marginal_fuel_kw_per_kg_s" in command("sensitivity example:ring --effort local")[1]


def test_progress_speaks_only_when_the_search_goes_on(capsys, monkeypatch):
    with progress.reporter() as report:
        report(Progress(0.0, None, None))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "INTERVAL_S", 0.001)
    said = ""
    with progress.reporter() as report:
        report(Progress(3.0, 200.0, 150.0))
        for _ in range(3000):
            time.sleep(0.01)
            if said := capsys.readouterr().err:
                break
    assert "best plan 200.00 kW, lower bound 150.00 kW, gap 25.00%" in said
