import json

import numpy as np
import pytest

import gasjax
from gasjax._io import atomic
from tests.io.samples import CORE, EXTENDED, FILES, document, edited, quiet, refusal, with_notices

pytestmark = quiet


def test_a_stored_version_1_file_keeps_its_meaning():
    net = gasjax.load(CORE)
    assert net.node_ids == ("Quelle Süd", "007", "mill", "harbour")
    assert net.injection_kg_s.tolist() == [61.5, 0, -20.25, -41.25]
    assert net.pressure_max_bar.tolist() == [52.5, np.inf, np.inf, np.inf]
    defaults = (
        net.ratio_min,
        net.efficiency,
        net.drive_efficiency,
        net.idle_fuel_kw,
        net.station_flow_min_kg_s,
    )
    assert np.ravel(defaults).tolist() == [1, 0.8, 1, 0, 0]
    by_hand = 16 * 0.012 * 1125 * 0.9 * 8314.462618 / 17.5 * 285 / (np.pi**2 * 0.4**5) / 1e10
    assert np.asarray(net.resistance)[[0, 2]] == pytest.approx([0.35, by_hand], rel=1e-12)


@pytest.mark.parametrize("name", ["extended-v1.json", "extended-v1.xlsx", "extended-v1"])
def test_every_stored_form_gives_back_every_key(name):
    assert gasjax.load(FILES / name).to_tables() == document(EXTENDED)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_format_is_told_by_content_in_any_encoding(tmp_path, encoding):
    path = tmp_path / "network.net"
    path.write_bytes(CORE.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert gasjax.load(path) == gasjax.load(CORE)


def test_all_problems_are_listed_with_their_lines(tmp_path):
    faults = ('"to": "mill"', '"to": "mil"'), ("0.35", "-0.35"), ('"ratio_max"', '"ratio_mx"')
    message = refusal(edited(CORE, tmp_path / "bad.json", *faults))
    assert "bad.json: 3 problems" in message
    assert "line 9: pipe 'upper': 'to' names the unknown node 'mil'; did you mean 'mill'?" in message
    assert "line 9: pipe 'upper': resistance is -0.35" in message
    assert "line 13: station 'booster': unknown key 'ratio_mx'; did you mean 'ratio_max'?" in message


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "a newer gasjax may read it"),
        ('"gasjax-network"', '"other"', "\"format\" is 'other'"),
        ('{"id": "007"}', '{"id": "007",}', "line 5, column"),
        ('"resistance": 0.35', '"resistance": 0.35, "resistance": 1', "'resistance' is given twice"),
        ("0.35", "NaN", "line 9: pipe 'upper': resistance is NaN"),
        ("0.35", "9" * 5000, "too many digits"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, old, new, cause):
    assert cause in refusal(edited(CORE, tmp_path / "bad.json", (old, new)))


def test_what_is_no_network_is_refused(tmp_path):
    (tmp_path / "empty.json").touch()
    (tmp_path / "letter.txt").write_text("Dear all")
    assert "no such file" in refusal(tmp_path / "absent.json")
    assert "it is empty" in refusal(tmp_path / "empty.json")
    assert "not a network in a format" in refusal(tmp_path / "letter.txt")
    assert "give one network" in refusal(CORE, EXTENDED)
    assert "only for a GasLib network" in refusal(CORE, nomination="winter")
    assert "takes paths" in refusal(42)


def test_near_misses_get_a_hint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "did you mean example:ring" in refusal("ring")
    assert "'pipes.csv'" in with_notices(gasjax.load, tables_of(CORE, tmp_path / "net") / "nodes.csv")[1]


def tables_of(source, folder):
    gasjax.save(gasjax.load(source), folder)
    return folder


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    gasjax.save(gasjax.load(CORE), "~/net.json")
    assert gasjax.load("~/net.json") == gasjax.load(tmp_path / "net.json")


def test_a_notice_points_at_the_callers_line():
    with pytest.warns(gasjax.Notice) as caught:
        gasjax.load(FILES / "spur.m")
    assert {item.filename for item in caught} == {__file__}


def test_the_laws_given_to_load_replace_the_files():
    assert gasjax.load(CORE, compressibility="papay").compressibility == "papay"
    assert gasjax.load(EXTENDED, compressibility=0.85, friction="nikuradse") == gasjax.load(EXTENDED).replace(
        compressibility=0.85, friction="nikuradse"
    )
    assert gasjax.load("example:tree", compressibility=0.7) == gasjax.example("tree").replace(
        compressibility=0.7
    )
    assert "papay" in refusal(CORE, compressibility="ideal")


@pytest.mark.parametrize("ending", [".json", ".xlsx", ".m", ""])
def test_what_no_file_holds_is_not_saved_silently(tmp_path, ending):
    net = gasjax.load(CORE)
    with pytest.raises(gasjax.InputError, match="pipe_law"):
        gasjax.save(net.replace(pipe_law=lambda flow, c: c * flow), tmp_path / f"net{ending}")
    with pytest.raises(gasjax.InputError, match="scenario axis"):
        gasjax.save(net.replace(injection_kg_s=np.zeros((2, 4))), tmp_path / f"net{ending}")
    assert not list(tmp_path.iterdir())


def test_a_saved_file_is_strict_json(tmp_path):
    gasjax.save(gasjax.load(EXTENDED), tmp_path / "net.json")
    stored = json.loads((tmp_path / "net.json").read_bytes(), parse_constant=pytest.fail)
    assert stored == {"format": "gasjax-network", "version": 1} | document(EXTENDED)


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "net.json"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic.replacing(target) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt), atomic.new_folder(tmp_path / "tables") as folder:
        (folder / "nodes.csv").write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("net.json", "old")]
    with pytest.raises(gasjax.InputError, match="does not exist"):
        gasjax.save(gasjax.load(CORE), tmp_path / "absent" / "net.json")
