"""Results of networks that were edited, or of which a part is cut off."""

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import gasjax
from tests.report.sample import TOWN, network, state
from tests.report.test_plots import lettering

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

SPUR = {"id": "spur", "from": "b", "to": "farm", "length_km": 5, "diameter_mm": 200, "roughness_mm": 0.02}


def read_everything(result):
    result = result.with_units("us")
    return (
        result.tables,
        result.to_dict(),
        repr(result),
        result.binding_limits,
        repr(gasjax.compare(state(), result)),
    )


def test_the_tables_of_a_new_topology_compile_nothing():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    read_everything(state())
    edited = gasjax.simulate(network().add(nodes=[{"id": "farm", "injection_kg_s": -1}], pipes=[SPUR]))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        tables, *_ = read_everything(edited)
        compiled = [event for event in events if "compile" in event]
        jax.jit(lambda x: x + 1)(1.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert tables["pipes"].loc["spur", "line_pack_mmscf"] > 0 and len(tables["machines"]) == 1
    assert not compiled and events


def test_a_dropped_island_shows_in_the_text_the_map_and_the_report(tmp_path):
    net = network().add(nodes=[{"id": "farm", "injection_kg_s": -1}], pipes=[SPUR])
    result = gasjax.simulate(net, pipe_in_service={"spur": False}, islands="drop").with_units("us")
    assert np.isnan(result.nodes.loc["farm", "pressure_psig"]) and result.summary["tightest_node"][0] == TOWN
    assert "1 node cut off" in repr(result) and "nan" not in repr(result)
    (lost,) = (limit for limit in result.violations if limit.id == "farm")
    assert "MMSCFD" in str(lost) and "kg/s" not in str(lost)
    assert all(word in lettering(gasjax.plot(result)) for word in ("cut off", "out of service", "farm"))
    pyplot.close("all")
    gasjax.save(result, tmp_path / "state.html")
    assert "<td" in (page := (tmp_path / "state.html").read_text(encoding="utf-8")) and ">nan<" not in page
