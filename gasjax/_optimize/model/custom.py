"""The user's own fuel function g_k and domain D_k, and objective and constraints."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gasjax._errors import InputError
from gasjax._model.features import Feature, Features
from gasjax._model.question import Question
from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._network.values import is_traced, suggestion
from gasjax._physics.types import Mask, Values
from gasjax._programs.lifting import Lifted, evaluate_traced

StationFunction = Callable[[Values, Values, Values], Any]
"""Of (flow_kg_s, suction_bar, discharge_bar)."""
Given = StationFunction | Mapping[str, StationFunction] | None


class _Bound(eqx.Module):
    """A function with the traced values that it closes over drawn out, so that derivatives reach them."""

    function: Any = eqx.field(static=True)
    closed_over: tuple[Values, ...]
    # The stations come first among the links. A function takes one of them, or all at once.
    station: int | None = eqx.field(static=True)
    station_count: int = eqx.field(static=True)

    @property
    def rows(self) -> Any:
        return slice(self.station_count) if self.station is None else self.station

    def __call__(self, *state: Values) -> Values:
        arguments = (values[self.rows] for values in state)
        return jnp.asarray(self.function(*arguments, *self.closed_over), dtype=float)


class CustomLaws(NamedTuple):
    fuels: tuple[_Bound, ...] = ()
    domains: tuple[_Bound, ...] = ()
    # These two take a kernel's columns and a solution.
    objective: Lifted | None = None
    constraints: Lifted | None = None

    def __bool__(self) -> bool:
        return bool(self.fuels or self.domains or self.of_state)

    @property
    def of_state(self) -> bool:
        return bool(self.objective or self.constraints)

    def bound_to(self, topology: Topology) -> "CustomLaws":
        """With the number of stations, which the first release did not pickle."""

        def bound(law: _Bound) -> _Bound:
            return _Bound(law.function, law.closed_over, law.station, topology.count("stations"))

        return self._replace(fuels=tuple(map(bound, self.fuels)), domains=tuple(map(bound, self.domains)))

    @property
    def features(self) -> Features:
        used = {
            Feature.USER_OBJECTIVE: self.fuels or self.objective,
            Feature.USER_CONSTRAINTS: self.domains or self.constraints,
        }
        return frozenset(feature for feature, laws in used.items() if laws)

    def fuel(self, built_in: Values, *state: Values) -> Values:
        """What each link would burn if it were active."""
        for law in self.fuels:
            built_in = built_in.at[law.rows].set(law(*state))
        return built_in

    def replaces_fuel(self, link_count: int) -> Mask:
        replaced = np.zeros(link_count, dtype=bool)
        for law in self.fuels:
            replaced[law.rows] = True
        return jnp.asarray(replaced)

    def domain(self, *state: Values) -> tuple[Values, Values]:
        """Values that must not be positive while their station is active, and those stations."""
        values, stations = [], []
        for law in self.domains:
            value = law(*state)
            owner = jnp.arange(law.station_count) if law.station is None else law.station
            values.append(value.ravel())
            stations.append(jnp.broadcast_to(owner, value.shape).ravel())
        return jnp.concatenate(values), jnp.concatenate(stations)


def fuel_is_never_negative(net: Network, question: Question, laws: CustomLaws) -> bool:
    """Whether the objective is the fuel, and zero is a lower bound on it."""
    is_fuel = question.objective == "fuel"
    return is_fuel and not laws.fuels and bool(np.all(np.asarray(net.drive_fuel_coefficients) >= 0))


def custom_laws(topology: Topology, fuel: Given, domain: Given) -> CustomLaws:
    return CustomLaws(_bind(topology, "fuel", fuel), _bind(topology, "domain", domain))


def _bind(topology: Topology, option: str, given: Given) -> tuple[_Bound, ...]:
    rows = topology.row_of["stations"]
    if given is None or not (rows or isinstance(given, Mapping)):
        return ()
    bound = []
    for name, function in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if name is not None and name not in rows:
            raise InputError(f"{option}: there is no station {name!r}{suggestion(name, rows)}")
        if not callable(function):
            raise InputError(f"{option} must be a function of (flow_kg_s, suction_bar, discharge_bar)")
        shape = (len(rows),) if name is None else ()
        bound.append(
            _Bound(*_drawn_out(option, function, shape), None if name is None else rows[name], len(rows))
        )
    return tuple(bound)


def _drawn_out(option: str, function: Any, shape: tuple[int, ...]) -> tuple[Any, tuple[Values, ...]]:
    example = jax.ShapeDtypeStruct(shape, jnp.float64)
    traced = jax.make_jaxpr(lambda *state: jnp.asarray(function(*state)))(example, example, example)
    result = traced.out_avals[0].shape
    if result != shape and not (option == "domain" and result[1:] == shape):
        rows = " or rows of that" if option == "domain" else ""
        raise InputError(f"{option} returned the shape {result}, but must return {shape}{rows}")
    if not is_traced(traced.consts) and _is_hashable(function):
        return function, ()

    def opened(flow: Values, suction: Values, discharge: Values, *closed_over: Values) -> Values:
        return evaluate_traced(traced, closed_over, flow, suction, discharge)

    return opened, tuple(traced.consts)


def _is_hashable(function: Any) -> bool:
    try:
        hash(function)
    except TypeError:
        return False
    return True
