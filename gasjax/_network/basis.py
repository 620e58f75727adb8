"""`calorific_basis`: whether a network's calorific values and energies are gross or net."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gasjax._errors import InputError, name_some, notify
from gasjax._network import units
from gasjax._network.components import CARRIERS, COMPONENTS
from gasjax._network.schema import BASIS_CODES, NODE_GAS
from gasjax._network.topology import Topology
from gasjax._network.values import is_traced, shown
from gasjax._physics.calorific import GROSS, NET_BY_DEFAULT, gross_of_net, net_of_gross
from gasjax._physics.pipe import given_or
from gasjax._physics.types import array_module

KEY = "calorific_basis"
HEAT = "calorific_value_mj_kg"

_NETWORK_GAS = ("molar_mass_kg_kmol", HEAT, "hydrogen_mole_fraction")
# Numbers that agree so closely are no coincidence: they are those of a named gas.
_SAME = 1e-10


class DefaultNet(str):
    """The word "net" for a value that is net although its user has named no basis. It gives way to one.

    The value of a named gas needs no such mark, because its numbers tell which gas it is.
    """


def code_of(word: Any) -> int:
    if not isinstance(word, str) or word.lower() not in BASIS_CODES:
        raise InputError(f"gas: {KEY} is {shown(word)}, but must be gross or net")
    return BASIS_CODES[word.lower()]


def words_of(codes: Any) -> Any:
    """A word, or one for each scenario. Traced codes stay as they are."""
    if is_traced(codes):
        return codes
    words = np.where(np.asarray(codes) == GROSS, "gross", "net")
    return words if words.ndim else str(words)


def first_in_btu(names: Iterable[Any]) -> str | None:
    """The first of these keys that ends in a unit which tariffs measure gross."""
    return min((name for name in names if isinstance(name, str) and units.ends_in_btu(name)), default=None)


def implied_by(name: str, old: Any) -> Any:
    """The basis of a network that is given a number in Btu, therms or dekatherms. None if it stays."""
    xp = array_module(old)
    is_open = xp.isnan(old) | (old == NET_BY_DEFAULT)
    if not is_traced(old) and not is_open.any():
        if np.any(old != GROSS):
            notify(f"{name} is taken as net, as {KEY} says, although such units are gross by convention")
        return None
    if not is_traced(old):
        notify(f"calorific values and energies are taken as gross, because of {name}; {KEY} sets another")
    return xp.where(is_open, float(GROSS), old)


def _named_value(molar_mass: Any, heat: Any, hydrogen: Any, given: str, wanted: str) -> Any:
    """For a named gas, alone or with hydrogen, its value on the other basis; NaN for any other gas."""
    xp = array_module(molar_mass, heat, hydrogen)
    found: Any = np.nan
    for name in CARRIERS:
        mass, own, other = (
            (1 - hydrogen) * getattr(COMPONENTS[name], field)
            + hydrogen * getattr(COMPONENTS["hydrogen"], field)
            for field in ("molar_mass", given, wanted)
        )
        is_named = (abs(molar_mass / mass - 1) < _SAME) & (abs(heat * mass / own - 1) < _SAME)
        found = xp.where(is_named, other / mass, found)
    return found


def is_named_net(molar_mass: Any, heat: Any, hydrogen: Any) -> Any:
    """Whether known numbers are those of a named gas, with its net value."""
    return ~np.isnan(_named_value(molar_mass, heat, hydrogen, "net", "gross"))


def rebased(molar_mass: Any, heat: Any, hydrogen: Any, old: Any, new: Any) -> Any:
    """A calorific value on the basis `new`. Where `old` is NaN, only that of a named gas changes."""
    xp = array_module(molar_mass, heat, hydrogen, old, new)
    known = given_or(heat, 1.0)
    estimate = xp.where(xp.isnan(old), known, gross_of_net(molar_mass, known, hydrogen))
    gross = given_or(_named_value(molar_mass, known, hydrogen, "net", "gross"), estimate)
    estimate = net_of_gross(molar_mass, known, hydrogen)
    net = given_or(_named_value(molar_mass, known, hydrogen, "gross", "net"), estimate)
    is_changed = ~xp.isnan(heat) & ((old == GROSS) != (new == GROSS))
    return xp.where(is_changed, xp.where(new == GROSS, gross, net), heat)


def heats_on(new: Any, topology: Topology, numbers: Mapping[str, Any]) -> dict[str, Any]:
    """The calorific values of the network and its nodes, once its basis is `new`."""
    old, *usual = (_read(numbers[name]) for name in (KEY, *_NETWORK_GAS))
    if not is_traced((old, new)) and np.all((old == GROSS) == (new == GROSS)):
        return {}
    mass, heat, hydrogen = usual
    found = {HEAT: rebased(mass, heat, hydrogen, old, new)}
    if topology.mixes_gases:
        own_mass, own_heat, own_hydrogen = (_read(numbers[name]) for name in NODE_GAS)
        found[f"gas_{HEAT}"] = rebased(
            given_or(own_mass, mass[..., None]),
            own_heat,
            given_or(own_hydrogen, hydrogen[..., None]),
            old[..., None],
            new[..., None],
        )
        if not is_traced((old, found)) and np.isnan(old).all():
            _state_kept(topology, own_heat, found[f"gas_{HEAT}"])
    return found


def _read(values: Any) -> Any:
    return values if is_traced(values) else np.asarray(values)


def _state_kept(topology: Topology, before: Any, after: Any) -> None:
    is_kept = np.atleast_2d((before == after) & (before > 0)).all(axis=0)
    if is_kept.any():
        nodes = name_some(np.array(topology.ids["nodes"])[is_kept])
        notify(f"the calorific values at {nodes} are now taken as gross; give again any that were net")


def state_default(topology: Topology, numbers: Mapping[str, Any]) -> None:
    """Where nobody has named a basis and the answer hangs on it, say that named gases are net."""
    code = numbers[KEY]
    if not (np.isnan(code) or code == NET_BY_DEFAULT) or "injection_mw" not in numbers:
        return
    typed = (units.UNITS[quantity][name] for quantity, name in topology.typed_units.items())
    has_wobbe_limit = (numbers["wobbe_min_mj_m3"] > 0) | np.isfinite(numbers["wobbe_max_mj_m3"])
    if not (
        topology.has_energy_loads or has_wobbe_limit.any() or any(unit.calorific_power for unit in typed)
    ):
        return
    gases = ([numbers[name] for name in names] for names in (_NETWORK_GAS, NODE_GAS))
    if code == NET_BY_DEFAULT or any(is_named_net(*gas).any() for gas in gases):
        notify(f"energies and Wobbe indices are net, as named gases are; for gross ones give the gas a {KEY}")
