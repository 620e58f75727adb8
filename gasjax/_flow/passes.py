"""Which optional parts of a simulation a batch can do without, judged from the numbers that do not vary."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gasjax._flow.controls import Controls, controls_of, fixes_every_pressure
from gasjax._flow.positions import leeway_of
from gasjax._launch.call import call_padded, screen
from gasjax._launch.memory import remembered
from gasjax._launch.padding import padding_of
from gasjax._model.data import OUTAGE_RESISTANCE, Data, Passes
from gasjax._model.features import Feature, features_of
from gasjax._network.network import Network
from gasjax._network.schema import BY_TABLE
from gasjax._physics.station import ACTIVE
from gasjax._physics.types import Mask
from gasjax._programs import is_tracer, outside_transforms

# Whatever their values, these neither join nor part any nodes, nor give a link other positions to take.
_PASSIVE = {
    *(attribute.name for attribute in BY_TABLE["gas"]),
    *("injection_kg_s", "injection_mw", "height_m"),
    *("length_km", "diameter_mm", "roughness_mm", "friction_factor", "pipe_efficiency"),
    *("efficiency", "drive_efficiency", "idle_fuel_kw", "power_max_kw"),
    *("pressure_min_bar", "pressure_max_bar", "price_per_kg", "fuel_price_per_kwh"),
}
# A link ties its two pressures with a ratio and without one.
_RATIOS = {"setpoint_ratio", "control_valve_setpoint_ratio"}


class AsSet(NamedTuple):
    """A network's controls before anything is solved."""

    controls: Controls
    fixes_every_pressure: Mask
    may_move: Mask  # some link may leave its setpoint


def as_set(data: Data) -> AsSet:
    controls = controls_of(data)
    return AsSet(controls, fixes_every_pressure(data), jnp.any(leeway_of(data, controls).may_move))


def passes_for(net: Network) -> Passes:
    """Any attribute that varies, and is not known to be harmless, keeps a pass in."""
    features = features_of(net)
    if Feature.UNLISTED in features:
        return Passes()
    passes = Passes(fixed_losses=Feature.FIXED_LOSSES in features)
    padding = padding_of(net._topology)
    screened = screen(net, padding)
    varying = set(screened.left) - _PASSIVE
    if "resistance" in varying and _stays_in_service(net._numbers["resistance"]):
        varying.remove("resistance")
    if not varying <= _RATIOS:
        return passes

    def judge() -> AsSet:
        # A number that varies has some earlier value here, which can at worst keep a pass in.
        with outside_transforms():
            return padding.unpacked(call_padded(as_set, (), screened.inputs, (), True))

    found = remembered(net, as_set, judge)
    needs_defaults = not found.fixes_every_pressure
    if (np.asarray(net.station_modes) == 2**ACTIVE).all():
        # Without a bypass or a closed mode, a ratio gives a station no further position.
        varying.discard("setpoint_ratio")
    return passes._replace(
        defaults=needs_defaults, switching=bool(found.may_move or varying or needs_defaults)
    )


def _stays_in_service(resistance: Any) -> bool:
    if is_tracer(resistance):
        return False
    return not np.fmax.reduce(np.asarray(resistance), axis=None, initial=0.0) >= OUTAGE_RESISTANCE
