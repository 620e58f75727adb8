from pathlib import Path

import numpy as np
import pytest

import gasjax
from gasjax._io.pandapipes.fluid import stored_value
from tests.data import shared
from tests.io.samples import pandapipes_text, quiet, refusal, with_notices

pytestmark = [quiet, pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")]

GAS_CASES = "networks/network_files/stanet_test_networks/gas_cases"


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapipes")


def saved(tmp_path, **tables):
    (tmp_path / "net.json").write_text(pandapipes_text(**tables))
    return tmp_path / "net.json"


def share_of_range(pp, theirs, ours):
    """The greatest difference in pressure, over the range of pressures."""
    pp.pipeflow(theirs, use_numba=False, max_iter_hyd=100)
    expected = theirs.res_junction.p_bar + 1.01325 * (1 - 0.0065 * theirs.junction.height_m / 288.15) ** 5.255
    found = gasjax.simulate(ours).nodes.pressure_bar[list(map(str, expected.index))]
    return np.abs(found.to_numpy() - expected.to_numpy()).max() / np.ptp(expected.to_numpy())


def test_a_file_is_read_as_data(tmp_path):
    net = gasjax.load(saved(tmp_path))
    assert net.node_ids == ("3", "8") and net.injection_kg_s.tolist() == [-1.5, 1.5]
    assert net.setpoint_pressure_bar[1] == pytest.approx(16 + 0.9546, abs=1e-4)
    assert net.normal_density_kg_m3 == pytest.approx(0.8) and net.molar_mass_kg_kmol == pytest.approx(
        0.8 * 22.41397
    )
    assert (net.friction, net.diameter_mm[0]) == ("nikuradse_laminar", 200)
    assert net.compressibility_slope_per_bar == pytest.approx(-0.002)


def test_what_is_out_of_service_is_left_out_and_named(tmp_path):
    sink = {"junction": 3, "mdot_kg_per_s": 2.0, "scaling": 1.0, "in_service": True}
    sinks = {0: sink, 1: sink | {"in_service": False}, 2: sink | {"mdot_kg_per_s": None}}
    net, notices = with_notices(gasjax.load, saved(tmp_path, sink=sinks))
    assert net.injection_kg_s.tolist() == [-2, 2] and "'sink 1'" in notices


def test_what_cannot_be_modelled_is_refused_by_name(tmp_path):
    ends = {"from_junction": 3, "to_junction": 8, "in_service": True}
    remote = ends | {"controlled_junction": 3, "controlled_p_bar": 4.0}
    message = refusal(
        saved(tmp_path, pump={4: ends | {"name": "P"}}, turbine={0: ends}, press_control={1: remote})
    )
    assert all(name in message for name in ("3 problems", "pump 4 ('P')", "turbine 0", "press_control 1"))


@pytest.mark.parametrize(
    "name",
    [
        f"{GAS_CASES}/one_pipe/pipe_1_N.json",
        f"{GAS_CASES}/meshed_networks/two_valves_N.json",
        "networks/network_files/gas_net_schutterwald_1bar.json",
    ],
)
def test_shipped_networks_agree_with_pandapipes(pp, name):
    path = Path(pp.__file__).parent / name
    theirs, ours = pp.from_json(str(path)), gasjax.load(path)
    assert gasjax.load(theirs) == ours
    assert share_of_range(pp, theirs, ours) < 0.001


def test_a_live_net_with_every_element_agrees_with_pandapipes(pp):
    net = pp.create_empty_network(fluid="lgas")
    heights = [0, 40, 40, 90, 90, 10, 10, 60, 60]
    j = [pp.create_junction(net, 20, 288, height_m=height, index=3 * i) for i, height in enumerate(heights)]
    for tail, head, drag in ((0, 1, 0), (2, 3, 300), (2, 3, 0), (4, 5, 0), (6, 5, 0), (3, 7, 0), (3, 7, 0)):
        pp.create_pipe_from_parameters(
            net, j[tail], j[head], 6.0, 200.0, k_mm=0.1, loss_coefficient=drag, sections=2
        )
    pp.create_compressor(net, j[1], j[2], 1.3)
    pp.create_pressure_control(net, j[3], j[4], j[4], 12.0)
    pp.create_flow_control(net, j[0], j[6], 0.4)
    pp.create_valve(net, j[7], j[8], "ju", 80.0, loss_coefficient=20)
    pp.create_valve(net, j[7], 6, "pi", 80.0, opened=False)
    pp.create_ext_grid(net, j[0], 20, 288)
    pp.create_sink(net, j[5], 1.0, scaling=1.5)
    pp.create_mass_storage(net, j[8], 1.2)
    pp.create_source(net, j[3], 0.2)
    assert share_of_range(pp, net, gasjax.load(net)) < 0.002


def test_files_of_older_releases_load_or_name_what_stands_in_the_way(pp):
    paths = sorted((Path(pp.__file__).parent / "test/api/old_versions").glob("*.json"))
    gas = [gasjax.load(path) for path in paths if "gas" in path.name]
    assert len(gas) > 10 and all(np.array_equal(net.resistance, gas[-1].resistance) for net in gas)
    assert all(net._topology == gas[-1]._topology for net in gas)
    assert all("the fluid is water" in refusal(path) for path in paths if "gas" not in path.name)


def chain(pp, heights=(0, 0, 0, 0)):
    """A grid at junction 0, and pipes from 1 to a sink at the last. The link from 0 to 1 is left open."""
    net = pp.create_empty_network(fluid="hgas")
    for height in heights:
        pp.create_junction(net, 30, 283.15, height_m=height)
    for tail in range(1, len(heights) - 1):
        pp.create_pipe_from_parameters(net, tail, tail + 1, 3.0, 150.0, k_mm=0.05)
    pp.create_ext_grid(net, 0, 30, 283.15)
    pp.create_sink(net, len(heights) - 1, 1.5)
    return net


def test_every_link_feels_height_and_each_section_its_loss(pp):
    net = chain(pp, (0, 100, 200, 150, 150))
    net.pipe = net.pipe.iloc[:0]
    pp.create_valve(net, 0, 1, "ju", 100.0)
    pp.create_valve(net, 1, 2, "ju", 100.0, loss_coefficient=30)
    pp.create_compressor(net, 2, 3, 1.02)
    pp.create_pipe_from_parameters(net, 3, 4, 1, 100.0, loss_coefficient=8, sections=5)
    net.junction.loc[4, "in_service"] = False  # pandapipes overrules this, since its pipe is in service
    assert share_of_range(pp, net, gasjax.load(net)) < 0.002


def test_a_file_with_sections_agrees_with_pandapipes(pp):
    path = shared("faults", "pandapipes", "sections.json")
    assert share_of_range(pp, pp.from_json(str(path)), gasjax.load(path)) < 0.002


def test_a_live_net_keeps_the_friction_of_its_last_run(pp):
    net = chain(pp)
    pp.create_valve(net, 0, 1, "ju", 100.0)
    pp.pipeflow(net, friction_model="colebrook", use_numba=False)
    ours, notices = with_notices(gasjax.load, net)
    assert ours.friction == "colebrook" and "last pipeflow" in notices
    pp.set_user_pf_options(net, mode="sequential")
    del net["_options"]
    assert "heat transfer" in with_notices(gasjax.load, net)[1]


@pytest.mark.parametrize(
    "coefficients", [[2e-5], [3e-8, 2e-6], [1e-22, 0, -2e-17, 3e-15, -1e-13, 2e-11, 0, 1e-5]]
)
def test_a_polynomial_is_read_as_numpy_prints_it(coefficients):
    stored = {"prop_getter": str(np.poly1d(coefficients))}
    assert stored_value(stored, None, 283.0) == pytest.approx(np.polyval(coefficients, 283.0), rel=1e-12)


def test_a_property_may_depend_on_pressure_and_temperature(pp):
    class Compressibility(pp.properties.fluids.FluidProperty):
        allow_2d = True

        def get_at_value(self, bar, kelvin):
            return 1 - 0.6 * bar / kelvin

    net = chain(pp)
    net.fluid.add_property("compressibility", Compressibility(), warn_on_duplicates=False)
    assert gasjax.load(net).compressibility_slope_per_bar == pytest.approx(-0.6 / 283.15)


def test_controls_outages_and_loops_are_read(pp):
    net = chain(pp, (0, 0, 0, 500))
    pp.create_pressure_control(net, 0, 1, 3, 12.0)
    pp.create_flow_control(net, 1, 2, -0.2)
    pp.create_pipe_from_parameters(net, 2, 2, 1.0, 100.0)
    net.pipe.loc[1, "in_service"] = False
    ours, notices = with_notices(gasjax.load, net)
    remote, backward = ours.to_tables()["control_valves"]
    assert remote["setpoint"] == {"discharge_bar": pytest.approx(12.9546, abs=1e-4), "node": "3"}
    assert (backward["from"], backward["setpoint"]) == ("2", {"flow_kg_s": 0.2})
    assert ours.pipe_in_service.tolist() == [1, 0] and "end where they start: 'pipe 2'" in notices
    assert ours.islands == "drop" and "no external grid reaches junction '3'" in notices
    ours, notices = with_notices(gasjax.load, net, islands="fail")
    assert ours.islands == "fail" and "no external grid" not in notices


def test_several_grids_are_free_supplies_with_no_split(tmp_path):
    grid = {"p_bar": 16.0, "t_k": 283.15, "type": "pt", "in_service": True}
    net = gasjax.load(saved(tmp_path, ext_grid={0: grid | {"junction": 3}, 1: grid | {"junction": 8}}))
    assert net.injection_kg_s.tolist() == [-1.5, 0]
    assert (net.injection_min_kg_s == -np.inf).all() and (net.injection_max_kg_s == np.inf).all()


def test_a_junction_is_left_out_once_its_arcs_are_out_of_service_too(pp):
    net = chain(pp)
    net.junction.loc[3, "in_service"] = net.pipe.loc[1, "in_service"] = False
    ours, notices = with_notices(gasjax.load, net)
    assert ours.node_ids == ("0", "1", "2") and "'junction 3', 'pipe 1', 'sink 0'" in notices


def test_the_report_is_drawn_although_pandapipes_changes_matplotlib(pp, tmp_path):
    gasjax.save(gasjax.simulate(gasjax.example("ring")), tmp_path / "state.html")
    assert "image/svg+xml" in (tmp_path / "state.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "junction", "bar"),
    [("friction-object", "2", 1.049620), ("solve-me-first", "2", 1.055110), ("valve-pipe", "3", 1.83623)],
)
def test_files_of_release_0_18(name, junction, bar):
    state = gasjax.simulate(gasjax.load(shared("faults", "peers", f"{name}.json")))
    assert state.nodes.pressure_bar[junction] == pytest.approx(bar, abs=5e-5)


@pytest.mark.parametrize(
    ("word", "kind", "law"),
    [
        ("nikuradse", "Nikuradse", "nikuradse_laminar"),
        ("colebrook", "Colebrook", "colebrook"),
        ("swamee-jain", "SwameeJain", "swamee_jain"),
    ],
)
def test_each_friction_model_is_read_solved_or_saved(pp, tmp_path, word, kind, law):
    net = chain(pp)
    pp.create_valve(net, 0, 1, "ju", 100.0)
    # Releases before 0.18 have no objects for their models.
    pp.set_user_pf_options(net, friction_model=getattr(pp, kind)() if hasattr(pp, kind) else word)
    assert share_of_range(pp, net, gasjax.load(net)) < 0.002
    pp.to_json(net, str(tmp_path / "net.json"))
    for source in (net, tmp_path / "net.json"):
        ours, notices = with_notices(gasjax.load, source)
        assert ours.friction == law and "last pipeflow" not in notices


def test_a_friction_model_of_the_users_own_needs_a_law_in_its_place(pp):
    class Colebrook:
        pass

    net = chain(pp)
    pp.set_user_pf_options(net, friction_model=Colebrook())
    assert "friction=" in refusal(net)
    assert gasjax.load(net, friction="colebrook").friction == "colebrook"


@pytest.mark.parametrize(("opened", "in_service"), [(True, True), (False, True), (True, False)])
def test_a_valve_pipe_agrees_with_pandapipes(pp, opened, in_service):
    from pandapipes.converter.stanet.valve_pipe_component import create_valve_pipe_from_parameters

    net = chain(pp)
    pp.create_valve(net, 0, 1, "ju", 100.0)
    create_valve_pipe_from_parameters(
        net, 1, 3, 2.0, 100.0, k_mm=0.1, opened=opened, in_service=in_service, loss_coefficient=20
    )
    ours, notices = with_notices(gasjax.load, net)
    assert share_of_range(pp, net, ours) < 0.002
    assert ("out of service, but opened" in notices) == (not in_service)


def test_the_loss_of_an_idle_pressure_control_agrees_with_pandapipes(pp):
    net = chain(pp)
    pp.create_pressure_control(net, 0, 1, 1, 12.0, control_active=False, loss_coefficient=30)
    assert share_of_range(pp, net, gasjax.load(net)) < 0.002
