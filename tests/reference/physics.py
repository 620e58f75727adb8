"""The laws, written for numbers, NumPy arrays and (with `xp=casadi`) symbols. Pressures are in bar."""

import numpy as np

_POINTS, _WEIGHTS = (values.tolist() for values in np.polynomial.legendre.leggauss(10))


def polynomial(coefficients, x):
    return sum(c * x**power if power else c for power, c in enumerate(coefficients))


def map_value(coefficients, x, speed):
    return polynomial([polynomial(coefficients[i : i + 3], speed) for i in (0, 3, 6)], x)


def gas_rt(gas):
    return 8314.462618 * gas["temperature_k"] / gas["molar_mass_kg_kmol"]


def has_constant_z(gas):
    return not isinstance(gas["compressibility"], str) and "compressibility_slope_per_bar" not in gas


def z_factor(gas, p):
    law = gas["compressibility"]
    if has_constant_z(gas):
        return law
    if not isinstance(law, str):
        return law + gas["compressibility_slope_per_bar"] * p
    p_r, t_r = p / gas["critical_pressure_bar"], gas["temperature_k"] / gas["critical_temperature_k"]
    if law == "papay":
        return 1 - 3.52 * float(np.exp(-2.26 * t_r)) * p_r + 0.274 * float(np.exp(-1.878 * t_r)) * p_r**2
    if law == "aga":
        return 1 + 0.257 * p_r - 0.533 * p_r / t_r
    assert law == "cnga", law
    relative_density, rankine = gas["molar_mass_kg_kmol"] / 28.9647, 1.8 * gas["temperature_k"]
    gauge_psi = (1e5 * p - 101350) / 6894.757
    return 1 / (1 + 344400 * 10 ** (1.785 * relative_density) / rankine**3.825 * gauge_psi)


def potential(gas, p):
    """p² for constant z, otherwise 2∫p/z dp."""
    if has_constant_z(gas):
        return p * p
    stops = [p * ((x + 1) / 2) for x in _POINTS]
    return p * sum(weight * at / z_factor(gas, at) for at, weight in zip(stops, _WEIGHTS, strict=True))


def pressure_of(gas, value):
    """The inverse of `potential`, for numbers."""
    p = np.sqrt(value)
    for _ in range(0 if has_constant_z(gas) else 12):
        p = p - (potential(gas, p) - value) * z_factor(gas, p) / (2 * p)
    return p


def column_exponent(gas, rise_m):
    """S = 2g·Δh/(z·R_s·T). A law's z is Π·z²/p² at the reference pressure."""
    z, p = gas["compressibility"], gas["reference_pressure_bar"]
    if not has_constant_z(gas):
        z = potential(gas, p) * z_factor(gas, p) ** 2 / p**2
    return 2 * 9.80665 * rise_m / (z * gas_rt(gas))


def slope_terms(gas, rise_m):
    """(a, b) in Π_to = a·Π_from − b·(friction loss)."""
    s = column_exponent(gas, rise_m)
    return float(np.exp(-s)), float(-np.expm1(-s) / s) if s else 1.0


def drag_coefficient(gas, drag, diameter_mm):
    """c in bar²/(kg/s)² for ζ, which for a pipe is λL/D."""
    z = gas["compressibility"] if has_constant_z(gas) else 1.0
    return 16 * drag * z * gas_rt(gas) / (np.pi**2 * (diameter_mm / 1e3) ** 4) / 1e10


def nikuradse(diameter_mm, roughness_mm):
    return float(2 * np.log10(diameter_mm / max(roughness_mm, 1e-9 * diameter_mm)) + 1.138) ** -2


FLOW_EQUATIONS = {"weymouth": "Weymouth", "panhandle_a": "Panhandle_A", "panhandle_b": "Panhandle_B"}
FLOW_EQUATIONS |= {"igt": "IGT", "mueller": "Muller"}


def flow_equation(law, gas, length_km, diameter_mm):
    """(c, n) in loss = c·flowⁿ, from the flows that the `fluids` package gives for two losses."""
    from fluids import compressible

    equation, molar_mass = getattr(compressible, FLOW_EQUATIONS[law]), gas["molar_mass_kg_kmol"]
    z = gas["compressibility"] if has_constant_z(gas) else 1.0
    line = {"SG": molar_mass / 28.9647, "Tavg": gas["temperature_k"], "Zavg": z, "E": 1.0}
    line |= {"L": 1e3 * length_km, "D": diameter_mm / 1e3, "Ts": 288.7, "Ps": 101325.0}
    if law in ("igt", "mueller"):
        line["mu"] = gas["viscosity_pa_s"]
    base_density = 101325.0 * molar_mass / (8314.462618 * 288.7)
    small, large = (base_density * equation(P1=1e5 * bar, P2=0.0, **line) for bar in (1.0, 10.0))
    power = float(2 / np.log10(large / small))
    return small**-power, power


def net_value(gas):
    """In MJ/kg. On a gross basis the gas is taken for alkanes, with 2 parts N₂ to 1 part CO₂ as the rest."""
    heat, mass = gas["calorific_value_mj_kg"], gas["molar_mass_kg_kmol"]
    if gas.get("calorific_basis") != "gross":
        return heat
    shares = np.linalg.solve(
        [[1, 1, 1], [16.0428, 30.069, 33.35], [891.51, 1562.14, 0]], [1, mass, heat * mass]
    )
    return float(shares @ [802.7, 1428.85, 0]) / mass


def turbulent_friction(law, reynolds, relative_roughness, xp=np):
    x = -2 * xp.log10(relative_roughness / 3.7 + 5.74 / reynolds**0.9)
    for _ in range(20 if law == "colebrook" else 0):
        x = -2 * xp.log10(2.51 * x / reynolds + relative_roughness / 3.71)
    return 1 / x**2


def friction_loss(model, arc, flow, xp=np):
    """The loss of potential along a flat passive arc."""
    flow = flow / arc.get("efficiency", 1.0)
    size = xp.fabs(flow)
    if "power" in arc:
        return arc["c"] * flow * size ** (arc["power"] - 1)
    if arc["table"] == "pipes" and model.flow_exponent != 1:
        return arc["c"] * flow * (size**model.flow_exponent if model.flow_exponent else 1)
    if model.friction == "nikuradse" or "roughness_mm" not in arc:
        return arc["c"] * flow * size
    diameter, roughness = arc["diameter_mm"], arc["roughness_mm"]
    per_lambda = drag_coefficient(model.gas, 1e6 * arc["length_km"] / diameter, diameter)
    reynolds_per_flow = 4 / (np.pi * diameter / 1e3 * model.gas["viscosity_pa_s"])
    laminar = per_lambda * 64 / reynolds_per_flow * flow
    if model.friction == "nikuradse_laminar":
        return laminar + arc["c"] * flow * size
    reynolds = xp.fmax(reynolds_per_flow * size, 2000)
    friction = turbulent_friction(model.friction, reynolds, roughness / diameter, xp)
    t = xp.fmin(reynolds / 2000 - 1, 1)
    weight = 6 * t**5 - 15 * t**4 + 10 * t**3
    return (1 - weight) * laminar + weight * per_lambda * friction * flow * size


def head(gas, suction, ratio):
    """In kJ/kg."""
    kappa = gas["isentropic_exponent"]
    scale = gas_rt(gas) * kappa / (kappa - 1) / 1e3
    return z_factor(gas, suction) * scale * (ratio ** ((kappa - 1) / kappa) - 1)


def density(gas, p):
    return 1e5 * p / (z_factor(gas, p) * gas_rt(gas))


def machine_point(gas, machine, flow, suction, ratio, speed):
    """The values that a result reports, under its keys."""
    volume, lift = flow / density(gas, suction), head(gas, suction, ratio)
    if machine["kind"] == "piston":
        efficiency = machine["efficiency"]
    else:
        efficiency = map_value(machine["efficiency_coefficients"], volume, speed)
    power = flow * lift / efficiency
    return {
        "flow_kg_s": flow,
        "suction_bar": suction,
        "ratio": ratio,
        "speed_rpm": speed,
        "head_kj_kg": lift,
        "volume_flow_m3_s": volume,
        "efficiency": efficiency,
        "power_kw": power,
        "fuel_kw": polynomial(machine["fuel_coefficients"], power),
    }


def speed_equation(machine, point):
    """Two sides that are equal when the speed suits the point."""
    volume, speed = point["volume_flow_m3_s"], point["speed_rpm"]
    if machine["kind"] == "piston":
        return machine["volume_m3"] * speed / 60, volume
    return map_value(machine["head_coefficients"], volume, speed), point["head_kj_kg"]


def machine_limits(gas, machine, point):
    """(name, smaller, larger, typical size) for each limit but those on speed and ratio."""
    volume, lift, power = point["volume_flow_m3_s"], point["head_kj_kg"], point["power_kw"]
    if machine["kind"] == "turbo":
        yield "surge line", lift, polynomial(machine["surge_coefficients"], volume), 30.0
        yield "choke line", polynomial(machine["choke_coefficients"], volume), lift, 30.0
    elif "torque_max_knm" in machine:
        torque = power * 60 / (2 * np.pi * point["speed_rpm"])
        yield "maximum torque", torque, machine["torque_max_knm"], machine["torque_max_knm"]
    if "power_coefficients" in machine:
        celsius = gas["ambient_temperature_k"] - 273.15
        yield "drive power", power, map_value(machine["power_coefficients"], celsius, point["speed_rpm"]), 5e3
