"""What GasLib's schemas allow beyond the public networks is honoured, or named."""

import pickle
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._cli import main
from gasjax._physics.machine import biquadratic, quadratic
from tests.data import shared
from tests.io.samples import GASLIB, edited, gaslib_with, quiet, refusal, with_notices

pytestmark = quiet

NORTH_FLOW = '<flow value="270" bound="both"/>'
TOWN_FLOW = '<flow value="360" bound="both" unit="1000m_cube_per_hour"/>'
SOUTH_UPPER = '<flow value="25" bound="upper" unit="m_cube_per_s"/>'
NORTH_HEIGHT = '<height value="10"/>'
AMBIENT = '<ambientTemperature value="-5" unit="Celsius"/>'
END = "</scenario>"


def loaded(folder, options=None, **edits):
    """tiny with edits by file ending, and its notices."""
    shutil.copytree(GASLIB, folder, dirs_exist_ok=True)
    for ending, pairs in edits.items():
        (path,) = (path for path in folder.iterdir() if ending in path.name.split("."))
        edited(path, path, *pairs)
    return with_notices(gasjax.load, folder, **(options or {}))


def volumes(net, name="injection_kg_s"):
    """At north, south and the town, in m³/s."""
    return (np.asarray(getattr(net, name)) / net.normal_density_kg_m3)[np.array([0, 1, -1])]


def limits(low, high):
    return f'<flowMin value="{low}" unit="m_cube_per_s"/><flowMax value="{high}" unit="m_cube_per_s"/>'


@pytest.mark.parametrize("ending", ["net", "scn", "cs", "cdf"])
def test_anything_unknown_is_named_and_withholds_a_proof(tmp_path, ending):
    inside = {"net": "<height", "scn": "<pressure", "cs": "<speedMax", "cdf": "<decision "}[ending]
    net, notices = loaded(tmp_path, **{ending: [(inside, f'<boost value="1"/>{inside} turbo="yes" ')]})
    assert "'boost'" in notices and "'turbo'" in notices
    assert pickle.loads(pickle.dumps(net))._topology.caveats == net._topology.caveats != ()


def test_what_only_restricts_is_named_but_leaves_a_proof_standing(tmp_path):
    assert "left out" not in loaded(tmp_path)[1]
    net, notices = loaded(tmp_path, net=[("<length", '<operatingVolumeFlowMax value="3"/><length')])
    assert "'operatingVolumeFlowMax'" in notices and not net._topology.caveats


@pytest.mark.parametrize("name", ["11", "24", "40", "135"])
def test_ordinary_networks_get_few_notices_and_no_caveat(name):
    net, notices = with_notices(gasjax.load, shared("data", "gaslib", f"GasLib-{name}"))
    assert len(notices.splitlines()) <= 3 and "heatTransferCoefficient" in notices
    assert not net._topology.caveats


def test_speed_limits_infinities_and_rare_connections(tmp_path):
    geometry = '<length value="9"/><diameter value="1"/><roughness value="1e-5"/><speedLimit value="8"/>'
    more = f'<splitPipe id="q" from="north" to="hub">{geometry}<partialPipe/></splitPipe>'
    more += (
        '<anyPressureArc id="any" from="hub" to="low"/></f:connections><networkPipeSpeedLimit value="12"/>'
    )
    net, notices = loaded(
        tmp_path, net=[("</f:connections>", more), ('"200" unit="m_cube', '"INF" unit="m_cube')]
    )
    assert net.pipe_velocity_max_m_s.tolist() == [12, 8] and net.pipe_flow_max_kg_s[0] == np.inf
    assert (
        net.control_valve_ids == ("cv", "any") and "anyPressureArc" in notices and "'partialPipe'" in notices
    )


def test_valid_oddities_are_not_refused(tmp_path):
    edits = [
        ('<flowMax value="720"/>', '<flowMax value="-36"/><dragFactorIn value="0"/><diameterIn value="0"/>')
    ]
    edits += [("<shortPipe", '<shortPipe id="loop" from="hub" to="hub"/><shortPipe')]
    net, notices = loaded(tmp_path, net=edits, scn=[("Köln", "Ko\u0308ln")])
    assert net.to_tables()["stations"][0]["modes"] == ["bypass", "closed"]
    assert net.short_pipe_ids == ("s",) and "'loop' ends where it starts" in notices


def test_pressures_of_innodes_pipes_and_control_valves(tmp_path):
    more = '<innode id="south"><pressure bound="upper" value="95" unit="bar"/></innode>'
    more += '<pipe id="p"><contractPressureMax value="60"/><physicalPressureMax value="70"/></pipe>'
    more += '<controlValve id="cv"><pressureSet value="33" unit="bar"/></controlValve>'
    net, notices = loaded(tmp_path, scn=[(END, more + END)])
    assert (net.pressure_min_bar[1], net.pressure_max_bar[1]) == (30, 95)
    assert net.pipe_pressure_max_bar[0] == 61.01325
    assert net.control_valve_setpoint_discharge_bar[0] == 33 and "hold=" in notices
    assert "no such pipe" in refusal(gaslib_with(tmp_path, "tiny.scn", (END, '<pipe id="x"/>' + END)))


def test_a_power_is_a_volume_of_the_gas_at_its_node(tmp_path):
    edits = [(NORTH_FLOW, '<power value="3e6" bound="both"/>')]
    edits += [(TOWN_FLOW, '<power value="3900" bound="both" unit="MW"/>')]
    assert volumes(loaded(tmp_path, scn=edits)[0]) == pytest.approx([3000 / 40, 25, -100])
    net, _ = loaded(tmp_path, {"mixing": True}, scn=edits)
    assert (net.injection_mw[-1], net.injection_kg_s[-1]) == (-3900, 0)


def test_a_nomination_may_change_an_entrys_gas(tmp_path):
    net, _ = loaded(tmp_path, scn=[(NORTH_FLOW, NORTH_FLOW + '<molarMass value="20"/>')])
    assert net.molar_mass_kg_kmol == pytest.approx(0.75 * 20 + 0.25 * 16)


def test_mixing_keeps_the_gases_apart_and_the_masses_in_balance():
    net = gasjax.load(GASLIB, mixing=True)
    assert (
        net.gas_molar_mass_kg_kmol[:2].tolist() == [18, 16] and np.isnan(net.gas_molar_mass_kg_kmol[2:]).all()
    )
    assert net.gas_calorific_value_mj_kg[:2].tolist() == [40 / 0.8, 36 / 0.72]
    assert net.injection_kg_s[:2] == pytest.approx(np.array([75 * 0.8, 25 * 0.72]))
    assert net.injection_kg_s.sum() == pytest.approx(0, abs=1e-12)
    one_gas = shared("data", "gaslib", "GasLib-40")
    assert gasjax.load(one_gas, mixing=True) == gasjax.load(one_gas)


def test_the_command_passes_on_mixing_and_islands(tmp_path):
    assert main(["convert", str(GASLIB), str(tmp_path / "net.json"), "--mixing", "--islands", "drop"]) == 0
    assert gasjax.load(tmp_path / "net.json") == gasjax.load(GASLIB, mixing=True).replace(islands="drop")
    assert "islands" in refusal(GASLIB, islands="keep") and "mixing must" in refusal(GASLIB, mixing="no")


@pytest.mark.parametrize(("flag", "north"), [("", 75), ('defaultPowerAndFlowZero="1"', 0)])
def test_a_node_without_a_flow_has_the_bounds_of_the_network(tmp_path, flag, north):
    net, _ = loaded(
        tmp_path,
        net=[(NORTH_HEIGHT, NORTH_HEIGHT + limits(10, 90))],
        scn=[(NORTH_FLOW, ""), ('id="winter"', flag)],
    )
    assert volumes(net) == pytest.approx([north, 25, -100])
    expected = [10, 90] if north else [np.nan] * 2
    found = [volumes(net, f"injection_{side}_kg_s")[0] for side in ("min", "max")]
    assert found == pytest.approx(expected, nan_ok=True) and bool(net._topology.caveats) == bool(north)


@given(st.lists(st.integers(0, 200), min_size=6, max_size=6))
def test_flows_lie_in_their_ranges_and_balance_if_they_can(tmp_path_factory, ends):
    north, cap, town = (sorted(ends[i : i + 2]) for i in (0, 2, 4))
    cap = [min(cap[0], north[1]), max(cap[1], north[0])]

    def between(low, high):
        sides = ("lower", low), ("upper", high)
        return "".join(f'<flow bound="{side}" value="{value}" unit="m_cube_per_s"/>' for side, value in sides)

    net, _ = loaded(
        tmp_path_factory.mktemp("ranges"),
        net=[(NORTH_HEIGHT, NORTH_HEIGHT + limits(*cap))],
        scn=[(NORTH_FLOW, between(*north)), (TOWN_FLOW, between(*town))],
    )
    low, high = max(north[0], cap[0]), min(north[1], cap[1])
    flow = volumes(net)
    for side, expected in (("min", [low, 25, -town[1]]), ("max", [high, 25, -town[0]])):
        found = volumes(net, f"injection_{side}_kg_s")
        assert np.where(np.isnan(found), flow, found) == pytest.approx(expected)
    assert low - 1e-9 <= flow[0] <= high + 1e-9 and town[0] - 1e-9 <= -flow[2] <= town[1] + 1e-9
    assert flow.sum() == pytest.approx(np.clip(0, low + 25 - town[1], high + 25 - town[0]), abs=1e-9)


def test_a_fixed_flow_beyond_the_networks_limit_is_kept_and_named(tmp_path):
    net, notices = loaded(tmp_path, net=[(NORTH_HEIGHT, NORTH_HEIGHT + limits(0, 72))])
    assert volumes(net)[0] == pytest.approx(75) and "flowMax by up to 4%" in notices
    assert "no unit at 'north'" in notices


TURBINE = "".join(f'<power_fun_coeff_{i} value="{10 / i}"/>' for i in range(4, 10)) + "</gasDrivenMotor>"
STATION_AT_30 = (
    '<compressorStation id="cs"><ambientTemperature value="30" unit="Celsius"/></compressorStation>'
)


@pytest.mark.parametrize("common", [AMBIENT, ""])
def test_a_stations_drives_stand_in_its_own_ambient_temperature(tmp_path, common):
    turbine = [("</gasDrivenMotor>", TURBINE)]
    plain = np.asarray(loaded(tmp_path, cs=turbine)[0].drive_power_coefficients[0])
    net, notices = loaded(tmp_path, cs=turbine, scn=[(END, STATION_AT_30 + END), (AMBIENT, common)])
    found = biquadratic(np.asarray(net.drive_power_coefficients[0]), net.ambient_temperature_k - 273.15, 200)
    assert found == pytest.approx(biquadratic(plain, 30.0, 200)) and "15 °C" not in notices


@pytest.mark.parametrize("curve", [(-200, 0.3, 0), (-200, 0.3, -1e-6), (0, 0.3, 1e-6)])
def test_a_steam_turbine_may_give_power_from_fuel(tmp_path, curve):
    terms = "".join(f'<energy_rate_fun_coeff_{i} value="{value}"/>' for i, value in enumerate(curve, 1))
    terms += '<powerMin value="500"/><powerMax value="9" unit="MW"/>'
    steam = f'<steamTurbine id="steam" explicit="false">{terms}</steamTurbine></drives>'
    net, notices = loaded(tmp_path, cs=[("</drives>", steam)])
    power = np.linspace(900, 9000, 10)
    fuel = quadratic(np.asarray(net.drive_fuel_coefficients[2]), power)
    assert quadratic(np.array(curve), fuel) == pytest.approx(power, rel=3e-3 if curve[2] else 1e-12)
    assert ("parabola" in notices) == bool(curve[2]) and "'powerMin'" in notices


def test_a_shared_drive_burns_its_idle_fuel_once(tmp_path):
    net, _ = loaded(tmp_path, cs=[('drive="motor"', 'drive="engine"')])
    fuel = quadratic(np.asarray(net.drive_fuel_coefficients[0]), np.array([300.0, 500.0]))
    assert fuel.sum() == pytest.approx(2000 + 2.4 * 800)


WITHOUT_CONFIGURATIONS = [("<configurations>", "<!--"), ("</configurations>", "-->")]


def test_machines_without_configurations_run_alone_or_in_parallel(tmp_path):
    net, notices = loaded(tmp_path, cs=WITHOUT_CONFIGURATIONS)
    stages = [item["stages"] for item in net.to_tables()["stations"][0]["configurations"]]
    assert stages == [[["first"]], [["second"]], [["first", "second"]]]
    assert "not in series" in notices and net._topology.caveats


def test_decisions_name_directions_and_configurations(tmp_path):
    words = [
        ('flowDirection="0"', 'flowDirection="forward"'),
        ('flowDirection="1"', 'flowDirection="backward"'),
    ]
    assert loaded(tmp_path, cdf=words)[0] == gasjax.load(GASLIB)
    net, _ = loaded(tmp_path, cs=WITHOUT_CONFIGURATIONS, cdf=[('flowDirection="0"', 'config="second"')])
    assert [item.id for item in net._topology.configurations[0]] == ["second"]
    assert "config is 'x'" in refusal(
        gaslib_with(tmp_path, "tiny.cdf.xml", ('flowDirection="0"', 'config="x"'))
    )


def window(**ends):
    def bound(value):
        is_day = isinstance(value, str)
        return (
            f'<date day="{value}"/>' if is_day else f'<referenceTemperature value="{value}" unit="Celsius"/>'
        )

    return (
        "<validity>"
        + "".join(f"<{tag}>{bound(value)}</{tag}>" for tag, value in ends.items())
        + "</validity>"
    )


COLD_DAYS = '<temperatureMin value="-4" unit="Celsius"/><temperatureMax value="2" unit="Celsius"/>'


@pytest.mark.parametrize(
    ("windows", "scenario", "holds"),
    [
        (window(max=-5), "", True),
        (window(maxEx=-5), "", False),
        (window(minEx=-5) + window(min=-9, max=0), "", True),
        (window(max=0), COLD_DAYS, None),
        (window(min=3), COLD_DAYS, False),
        (window(min="2020-01-01"), "", None),
        (window(min="2020-01-01"), '<contractDate value="2020-01-01"/>', True),
        (window(minEx="2020-01-01"), '<dataDate value="2020-01-01"/>', False),
    ],
)
def test_a_group_of_decisions_holds_only_within_its_validity(tmp_path, windows, scenario, holds):
    net, notices = loaded(tmp_path, cdf=[("<decision ", windows + "<decision ")], scn=[(END, scenario + END)])
    assert bool(net._topology.decisions) == (holds is not False)
    assert ("validity" in notices) == bool(net._topology.caveats) == (holds is None)


@pytest.mark.parametrize("mixing", [False, True])
def test_a_scenario_carries_all_that_loading_its_nomination_would(tmp_path, mixing):
    turbine = [("</gasDrivenMotor>", TURBINE)]
    more = '<pipe id="p"><physicalPressureMax value="70"/></pipe>' + STATION_AT_30
    more += '<controlValve id="cv"><pressureSet value="33"/></controlValve>'
    more += '<innode id="south"><pressure bound="upper" value="95"/></innode>'
    edits = [(END, more + END), (SOUTH_UPPER, '<gasTemperature value="290"/><molarMass value="17"/>')]
    edits += [(TOWN_FLOW, '<power value="4500" bound="both" unit="MW"/>')]
    folders = tmp_path / "plain", tmp_path / "rich"
    nets = [
        loaded(folder, {"mixing": mixing}, cs=turbine, scn=changes)[0]
        for folder, changes in zip(folders, ([], edits), strict=True)
    ]
    for net in nets:
        changes = gasjax.load_scenarios(net, [folder / "tiny.scn" for folder in folders])
        for index, expected in enumerate(nets):
            found = net.replace(**{name: values[index] for name, values in changes.items()})
            for name, values in expected._numbers.items():
                np.testing.assert_allclose(found._numbers[name], values, rtol=1e-9, err_msg=name)


def test_a_scenario_under_other_decisions_fails_alone(tmp_path):
    net, _ = loaded(tmp_path / "net", cdf=[("<decision ", window(max=0) + "<decision ")])
    warm = edited(GASLIB / "tiny.scn", tmp_path / "warm.scn", ('"-5"', '"20"'))
    _, notices = with_notices(gasjax.load_scenarios, net, [GASLIB / "tiny.scn", warm])
    assert "1 of 2 scenarios" in notices and "validity of the decisions 'yard'" in notices
    assert notices.count("has no unit") == 1
