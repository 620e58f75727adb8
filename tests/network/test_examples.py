"""The shipped networks are what they say, by the account of IPOPT."""

import pytest

import gasjax
from gasjax._io.examples import EXAMPLES
from tests.reference import ipopt


def as_set(document):
    """Limits that leave only the state of the setpoints."""
    nodes = {node["id"]: node for node in document["nodes"]}

    def pin(row, quantity, unit, value):
        low, high = f"{quantity}_min{unit}", f"{quantity}_max{unit}"
        assert row.get(low, 0) <= value <= row[high]
        row[low] = row[high] = value

    for row in document["nodes"] + document["stations"]:
        for key, value in row.get("setpoint", {}).items():
            if key.endswith("_bar"):
                pin(nodes[row.get("to", row["id"])], "pressure", "_bar", value)
            else:
                pin(row, key.removesuffix("_kg_s"), "_kg_s" * (key != "ratio"), value)
    return document


@pytest.mark.parametrize("name", EXAMPLES)
def test_it_needs_compression_and_its_setpoints_are_feasible_but_wasteful(name):
    best = ipopt.best_of(gasjax.example(name).to_tables(), 1)
    held = ipopt.best_of(as_set(gasjax.example(name).to_tables()), 1)
    assert 1000 < best["fuel_kw"] < 0.97 * held["fuel_kw"]


@pytest.mark.parametrize(("name", "cycles"), [("figure-1", 0), ("tree", 0), ("ring", 2), ("regional", 2)])
def test_reduced_cycles(name, cycles):
    assert gasjax.reduce(gasjax.example(name)).reduced_cycles == cycles


def test_the_regional_network_has_plans_for_a_tenth_more_or_less():
    net = gasjax.example("regional")
    for share in (0.9, 1.1):
        assert ipopt.best_of(net.replace(injection_kg_s=share * net.injection_kg_s).to_tables(), 1)


def test_an_unknown_name():
    with pytest.raises(gasjax.InputError, match="no example 'rings', only figure-1, .*did you mean 'ring'"):
        gasjax.example("rings")
