"""A small network that has one of everything."""


def _arc(name, tail, head, **keys):
    return {"id": name, "from": tail, "to": head, **keys}


def _turbo(name, volume, lift=22.0, speed=8000.0):
    """A map that follows the fan laws about its design point."""
    head = [0, 0, 1.1 * lift / speed**2, 0, 0.3 * lift / (volume * speed), 0, -0.4 * lift / volume**2, 0, 0]
    return {
        "id": name,
        "station": "main",
        "kind": "turbo",
        "drive": "turbine",
        "speed_min_rpm": 0.6 * speed,
        "speed_max_rpm": 1.15 * speed,
        "head_coefficients": head,
        "efficiency_coefficients": [0.5, 2e-6, 0, 0.6 / volume, 0, 0, -0.3 / volume**2, 0, 0],
        "surge_coefficients": [0, 0, 3.1 * lift / volume**2],
        "choke_coefficients": [0, 0, 0.3 * lift / volume**2],
    }


def every_element():
    """Feasible with its modes as they are set. Its reduced graph has one cycle, through the closed valve."""
    keys = {
        "well": {"injection_kg_s": 100.0, "pressure_max_bar": 50.0, "setpoint": {"pressure_bar": 50.0}},
        "hill": {"injection_kg_s": -40.0, "pressure_min_bar": 58.0, "height_m": 300.0, "x": 2.0, "y": -1.0},
        "town": {"injection_kg_s": -20.0, "pressure_max_bar": 30.0},
        "port": {"injection_kg_s": -40.0, "pressure_min_bar": 66.0, "height_m": -20.0},
    }
    names = [
        "well",
        "meter",
        "yard",
        "outlet",
        "hill",
        "junction",
        "gate",
        "town",
        "filter",
        "lifted",
        "port",
    ]
    losses = {"inlet_loss_bar": 0.3, "outlet_loss_bar": 0.4}
    drag = {"inlet_drag_factor": 8.0, "inlet_diameter_mm": 600.0}
    drag |= {"outlet_drag_factor": 6.0, "outlet_diameter_mm": 600.0}
    configurations = [
        {"id": "series", "stages": [["large", "small"], ["piston"]]},
        {"id": "pair", "stages": [["large", "small"]]},
    ]
    piston = {"id": "piston", "station": "main", "kind": "piston", "drive": "motor", "volume_m3": 0.4}
    piston |= {"speed_min_rpm": 150.0, "speed_max_rpm": 400.0, "efficiency": 0.85, "ratio_max": 1.3}
    topped_up = {"table": "stations", "id": "booster", "modes": ["active"], "direction": "forward"}
    shut = {"table": "valves", "id": "tie", "modes": ["closed"]}
    return {
        "name": "every element",
        "gas": {
            "molar_mass_kg_kmol": 18.2,
            "temperature_k": 285.0,
            "compressibility": "papay",
            "isentropic_exponent": 1.3,
            "critical_pressure_bar": 46.0,
            "critical_temperature_k": 195.0,
        },
        "nodes": [
            {"id": n, "pressure_min_bar": 20.0, "pressure_max_bar": 80.0} | keys.get(n, {}) for n in names
        ],
        "pipes": [
            _arc("intake", "well", "meter", length_km=20.0, diameter_mm=700.0, roughness_mm=0.05),
            _arc("climb", "outlet", "hill", length_km=50.0, diameter_mm=700.0, friction_factor=0.011),
            _arc("descent", "port", "lifted", resistance=0.4, flow_min_kg_s=-90.0, pressure_max_bar=75.0),
        ],
        "short_pipes": [_arc("stub", "hill", "junction", flow_max_kg_s=80.0)],
        "resistors": [
            _arc("orifice", "meter", "yard", drag_factor=20.0, diameter_mm=600.0),
            _arc("strainer", "junction", "filter", pressure_loss_bar=0.8),
        ],
        "valves": [
            _arc("block", "junction", "gate"),
            _arc("tie", "town", "meter", pressure_difference_max_bar=25.0, setpoint={"mode": "closed"}),
        ],
        "control_valves": [
            _arc("letdown", "gate", "town", pressure_drop_min_bar=1.0, setpoint={"discharge_bar": 28.0})
            | losses
        ],
        "stations": [
            _arc("main", "yard", "outlet", configurations=configurations, setpoint={"discharge_bar": 68.0})
            | {"inlet_pressure_min_bar": 40.0, "outlet_pressure_max_bar": 72.0, **losses, **drag},
            _arc("booster", "filter", "lifted", modes=["active", "bypass"], setpoint={"ratio": 1.14})
            | {"ratio_max": 1.5, "flow_max_kg_s": 70.0, "power_max_kw": 3000.0}
            | {"efficiency": 0.75, "drive_efficiency": 0.4, "idle_fuel_kw": 200.0},
        ],
        "machines": [_turbo("large", 1.4), _turbo("small", 1.0), piston | {"torque_max_knm": 120.0}],
        "drives": [
            {
                "id": "turbine",
                "kind": "gas_turbine",
                "fuel_coefficients": [900.0, 2.5, 2e-5],
                "power_coefficients": [1500.0, 0.3, 0, -10.0, 0, 0, 0, 0, 0],
            },
            {"id": "motor", "kind": "electric_motor", "fuel_coefficients": [100.0, 2.4, 0]},
        ],
        "decisions": [{"id": "east", "options": [{"id": "only", "states": [topped_up, shut]}]}],
    }
