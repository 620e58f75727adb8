"""Which optional parts of a simulation a batch can do without, judged from the numbers that do not vary."""

import jax.numpy as jnp
import numpy as np

from gasjax._flow.controls import controls_of, fixes_every_pressure
from gasjax._flow.positions import leeway_of
from gasjax._launch.call import call_padded, screen
from gasjax._launch.padding import padding_of
from gasjax._model.data import OUTAGE_RESISTANCE, Data, Passes
from gasjax._model.features import Feature, features_of
from gasjax._network.network import Network
from gasjax._network.schema import BY_TABLE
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


def passes_for(net: Network) -> Passes:
    """Any attribute that varies, and is not known to be harmless, keeps a pass in."""
    features = features_of(net)
    if Feature.UNLISTED in features:
        return Passes()
    passes = Passes(fixed_losses=Feature.FIXED_LOSSES in features)
    screened = screen(net, padding_of(net._topology))
    varying = set(screened.left) - _PASSIVE
    if "resistance" in varying and _stays_in_service(net._numbers["resistance"]):
        varying.remove("resistance")
    if not varying <= _RATIOS:
        return passes
    with outside_transforms():
        is_complete, may_move = call_padded(_as_set, (), screened.inputs, (), True).on_host()
    return passes._replace(defaults=not is_complete, switching=bool(may_move or varying or not is_complete))


def _stays_in_service(resistance: np.ndarray) -> bool:
    if is_tracer(resistance):
        return False
    return not np.fmax.reduce(np.asarray(resistance), axis=None, initial=0.0) >= OUTAGE_RESISTANCE


def _as_set(data: Data) -> tuple[Mask, Mask]:
    """Whether the setpoints fix every pressure, and whether any link may leave its setpoint."""
    return fixes_every_pressure(data), jnp.any(leeway_of(data, controls_of(data)).may_move)
