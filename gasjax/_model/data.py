"""One scenario as the kernels see it: the gas, the law of the passive arcs, the links and the machines."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from gasjax._linalg.lanes import take
from gasjax._model.limits import Range
from gasjax._model.question import Question
from gasjax._model.structure import Structure
from gasjax._network.topology import Topology
from gasjax._physics.derived import given_or_derived
from gasjax._physics.gas import Gas, height_exponent
from gasjax._physics.machine import Machine
from gasjax._physics.mixture import Blend, Mixture
from gasjax._physics.pipe import ArcLaw, PipeLaw, arc_law_from, drag_resistance, given_or, height_factor
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, MODE_COUNT, REVERSE, Losses
from gasjax._physics.types import Codes, Mask, Values

# A pipe with this resistance or more is out of service.
OUTAGE_RESISTANCE = 1e25


class Laws(NamedTuple):
    """The fields of a topology that select a program, because most networks can do without their cost."""

    gas_law: str
    friction: str
    pipe_law: PipeLaw | None
    is_quadratic: bool
    has_link_drag: bool
    has_velocity_limits: bool
    has_line_fuel: bool
    has_market: bool
    has_energy_loads: bool
    mixes_gases: bool
    has_quality_limits: bool

    @classmethod
    def of(cls, topology: Topology, question: Question | None = None) -> "Laws":
        flags = {name: getattr(topology, name) for name in cls._fields if name != "has_market"}
        return cls(has_market=question is not None and question.has_market, **flags)

    @property
    def has_varying_loads(self) -> bool:
        """Whether the mass that an exit takes may depend on the mixture that reaches it."""
        return self.mixes_gases and self.has_energy_loads


class Passes(NamedTuple):
    """The optional parts of a simulation. A program leaves one out where the host knows it to be idle."""

    defaults: bool = True  # pressures for zones without a setpoint, balancing, and islands
    switching: bool = True  # links that leave their setpoints
    fixed_losses: bool = True  # the active set of resistors with a fixed loss


class Mixed(NamedTuple):
    """The gases that some flows give. An expansion is z·R_s over that of the network's gas."""

    nodes: Mixture
    arcs: Mixture
    links: Mixture
    inflow: Values  # by node, in kg/s
    arc_expansion: Values  # at the mean pressure
    link_expansion: Values
    column_expansion: Values  # by arc, for the weight of its gas
    extra_weight: Values  # by arc: the scaled potential that its gas needs to climb, beyond the network's gas


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """A kernel's only input. `data["links.ratio_max"]` is that key of the network file over the padded links.

    The sets are "nodes", "arcs", "links" and "machines", and "gas" and "network" for single numbers. The key
    of a setpoint begins with `setpoint_`. Where a table lacks a key, its rows have the key's default.
    """

    numbers: dict[str, Values]
    structure: Structure
    laws: Laws = field(metadata={"static": True})
    # These two depend on the solution, and so are set by `mixing.py` and `feedback.py`.
    mixed: Mixed | None = None
    drawn: Values | None = None  # by node: the fuel that leaves there, in kg/s
    usual_flow: Values | None = None  # by arc, as a share of the load: where Newton's method starts
    passes: Passes = field(default=Passes(), metadata={"static": True})
    # By link, only in the search for a state: what `positions.trial_positions` lets it do.
    trial: Codes | None = None

    def __getitem__(self, column: str) -> Values:
        return self.numbers[column]

    def with_numbers(self, numbers: Mapping[str, Values]) -> "Data":
        return replace(self, numbers={**self.numbers, **numbers})


class Links(NamedTuple):
    """One entry for each link. `limits.link_ranges` says which limit holds in which mode.

    A link that is out of service is closed, has no other mode, and has no limits.
    """

    is_station: Mask
    regulates: Mask  # a station or a control valve
    is_resistor: Mask
    allowed: Mask  # (links, MODE_COUNT)
    mode: Codes  # as it is set
    flow_min: Values
    flow_max: Values
    bypass_flow_min: Values
    ratio_min: Values
    ratio_max: Values
    drop_min: Values
    drop_max: Values
    inlet_min: Values  # inside the losses, as the next one is
    outlet_max: Values
    closed_difference_max: Values
    losses: Losses
    efficiency: Values
    drive_efficiency: Values
    idle_fuel_kw: Values
    power_max_kw: Values


def gas_of(data: Data) -> Gas:
    numbers = {item.name: data[f"gas.{item.name}"] for item in fields(Gas) if item.name != "law"}
    return Gas(law=data.laws.gas_law, **numbers)


def network_mixture(data: Data) -> Mixture:
    return Mixture._make(data[f"gas.{name}"] for name in Mixture._fields)


def node_mixture(data: Data) -> Mixture:
    if data.mixed is not None:
        return data.mixed.nodes
    return Mixture._make(jnp.full(len(data.structure.is_node), value) for value in network_mixture(data))


def blend_of(data: Data, mixture: Mixture) -> Blend:
    return Blend.of(gas_of(data), data["gas.hydrogen_mole_fraction"], mixture)


def gas_in(data: Data, edges: str, rows: Any = slice(None)) -> Gas:
    """For the density and the head in these "arcs" or "links". Potentials are those of `gas_of`."""
    if data.mixed is None:
        return gas_of(data)
    return blend_of(data, Mixture._make(values[rows] for values in getattr(data.mixed, edges)))


def moving_numbers(data: Data, tangent: Data) -> tuple[dict[str, Values], dict[str, Values]]:
    """The columns whose tangents are not known to be zero, and those tangents."""
    rates = {key: rate for key, rate in tangent.numbers.items() if not isinstance(rate, SymbolicZero)}
    return {key: data[key] for key in rates}, rates


def node_scale(data: Data) -> Values:
    """e^σ: a node's scaled potential is this times Π(p)."""
    return jnp.exp(height_exponent(gas_of(data), data["nodes.height_m"]))


def arcs_in_service(data: Data) -> Mask:
    return (data["arcs.in_service"] != 0) & ~(data["arcs.resistance"] >= OUTAGE_RESISTANCE)


def arc_law(data: Data) -> ArcLaw:
    """φ for each arc, between scaled potentials. An arc that is out of service gets no resistance."""
    gas, laws, in_service = gas_of(data), data.laws, arcs_in_service(data)
    exponent = height_exponent(gas, data["nodes.height_m"])
    start, end = (take(exponent, ends) for ends in data.structure.arc_ends)
    if data.mixed is not None:
        end = start + (end - start) / data.mixed.column_expansion
    law = arc_law_from(
        gas,
        laws.friction,
        laws.pipe_law,
        None if laws.is_quadratic else data["network.flow_exponent"],
        lambda key: data[f"arcs.{key}"],
        data.structure.is_pipe & in_service,
        height_factor(start, end),
    )
    if data.mixed is not None:
        law = replace(law, resistance=law.resistance * data.mixed.arc_expansion)
    return replace(law, resistance=jnp.where(in_service, law.resistance, 0.0))


def arc_flow_range(data: Data) -> Range:
    return Range(data["arcs.flow_min_kg_s"], data["arcs.flow_max_kg_s"])


def pressure_range(data: Data) -> Range:
    """Each node's limits, narrowed by those of the pipes in service that end there."""
    highest = data["nodes.pressure_max_bar"]
    of_pipes = jnp.tile(jnp.where(arcs_in_service(data), data["arcs.pressure_max_bar"], inf), 2)
    ends = jnp.concatenate(data.structure.arc_ends)
    at_nodes = jnp.full_like(highest, inf).at[ends].min(of_pipes, mode="promise_in_bounds")
    return Range(data["nodes.pressure_min_bar"], jnp.where(at_nodes < highest, at_nodes, highest))


def links_of(data: Data) -> Links:
    structure, gas = data.structure, gas_of(data)
    is_resistor, regulates, in_service = (
        structure.is_resistor,
        structure.regulates,
        data["links.in_service"] != 0,
    )

    def side_resistance(side: str) -> Values | None:
        if not data.laws.has_link_drag:
            return None
        diameter = given_or(data[f"links.{side}_diameter_mm"], 1.0)
        resistance = drag_resistance(gas, data[f"links.{side}_drag_factor"], diameter)
        return resistance if data.mixed is None else resistance * data.mixed.link_expansion

    flow_min = data["links.flow_min_kg_s"]
    flow_max = data["links.flow_max_kg_s"]
    # Nobody shuts a resistor: it passes nothing only if its range of flow allows that.
    of_resistor = 2**ACTIVE + 2**REVERSE + jnp.where((flow_min <= 0) & (flow_max >= 0), 2**CLOSED, 0)
    bits = jnp.where(is_resistor, of_resistor, data["links.modes"].astype(int))
    allowed = (jnp.where(in_service, bits, 2**CLOSED)[:, None] >> np.arange(MODE_COUNT)) & 1 == 1
    first_allowed = jnp.full(len(bits), REVERSE)
    for mode in (CLOSED, BYPASS, ACTIVE):
        first_allowed = jnp.where(allowed[:, mode], mode, first_allowed)
    loss = given_or(data["links.pressure_loss_bar"], 0.0)
    inlet_loss, outlet_loss = data["links.inlet_loss_bar"], data["links.outlet_loss_bar"]
    # Files give the inlet and outlet limits outside the fixed losses, as GasLib does.
    inner_min = data["links.inlet_pressure_min_bar"] - inlet_loss
    least_drop = jnp.where(is_resistor, loss, data["links.pressure_drop_min_bar"])
    closed_difference = jnp.where(is_resistor, loss, data["links.pressure_difference_max_bar"])
    return Links(
        is_station=structure.is_station,
        regulates=regulates,
        is_resistor=is_resistor,
        allowed=allowed,
        mode=jnp.where(in_service, given_or(data["links.setpoint_mode"], first_allowed), CLOSED).astype(int),
        flow_min=jnp.where(flow_min < 0, 0.0, flow_min),
        flow_max=flow_max,
        bypass_flow_min=jnp.where(
            regulates, given_or_derived(data["links.bypass_flow_min_kg_s"], -flow_max), flow_min
        ),
        ratio_min=jnp.where(regulates, data["links.ratio_min"], 0.0),
        ratio_max=data["links.ratio_max"],
        drop_min=jnp.where(structure.is_station, -inf, least_drop),
        drop_max=jnp.where(is_resistor, loss, data["links.pressure_drop_max_bar"]),
        inlet_min=jnp.where(inner_min < 0, 0.0, inner_min),
        outlet_max=data["links.outlet_pressure_max_bar"] + outlet_loss,
        closed_difference_max=jnp.where(in_service, closed_difference, inf),
        losses=Losses(inlet_loss, outlet_loss, side_resistance("inlet"), side_resistance("outlet")),
        efficiency=data["links.efficiency"],
        drive_efficiency=data["links.drive_efficiency"],
        idle_fuel_kw=data["links.idle_fuel_kw"],
        power_max_kw=data["links.power_max_kw"],
    )


def machine_column(data: Data, key: str, fallback: Values | float) -> Values:
    """In the shape (slots, mapped) of `Staging`, with any coefficients along a further axis."""
    assert data.structure.staging is not None
    values = data[f"machines.{key}"]
    return given_or(values.reshape(*data.structure.staging.drive.shape, *values.shape[1:]), fallback)


def machines_of(data: Data) -> Machine:
    """In the shape of `Staging`. The network must have some."""
    assert data.structure.staging is not None
    is_piston = data.structure.staging.is_piston
    zero_if_missing = ("head", "efficiency", "surge", "choke", "fuel", "power")
    return Machine(
        is_piston=is_piston,
        speed_min_rpm=machine_column(data, "speed_min_rpm", 0.0),
        speed_max_rpm=machine_column(data, "speed_max_rpm", 1.0),
        volume_m3=machine_column(data, "volume_m3", 1.0),
        efficiency=machine_column(data, "efficiency", 1.0),
        ratio_max=machine_column(data, "ratio_max", inf),
        torque_max_knm=jnp.where(is_piston, machine_column(data, "torque_max_knm", inf), inf),
        has_power_limit=~jnp.isnan(data["machines.power_coefficients"][:, 0]).reshape(is_piston.shape),
        **{
            f"{curve}_coefficients": machine_column(data, f"{curve}_coefficients", 0.0)
            for curve in zero_if_missing
        },
    )
